"""The filter's prediction from the IMU, and the noise that it adds."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.excitation import Excitation
from vio_node.estimators.ekf.mechanisation import MOVING
from vio_node.estimators.ekf.state import (
    LOCAL_POSE,
    LOCAL_ROTATION,
    LOCAL_TRANSLATION,
    TIME_OFFSET,
    TRAVEL,
    FilterState,
)
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import lever, turn_covariance
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial import navigation
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, by_time_shift, integrate
from vio_node.inertial.navigation import ATTITUDE, BIAS, POSITION, SCALE, VELOCITY
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples

_MOVING_BLOCK = np.ix_(MOVING, MOVING)
_WALKING = np.r_[VELOCITY, BIAS]
# Variance per second that a squared metre of recent jolts adds to the velocity and the accelerometer bias.
_WALK_PER_DOUBT = np.repeat([200.0, 0.0, 200.0], 3)
JOLT_SHARE = 0.5
MAX_DOUBT_M = 0.005
DOUBT_TIME_S = 1.0


class Predictor:
    """Integrates the IMU from image to image. If the filter `composes`, the local pose starts from zero each time."""

    def __init__(self, noise: ProcessNoise, first_reading: Array, offset_variance: float, composes: bool) -> None:
        self._composes = composes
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

        state.P[TIME_OFFSET, TIME_OFFSET] += self.excitation.offset_noise(
            self._offset_variance, state.P[TIME_OFFSET, TIME_OFFSET], increment.duration_s
        )

        by_offset = by_time_shift(increment, *(ends * x[SCALE] - x[BIAS]))
        jacobian = np.zeros((9, TIME_OFFSET + 1 if self._composes else LOCAL_POSE.stop))
        if not self._composes:
            axes = np.kron(IDENTITY, state.R_local)
            increment, by_offset = increment.after(state.R_local), axes @ by_offset
            jacobian[:6, LOCAL_POSE] = lever(increment.position)
            jacobian[6:, LOCAL_ROTATION] = -skew(increment.velocity)
        shift, x[VELOCITY], jacobian[:, :TIME_OFFSET] = navigation.local_motion(
            state.R_world_frame, x[VELOCITY], increment
        )
        x[LOCAL_TRANSLATION] += shift
        state.R_local[:], jacobian[:, TIME_OFFSET] = increment.R, by_offset
        transform_rows(state.P, MOVING, jacobian)
        state.P[_MOVING_BLOCK] += increment.covariance
        # A tilt error also shortens gravity, which the Jacobian misses. That matters in the first frames.
        sag = GRAVITY @ state.R_world_frame * (state.P[ATTITUDE, ATTITUDE].diagonal()[:2].sum() * increment.duration_s)
        state.P[VELOCITY, VELOCITY] += sag[:, None] * sag
        state.P[_WALKING, _WALKING] += (self._walk + self._doubt_m2 * _WALK_PER_DOUBT) * increment.duration_s
        self._doubt_m2 *= np.exp(-increment.duration_s / DOUBT_TIME_S)


def add_drift(state: FilterState, share: float, jolt_m: float) -> None:
    """Let a share of this frame's uncertainty stay in position and heading. For a filter that composes.

    Corners slide the same way for many frames, which adds up faster than the white noise that models it.
    And where vision and IMU disagreed by a jolt, the truth may lie between them.
    """
    R, local = state.R_world_frame, state.P[LOCAL_POSE, LOCAL_POSE]
    heading = ATTITUDE.stop - 1
    drift = share * local
    drift[:3, :3] += (JOLT_SHARE * jolt_m) ** 2 * IDENTITY
    state.P[POSITION, POSITION] += sandwich(R, drift[:3, :3])
    state.P[heading, heading] += R[2] @ drift[3:, 3:] @ R[2]
    state.P[TRAVEL, TRAVEL] += turn_covariance(state.R_travel @ state.R_imu_camera.T, drift)
