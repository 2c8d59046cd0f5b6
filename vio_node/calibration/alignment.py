"""The second stage: an iterated EKF of the IMU's motion and the whole calibration, in front of the board."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.calibration.poses import Shot
from vio_node.estimators.ekf.algebra import cholesky, kalman_update, transform_rows
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.geometry.table import Table
from vio_node.inertial import navigation
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, reading_at
from vio_node.inertial.navigation import BIAS, NAVIGATION_SIZE, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# After the navigation state: the board's attitude, which is where gravity is; its size over the stated one; the time
# offset; and each camera's position and rotation on the IMU.
BOARD = slice(21, 24)
BOARD_SIZE = 24
OFFSET = 25
CAMERAS = 26
_SIGMAS = np.r_[np.repeat([1.0, 0.3, 1.0, 0.05, 0.2, 0.01, 0.01], 3), 0.05, 0.05, 0.0, 0.0, 0.005]
CAMERA_SIGMAS = np.repeat([0.15, np.radians(3.0)], 3)
ITERATIONS = 2
SECOND_PASS = 6.0  # its prior's σ, over the first pass's result's
# A shot past this χ² counts for less, and one far past it for nothing.
SHOT_GATE = chi2_gate(6, 0.9988)
FAR = 2000.0
# After each shot: its χ², and the time offset and the first camera's pose with their σ. The turn is from the start.
HISTORY = np.dtype(
    [
        ("time_s", "f8"),
        ("chi2", "f8"),
        ("offset_s", "f8", (1,)),
        ("position_m", "f8", 3),
        ("turn_rad", "f8", 3),
        ("sigma_offset_s", "f8", (1,)),
        ("sigma_position_m", "f8", 3),
        ("sigma_turn_rad", "f8", 3),
    ]
)
MAX_GAP_NS = SECOND_NS


@dataclass(frozen=True)
class Alignment:
    """The filter's mean. `size` is the board's true size over its stated one."""

    state: NavigationState
    R_world_board: Array
    size: float
    time_offset_s: float
    T_imu_cameras: tuple[Pose, ...]

    def plus(self, error: Array) -> Alignment:
        """This mean corrected by an error of the whole state."""
        cameras = zip(self.T_imu_cameras, error[CAMERAS:].reshape(-1, 6), strict=True)
        return Alignment(
            state=self.state.plus(error),
            R_world_board=rotations.exp(error[BOARD]) @ self.R_world_board,
            size=self.size + error[BOARD_SIZE],
            time_offset_s=self.time_offset_s + error[OFFSET],
            T_imu_cameras=tuple(pose.plus(part) for pose, part in cameras),
        )

    def miss(self, shot: Shot, rate: Array, late_s: float) -> tuple[Array, Array]:
        """The shot's pose minus the expected one (6,), in the world's axes, and the expected one's Jacobian.

        The shot was taken `late_s` after the state's time, while the gyro read `rate`.
        """
        state = self.state
        mount = self.T_imu_cameras[shot.camera]
        R_board = self.R_world_board
        rates = (np.array([state.velocity, rate * state.scale[:3] - state.bias[:3]]) @ state.T_world_imu.R.T).ravel()
        pose = state.T_world_imu.plus(rates * late_s)
        seen = R_board @ shot.T_board_camera.t
        camera = pose @ mount
        H = np.zeros((6, CAMERAS + 6 * len(self.T_imu_cameras)))
        own = CAMERAS + 6 * shot.camera
        H[:, :6] = lever_arm_jacobian(camera.t - pose.t)
        H[:, BOARD] = -lever_arm_jacobian(self.size * seen)[:, 3:]
        H[:3, BOARD_SIZE] = -seen
        H[:, OFFSET] = H[:, :6] @ rates
        H[:3, own : own + 3] = pose.R
        H[3:, own + 3 : own + 6] = pose.R
        turn = rotations.log(R_board @ shot.T_board_camera.R @ camera.R.T)
        return np.append(self.size * seen - camera.t, turn), H


@dataclass(frozen=True)
class Run:
    """One pass's result, its covariance, and a HISTORY row for each shot."""

    result: Alignment
    covariance: Array
    history: Array


def start_of(shots: list[Shot], imu: ImuSamples, offset_s: float, T_imu_cameras: tuple[Pose, ...]) -> Alignment:
    """A first mean. Gravity is the mean force in the board's axes, since a rig in front of it cannot keep
    accelerating.
    """
    stamps = np.array([shot.stamp_ns for shot in shots]) + round(offset_s * SECOND_NS)
    forces = imu.readings[np.minimum(imu.stamps_ns.searchsorted(stamps), len(imu) - 1), 3:]
    up = sum(
        shot.T_board_camera.R @ T_imu_cameras[shot.camera].R.T @ force
        for shot, force in zip(shots, forces, strict=True)
    )
    state = NavigationState(
        stamp_ns=0,
        T_world_imu=Pose.identity(),
        velocity=np.zeros(3),
        bias=np.zeros(6),
        scale=np.ones(6),
        covariance=np.zeros((NAVIGATION_SIZE, NAVIGATION_SIZE)),
    )
    return Alignment(state, rotations.level(np.asarray(up)), 1.0, offset_s, T_imu_cameras)


