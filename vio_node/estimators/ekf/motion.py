"""The two steps that move the filter: prediction of the local pose, and the move into the new frame."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import LandmarkJacobian, transform_rows
from vio_node.estimators.ekf.excitation import Excitation
from vio_node.estimators.ekf.point_disparity import camera_motion, transfer
from vio_node.estimators.ekf.state import (
    CORE_SIZE,
    LANDMARKS,
    LOCAL_POSE,
    LOCAL_TRANSLATION,
    SHARED,
    TIME_OFFSET,
    TRAVEL,
    TRAVEL_TRANSLATION,
    FilterState,
)
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, lever, turn_covariance
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial import navigation
from vio_node.inertial.integration import ProcessNoise, by_time_shift, integrate
from vio_node.inertial.navigation import ATTITUDE, BIAS, POSITION, SCALE, VELOCITY
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples

# Half the span over which the readings at an image's time are averaged.
RATE_SPAN_NS = 4_000_000
_PREDICTED = np.r_[LOCAL_POSE, VELOCITY]
_PREDICTED_BLOCK = np.ix_(_PREDICTED, _PREDICTED)
_COMPOSED = np.r_[POSITION, ATTITUDE, VELOCITY, TRAVEL]
_WALKING = np.r_[VELOCITY, BIAS]
# Variance per second that a squared metre of recent jolts adds to the velocity and the accelerometer bias.
_WALK_PER_DOUBT = np.repeat([200.0, 0.0, 200.0], 3)
OFFSET_SETTLING_S = 0.7
OFFSET_WALK = 5e-5  # s/√s: two clocks drift apart
JOLT_SHARE = 0.5
MAX_DOUBT_M = 0.005
DOUBT_TIME_S = 1.0


class Predictor:
    """Integrates the IMU from image to image."""

    def __init__(self, noise: ProcessNoise, first_reading: Array, offset_variance: float) -> None:
        self._offset_variance = offset_variance
        self._noise = noise
        self.reading = first_reading  # at the last image
        self.excitation = Excitation()
        self._walk = np.concatenate([np.zeros(3), noise.walk**2])
        self._doubt_m2 = 0.0

    def doubt(self, jolt_m: float) -> None:
        """After a jolt the accelerometer is trusted less for a while, so that velocity and bias can recover."""
        self._doubt_m2 += min(jolt_m, MAX_DOUBT_M) ** 2

    def predict(self, state: FilterState, imu: ImuSamples, last_frame_ns: int, frame_ns: int) -> None:
        x = state.x
        offset_ns = round(x[TIME_OFFSET] * SECOND_NS)
        end_ns = frame_ns + offset_ns
        increment = integrate(imu, last_frame_ns + offset_ns, end_ns, x[SCALE], x[BIAS], self._noise)
        self.excitation.observe(increment.mean_raw, increment.duration_s)
        ends = np.array([self.reading, imu.mean(end_ns - RATE_SPAN_NS, end_ns + RATE_SPAN_NS)])
        self.reading = ends[1]

        # Far from the true offset its Jacobian is poor, so the filter is kept from growing sure of it too soon.
        floor = self._offset_variance * np.exp(-2 * self.excitation.brisk_s / OFFSET_SETTLING_S)
        drift = OFFSET_WALK**2 * increment.duration_s * (self._offset_variance > 0)
        state.P[TIME_OFFSET, TIME_OFFSET] = max(state.P[TIME_OFFSET, TIME_OFFSET] + drift, floor)

        jacobian = np.empty((9, TIME_OFFSET + 1))
        x[LOCAL_TRANSLATION], x[VELOCITY], jacobian[:, :TIME_OFFSET] = navigation.local_motion(
            state.R_world_imu, x[VELOCITY], increment
        )
        state.R_local[:] = increment.R
        jacobian[:, TIME_OFFSET] = by_time_shift(increment, *(ends * x[SCALE] - x[BIAS]))
        transform_rows(state.P, _PREDICTED, jacobian)
        state.P[_PREDICTED_BLOCK] += increment.covariance
        # A tilt error also shortens gravity, which the Jacobian misses. That matters in the first frames.
        sag = GRAVITY @ state.R_world_imu * (state.P[ATTITUDE, ATTITUDE].diagonal()[:2].sum() * increment.duration_s)
        state.P[VELOCITY, VELOCITY] += sag[:, None] * sag
        state.P[_WALKING, _WALKING] += (self._walk + self._doubt_m2 * _WALK_PER_DOUBT) * increment.duration_s
        self._doubt_m2 *= np.exp(-increment.duration_s / DOUBT_TIME_S)


def add_drift(state: FilterState, share: float, jolt_m: float) -> None:
    """Let a share of this frame's uncertainty stay in position and heading.

    Corners slide the same way for many frames, which adds up faster than the white noise that models it.
    And where vision and IMU disagreed by a jolt, the truth may lie between them.
    """
    R, local = state.R_world_imu, state.P[LOCAL_POSE, LOCAL_POSE]
    heading = ATTITUDE.stop - 1
    drift = share * local
    drift[:3, :3] += (JOLT_SHARE * jolt_m) ** 2 * IDENTITY
    state.P[POSITION, POSITION] += sandwich(R, drift[:3, :3])
    state.P[heading, heading] += R[2] @ drift[3:, 3:] @ R[2]
    state.P[TRAVEL, TRAVEL] += turn_covariance(state.R_travel @ state.R_imu_camera.T, drift)


def expected_landmarks(state: FilterState, baseline_m: float) -> tuple[Array, LandmarkJacobian, Pose, Array]:
    """The landmarks in the new camera and that camera's motion, each with its Jacobian."""
    T_old_new, by_shared = camera_motion(state.T_local, state.T_imu_camera)
    moved, by_landmark, by_motion = transfer(state.landmarks, T_old_new, baseline_m)
    shared = (by_motion.reshape(-1, 6) @ by_shared).reshape(len(moved), 3, -1)
    return moved, LandmarkJacobian(by_landmark, shared), T_old_new, by_shared


def move_on(state: FilterState, baseline_m: float) -> Pose:
    """Express everything in the new frame and compose the local pose onto the global one.

    Returns the camera's motion T_old_new.
    """
    P = state.P
    state.landmarks[:], jacobian, T_old_new, by_shared = expected_landmarks(state, baseline_m)
    JP = jacobian @ P
    among = jacobian @ np.ascontiguousarray(JP.T)
    P[LANDMARKS, :CORE_SIZE], P[:CORE_SIZE, LANDMARKS] = JP[:, :CORE_SIZE], JP[:, :CORE_SIZE].T
    P[LANDMARKS, LANDMARKS] = 0.5 * (among + among.T)

    pose, state.x[VELOCITY], by_pose, by_local = navigation.compose(state.T_world_imu, state.T_local, state.x[VELOCITY])
    state.x[POSITION], state.R_world_imu[:] = pose.t, pose.R
    by_core = np.zeros((len(_COMPOSED), CORE_SIZE))
    by_core[:9, :6], by_core[:9, _PREDICTED] = by_pose, by_local
    arm = state.R_travel @ T_old_new.t
    by_core[9:, TRAVEL], by_core[9:, SHARED] = lever(arm), (state.R_travel @ by_shared.reshape(2, 3, -1)).reshape(6, -1)
    state.x[TRAVEL_TRANSLATION] += arm
    state.R_travel[:] = state.R_travel @ T_old_new.R
    transform_rows(P, _COMPOSED, by_core)
    core = P[:CORE_SIZE, :CORE_SIZE]
    core[:] = 0.5 * (core + core.T)
    return T_old_new
