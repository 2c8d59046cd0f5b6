"""The second stage: an iterated EKF of the IMU's motion and the whole calibration, in front of the board."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.calibration.poses import Shot
from vio_node.estimators.ekf.algebra import cholesky, kalman_update, transform_rows
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.pose import Pose, lever, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise
from vio_node.inertial.navigation import BIAS, NAVIGATION_SIZE, SCALE, VELOCITY, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# After the navigation state: the board's attitude, which is where gravity is; its size over the stated one; the time
# offset; and each camera's position and rotation on the IMU.
BOARD, SIZE, OFFSET, CAMERAS = slice(21, 24), 24, 25, 26
_SIGMAS = np.r_[np.repeat([1.0, 0.3, 1.0, 0.05, 0.2, 0.01, 0.01], 3), 0.05, 0.05, 0.0, 0.0, 0.005]
CAMERA_SIGMAS = np.repeat([0.15, np.radians(3.0)], 3)
ITERATIONS, SECOND_PASS = 2, 6.0
# A shot past this χ² counts for less, and one far past it for nothing.
GATE, FAR = 22.0, 2000.0
MAX_GAP_NS = SECOND_NS


@dataclass(frozen=True)
class Alignment:
    state: NavigationState
    R_world_board: Array
    size: float
    time_offset_s: float
    T_imu_cameras: tuple[Pose, ...]

    def plus(self, error: Array) -> Alignment:
        state, cameras = self.state, zip(self.T_imu_cameras, error[CAMERAS:].reshape(-1, 6), strict=True)
        rest = state.velocity + error[VELOCITY], state.bias + error[BIAS], state.scale + error[SCALE]
        return Alignment(
            NavigationState(state.stamp_ns, state.T_world_imu.plus(error[:6]), *rest, state.covariance),
            rotations.exp(error[BOARD]) @ self.R_world_board,
            self.size + error[SIZE],
            self.time_offset_s + error[OFFSET],
            tuple(pose.plus(part) for pose, part in cameras),
        )

    def miss(self, shot: Shot, rate: Array, late_s: float) -> tuple[Array, Array]:
        """The shot's pose minus the expected one, in the world's axes, and its Jacobian by the state with the sign
        of the expectation. The shot was taken `late_s` after the state's time, while the gyro read `rate`."""
        state, mount, R_board = self.state, self.T_imu_cameras[shot.camera], self.R_world_board
        rates = (np.array([state.velocity, rate * state.scale[:3] - state.bias[:3]]) @ state.T_world_imu.R.T).ravel()
        pose, seen = state.T_world_imu.plus(rates * late_s), R_board @ shot.T_board_camera.t
        camera, H, own = pose @ mount, np.zeros((6, CAMERAS + 6 * len(self.T_imu_cameras))), CAMERAS + 6 * shot.camera
        H[:, :6], H[:, BOARD], H[:3, SIZE] = lever(camera.t - pose.t), -lever(self.size * seen)[:, 3:], -seen
        H[:, OFFSET], H[:3, own : own + 3], H[3:, own + 3 : own + 6] = H[:, :6] @ rates, pose.R, pose.R
        turn = rotations.log(R_board @ shot.T_board_camera.R @ camera.R.T)
        return np.append(self.size * seen - camera.t, turn), H


@dataclass(frozen=True)
class Run:
    """The result, its covariance, and for each shot: seconds, the χ², and the first camera's pose with its σ."""

    result: Alignment
    covariance: Array
    history: Array


def start_of(shots: list[Shot], imu: ImuSamples, offset_s: float, T_imu_cameras: tuple[Pose, ...]) -> Alignment:
    """Gravity is the mean force in the board's axes: a rig that stays in front of it cannot keep accelerating."""
    stamps = np.array([shot.stamp_ns for shot in shots]) + round(offset_s * SECOND_NS)
    forces = imu.readings[np.minimum(imu.stamps_ns.searchsorted(stamps), len(imu) - 1), 3:]
    up = sum(
        shot.T_board_camera.R @ T_imu_cameras[shot.camera].R.T @ force
        for shot, force in zip(shots, forces, strict=True)
    )
    state = NavigationState(0, Pose.identity(), np.zeros(3), np.zeros(6), np.ones(6), np.zeros((21, 21)))
    return Alignment(state, rotations.level(np.asarray(up)), 1.0, offset_s, T_imu_cameras)


