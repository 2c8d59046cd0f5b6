"""The filter's prediction from the IMU, and the noise that it adds."""

from __future__ import annotations

import math

import numpy as np

from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.blocks import Jacobians
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.integration import ProcessNoise, by_time_shift, integrate, reading_at
from vio_node.inertial.misalignment import aligned, alignment_matrix, by_misalignment
from vio_node.inertial.navigation import local_motion
from vio_node.inertial.samples import GRAVITY, ImuSamples
from vio_node.inertial.time_shift import reach_ns, time_shift

WARM_UP_S = 60.0  # for about this long the gyro's temperature, and so its bias, keeps moving the same way
# An accelerometer's bias is measured at rest, but it moves with the load. Without this walk, in 1/√s, the flaws of a
# real one pull the baseline by 2%.
WALK_PER_ACCELERATION = 0.02
_GYRO_AXES = np.eye(3, 6)


class Predictor:
    """Integrates the IMU into the state's local pose and velocity."""

    def __init__(self, noise: ProcessNoise, first_reading: Array) -> None:
        self._noise = noise
        self.reading = first_reading  # raw (6,), at the state's time

    def predict(self, state: FilterState, imu: ImuSamples, start_ns: int, end_ns: int, from_frame: bool) -> None:
        """Carry the state between two times on the cameras' clock.

        `from_frame` says that the IMU starts exactly at the strapdown frame, which saves some work.
        """
        start_ns += state.time_offset_ns
        end_ns += state.time_offset_ns
        scale = state.imu_scale
        bias = state.bias.value
        margin_ns = reach_ns(state.time_offset_sigma_s)
        imu = imu.around(start_ns - margin_ns, end_ns + margin_ns)
        imu = ImuSamples(imu.stamps_ns, aligned(imu.readings, state.misalignment.value))
        increment = integrate(imu, start_ns, end_ns, scale, bias, self._noise)
        ends = time_shift(imu, start_ns, end_ns, state.time_offset_sigma_s)
        self.reading = reading_at(imu, end_ns)

        by_offset = by_time_shift(increment, ends.first * scale - bias, ends.last * scale - bias)
        jacobians: Jacobians = {}
        if not from_frame:
            R_local = state.local_rotation.value
            increment = increment.after(R_local)
            by_offset = np.kron(IDENTITY, R_local) @ by_offset
            jacobians[state.local_translation] = np.eye(9, 3)
            jacobians[state.local_rotation] = np.vstack(
                [-skew(increment.position), IDENTITY, -skew(increment.velocity)]
            )
        motion = local_motion(state.attitude.value, state.velocity.value, increment)
        jacobians |= state.navigation.split(motion.by_navigation)
        mean_unaligned = np.linalg.solve(alignment_matrix(state.misalignment.value), increment.mean_raw)
        jacobians[state.misalignment] = by_misalignment(increment.by_reading * scale, mean_unaligned)
        jacobians[state.time_offset] = by_offset[:, None]

        state.T_local = Pose(increment.R, state.local_translation.value + motion.T_start_end.t)
        state.velocity.value = motion.velocity
        transform_rows(state.P, state.local_motion.rows, state.core.dense(jacobians))
        by_integral = increment.by_reading / max(increment.duration_s, 1e-9)
        state.P[state.local_motion.square] += increment.covariance + sandwich(by_integral, ends.covariance)
        self._add_noise(state, increment.mean_raw * scale - bias, increment.duration_s)

    def drift(self, state: FilterState, elapsed_s: float) -> None:
        """Once for each frame: carry the gyro's bias and the time offset along at their rates."""
        fading = math.exp(-elapsed_s / WARM_UP_S)
        # Where nothing shows the offset for hours, it must not drift out of the reach of its Jacobian.
        drifting_s = elapsed_s if state.time_offset_sigma_s < state.time_offset.prior_sigma[0] else 0.0
        state.bias.value = state.bias.value + elapsed_s * state.warm_up.value @ _GYRO_AXES
        state.warm_up.value = fading * state.warm_up.value
        state.time_offset.value = state.time_offset.value + drifting_s * state.clock_drift.value
        gyro_bias = slice(state.bias.rows.start, state.bias.rows.start + 3)
        for rows in (state.P, state.P.T):
            rows[gyro_bias] += elapsed_s * rows[state.warm_up.rows]
            rows[state.warm_up.rows] *= fading
            rows[state.time_offset.rows] += drifting_s * rows[state.clock_drift.rows]
        state.P[state.warm_up.indices, state.warm_up.indices] += (1 - fading**2) * state.warm_up.prior_sigma**2

    def blur_time(self, state: FilterState, variance: float) -> None:
        """After a frame's prediction: its interval had this variance in s², so the state's own time is unsure."""
        R = state.local_rotation.value
        reading = self.reading * state.imu_scale - state.bias.value
        rates = {
            state.local_translation: state.velocity.value,
            state.local_rotation: R @ reading[:3],
            state.velocity: R @ reading[3:] + GRAVITY @ state.attitude.value,
            state.time_offset: np.ones(1),
        }
        by_time = state.core.dense(rates)
        state.P[state.core_rows, state.core_rows] += variance * np.outer(by_time, by_time)

    def _add_noise(self, state: FilterState, reading: Array, elapsed_s: float) -> None:
        """Take the mean corrected reading (6,) since the last prediction."""
        P = state.P
        velocity = state.velocity.rows
        # A tilt error also shortens gravity, which the Jacobian misses. That matters in the first frames.
        tilt_variance = P.diagonal()[state.attitude.rows][:2].sum()
        sag = GRAVITY @ state.attitude.value * (tilt_variance * elapsed_s)
        P[velocity, velocity] += np.outer(sag, sag)
        acceleration = state.local_rotation.value @ reading[3:] + GRAVITY @ state.attitude.value
        walks = self._noise.walk**2
        walks[3:] += WALK_PER_ACCELERATION**2 * (acceleration @ acceleration)
        P[state.bias.rows, state.bias.rows] += np.diag(walks * elapsed_s)
        for block in state.core.blocks:
            if block.walk and block.estimated:
                P[block.indices, block.indices] += block.walk**2 * elapsed_s