def first_sigmas(cameras: int, size_sigma: float) -> Array:
    """The prior's σ of every state, for the first pass."""
    sigmas = np.r_[_SIGMAS, np.tile(CAMERA_SIGMAS, cameras)]
    sigmas[BOARD_SIZE] = size_sigma
    return sigmas


def second_sigmas(first: Run, excess: float) -> Array:
    """The same for the second pass: wide enough that the first counts for nothing, yet so narrow that it never
    strays far.

    Straying by centimetres and degrees, as the first does early on, leaves a filter too sure of itself.
    """
    sigmas = np.minimum(
        SECOND_PASS * np.sqrt(excess * first.covariance.diagonal()), first_sigmas(len(first.result.T_imu_cameras), 0.0)
    )
    sigmas[BIAS] += _SIGMAS[BIAS] / 10  # They have walked since the start.
    return sigmas


def align(shots: list[Shot], imu: ImuSamples, noise: ProcessNoise, start: Alignment, sigmas: Array) -> Run:
    """One pass over shots that are in order of time."""
    mean = start
    P = np.diag(sigmas**2)
    history = Table(np.zeros(0, HISTORY))
    used_ns = None
    for shot in shots:
        stamp_ns = shot.stamp_ns + round(mean.time_offset_s * SECOND_NS)
        offset_s = mean.time_offset_s
        if used_ns is None or stamp_ns - used_ns > MAX_GAP_NS:
            mean = _placed(mean, shot, shots, stamp_ns)
            used_ns = stamp_ns
            P[:9] = 0.0
            P[:, :9] = 0.0
            P[:9, :9] = np.diag(_SIGMAS[:9] ** 2)
        elif stamp_ns - mean.state.stamp_ns > RATE_SPAN_NS:
            step = navigation.transition(mean.state, imu, stamp_ns, noise)
            transform_rows(P, slice(0, NAVIGATION_SIZE), step.jacobian)
            P[:NAVIGATION_SIZE, :NAVIGATION_SIZE] += step.noise
            mean = replace(mean, state=step.mean)
        rate = reading_at(imu, stamp_ns)[:3]
        error = np.zeros(len(P))
        R = turn_covariance(mean.R_world_board, shot.covariance)
        for iteration in range(ITERATIONS):
            about = mean.plus(error) if iteration else mean
            residual, H = about.miss(
                shot, rate, (stamp_ns - mean.state.stamp_ns) / SECOND_NS + about.time_offset_s - offset_s
            )
            residual = residual + H @ error
            HP = H @ P
            if not iteration:
                chi2 = float(mahalanobis(residual, HP @ H.T + R))
                R = R * max(chi2 / SHOT_GATE, 1.0) ** 2
            error = np.linalg.solve(HP @ H.T + R, residual) @ HP
        if chi2 < FAR:
            mean = mean.plus(kalman_update(P, HP, cholesky(HP @ H.T + R), residual))
            used_ns = stamp_ns
            P = (P + P.T) / 2
        mount = mean.T_imu_cameras[0]
        turn = rotations.log(mount.R @ start.T_imu_cameras[0].R.T)
        sigma = np.sqrt(P.diagonal())
        history.append(
            time_s=(shot.stamp_ns - shots[0].stamp_ns) / SECOND_NS,
            chi2=chi2,
            offset_s=mean.time_offset_s,
            position_m=mount.t,
            turn_rad=turn,
            sigma_offset_s=sigma[OFFSET],
            sigma_position_m=sigma[CAMERAS : CAMERAS + 3],
            sigma_turn_rad=sigma[CAMERAS + 3 : CAMERAS + 6],
        )
    return Run(mean, P, history.rows)


def _placed(mean: Alignment, shot: Shot, shots: list[Shot], stamp_ns: int) -> Alignment:
    """The mean put at this shot's pose, with the velocity that leads to the camera's next shot."""
    later = next((each for each in shots if each.camera == shot.camera and each.stamp_ns > shot.stamp_ns), shot)
    camera = Pose(mean.R_world_board, np.zeros(3)) @ replace(shot.T_board_camera, t=mean.size * shot.T_board_camera.t)
    pose = camera @ mean.T_imu_cameras[shot.camera].inverse()
    step = later.T_board_camera.t - shot.T_board_camera.t
    velocity = mean.size * mean.R_world_board @ step * SECOND_NS / max(later.stamp_ns - shot.stamp_ns, 1)
    return replace(mean, state=replace(mean.state, stamp_ns=stamp_ns, T_world_imu=pose, velocity=velocity @ pose.R))