def first_sigmas(cameras: int, size_sigma: float) -> Array:
    sigmas = np.r_[_SIGMAS, np.tile(CAMERA_SIGMAS, cameras)]
    sigmas[SIZE] = size_sigma
    return sigmas


def second_sigmas(first: Run, excess: float) -> Array:
    """Wide enough that the first pass counts for nothing, and narrow enough that the second never strays far from it.

    Straying by centimetres and degrees, as the first does early on, leaves a filter too sure of itself.
    """
    sigmas = np.minimum(
        SECOND_PASS * np.sqrt(excess * first.covariance.diagonal()), first_sigmas(len(first.result.T_imu_cameras), 0.0)
    )
    sigmas[BIAS] += _SIGMAS[BIAS] / 10  # They have walked since the start.
    return sigmas


def align(shots: list[Shot], imu: ImuSamples, noise: ProcessNoise, start: Alignment, sigmas: Array) -> Run:
    """One pass over shots that are in order of time."""
    mean, P, history, used_ns = start, np.diag(sigmas**2), [], None
    for shot in shots:
        stamp_ns, offset_s = shot.stamp_ns + round(mean.time_offset_s * SECOND_NS), mean.time_offset_s
        if used_ns is None or stamp_ns - used_ns > MAX_GAP_NS:
            mean, used_ns, P[:9], P[:, :9] = _placed(mean, shot, shots, stamp_ns), stamp_ns, 0.0, 0.0
            P[:9, :9] = np.diag(_SIGMAS[:9] ** 2)
        elif stamp_ns - mean.state.stamp_ns > RATE_SPAN_NS:
            state, F, Q = navigation.transition(mean.state, imu, stamp_ns, noise)
            transform_rows(P, slice(0, NAVIGATION_SIZE), F)
            P[:NAVIGATION_SIZE, :NAVIGATION_SIZE] += Q
            mean = replace(mean, state=state)
        rate, error = imu.mean(stamp_ns - RATE_SPAN_NS, stamp_ns + RATE_SPAN_NS)[:3], np.zeros(len(P))
        R = turn_covariance(mean.R_world_board, shot.covariance)
        for iteration in range(ITERATIONS):
            about = mean.plus(error) if iteration else mean
            residual, H = about.miss(
                shot, rate, (stamp_ns - mean.state.stamp_ns) / SECOND_NS + about.time_offset_s - offset_s
            )
            residual, HP = residual + H @ error, H @ P
            if not iteration:
                chi2 = float(mahalanobis(residual, HP @ H.T + R))
                R = R * max(chi2 / GATE, 1.0) ** 2
            error = np.linalg.solve(HP @ H.T + R, residual) @ HP
        if chi2 < FAR:
            mean, used_ns = mean.plus(kalman_update(P, HP, cholesky(HP @ H.T + R), residual)), stamp_ns
            P = (P + P.T) / 2
        mount = mean.T_imu_cameras[0]
        turn = rotations.log(mount.R @ start.T_imu_cameras[0].R.T)
        spread = np.sqrt(P.diagonal()[OFFSET : CAMERAS + 6])
        history.append(
            np.r_[(shot.stamp_ns - shots[0].stamp_ns) / SECOND_NS, chi2, mean.time_offset_s, mount.t, turn, spread]
        )
    return Run(mean, P, np.array(history))


def _placed(mean: Alignment, shot: Shot, shots: list[Shot], stamp_ns: int) -> Alignment:
    """At this shot, with the velocity that leads to the camera's next."""
    later = next((each for each in shots if each.camera == shot.camera and each.stamp_ns > shot.stamp_ns), shot)
    camera = Pose(mean.R_world_board, np.zeros(3)) @ replace(shot.T_board_camera, t=mean.size * shot.T_board_camera.t)
    pose, step = camera @ mean.T_imu_cameras[shot.camera].inverse(), later.T_board_camera.t - shot.T_board_camera.t
    velocity = mean.size * mean.R_world_board @ step * SECOND_NS / max(later.stamp_ns - shot.stamp_ns, 1)
    return replace(mean, state=replace(mean.state, stamp_ns=stamp_ns, T_world_imu=pose, velocity=velocity @ pose.R))
