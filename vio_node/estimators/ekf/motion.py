"""The filter's prediction from the IMU, and the noise that it adds."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.blocks import Jacobians
from vio_node.estimators.ekf.excitation import Excitation
from vio_node.estimators.ekf.source import NO_ROWS
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.trust import drift_covariance
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.optics import READOUT
from vio_node.geometry.pose import Pose, turn_covariance
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.integration import ProcessNoise, by_time_shift, integrate, reading_at
from vio_node.inertial.misalignment import LEAKING_AXES, aligned, alignment_matrix, by_misalignment
from vio_node.inertial.navigation import ATTITUDE, POSITION, local_motion
from vio_node.inertial.samples import GRAVITY, ImuSamples
from vio_node.inertial.time_shift import reach_ns, time_shift

# Variance per second that a squared metre of recently missed motion adds to the velocity and the accelerometer bias.
WALK_PER_MISSED_MOTION = 200.0
MAX_COUNTED_MISS_M = 0.005
MISS_MEMORY_S = 1.0
XG=0.0
XL=0.0
XW=0.0


class Predictor:
    """Integrates the IMU into the state's local pose and velocity."""

    def __init__(self, state: FilterState, noise: ProcessNoise, first_reading: Array) -> None:
        self._noise = noise
        self._first_offset_variance = float(state.sigma(state.time_offset)[0] ** 2)
        self._recent_miss_m2 = 0.0
        self.reading = first_reading  # raw (6,), at the state's time
        self.excitation = Excitation()
        self.held = self._held_rows(state)  # of the calibration that the last second's motion says nothing about
        self.inverse_depth = 0.0  # the mean of the features in view, in 1/m

    def note_missed_motion(self, missed_motion_m: float) -> None:
        """Trust the accelerometer less for a while, so that velocity and bias can recover from a knock."""
        self._recent_miss_m2 += min(missed_motion_m, MAX_COUNTED_MISS_M) ** 2

    def _held_rows(self, state: FilterState) -> Array:
        revealed = self.excitation.revealed()
        parts = (
            (state.gyro_scale, revealed.gyro_scale),
            (state.accel_scale, revealed.accel_scale),
            (state.time_offset, revealed.time_offset),
            *((head.rotation, revealed.camera_rotation) for head in state.heads),
            *((head.translation, revealed.camera_translation) for head in state.heads),
            *((head.optics, revealed.optics) for head in state.heads),
            *((head.delay, revealed.optics[READOUT:]) for head in state.heads),
            (state.misalignment, np.append(revealed.gyro_scale, revealed.accel_scale)[LEAKING_AXES]),
        )
        return np.concatenate([NO_ROWS, *(block.indices[~shown] for block, shown in parts if block.estimated)])

    def predict(self, state: FilterState, imu: ImuSamples, start_ns: int, end_ns: int, from_frame: bool) -> None:
        """Carry the state between two times on the cameras' clock.

        `from_frame` says that the IMU starts exactly at the strapdown frame, which saves some work.
        """
        offset_ns = state.time_offset_ns
        scale = state.imu_scale
        bias = state.bias.value
        offset_sigma_s = float(state.sigma(state.time_offset)[0])
        margin_ns = reach_ns(offset_sigma_s)
        imu = imu.around(start_ns + offset_ns - margin_ns, end_ns + offset_ns + margin_ns)
        imu = ImuSamples(imu.stamps_ns, aligned(imu.readings, state.misalignment.value))
        increment = integrate(imu, start_ns + offset_ns, end_ns + offset_ns, scale, bias, self._noise)
        self.excitation.observe(increment.mean_raw, increment.duration_s)
        shift = state.velocity.value * increment.duration_s
        self.excitation.note_flow(rotations.log(increment.R), shift * self.inverse_depth, increment.duration_s)
        self.held = self._held_rows(state)
        ends = time_shift(imu, start_ns + offset_ns, end_ns + offset_ns, offset_sigma_s)
        self.reading = reading_at(imu, end_ns + offset_ns)
        self._loosen_time_offset(state, increment.duration_s)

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
        state.P[state.local_motion.square] += increment.covariance
        if increment.duration_s > 0:
            state.P[state.local_motion.square] += sandwich(increment.by_reading / increment.duration_s, ends.covariance)
        self._add_noise(state, increment.duration_s)

    def advance_clock(self, state: FilterState, elapsed_s: float, step_variance: float) -> None:
        """After a frame's prediction: let the time offset drift, and add the uncertainty of the frame's interval."""
        offset = state.time_offset
        if offset.estimated and state.sigma(offset)[0] < offset.prior_sigma[0]:
            offset.value = offset.value + state.clock_drift.value * elapsed_s
            transition = state.core.dense({offset: np.ones((1, 1)), state.clock_drift: np.full((1, 1), elapsed_s)})
            transform_rows(state.P, offset.rows, transition)
        if step_variance:
            R = state.local_rotation.value
            reading = self.reading * state.imu_scale - state.bias.value
            rates = {
                state.local_translation: state.velocity.value,
                state.local_rotation: R @ reading[:3],
                state.velocity: R @ reading[3:] + GRAVITY @ state.attitude.value,
                offset: np.ones(1),
            }
            by_time = state.core.dense(rates)
            state.P[state.core_rows, state.core_rows] += step_variance * np.outer(by_time, by_time)

    def _loosen_time_offset(self, state: FilterState, elapsed_s: float) -> None:
        if state.time_offset.estimated:
            row = state.time_offset.rows.start
            state.P[row, row] += self.excitation.offset_noise(self._first_offset_variance, state.P[row, row], elapsed_s)

    def _add_noise(self, state: FilterState, elapsed_s: float) -> None:
        P = state.P
        velocity = state.velocity.rows
        # A tilt error also shortens gravity, which the Jacobian misses. That matters in the first frames.
        tilt_variance = P.diagonal()[state.attitude.rows][:2].sum()
        sag = GRAVITY @ state.attitude.value * (tilt_variance * elapsed_s)
        recovery = self._recent_miss_m2 * WALK_PER_MISSED_MOTION
        P[velocity, velocity] += np.outer(sag, sag) + recovery * elapsed_s * IDENTITY
        bias_walk = self._noise.walk**2
        bias_walk[3:] += recovery
        bias_walk[:3] += XG**2
        P[state.bias.rows, state.bias.rows] += np.diag(bias_walk * elapsed_s)
        for block in state.core.blocks:
            if block.walk and block.estimated:
                P[block.indices, block.indices] += block.walk**2 * elapsed_s
        for head in state.heads:
            if head.optics.estimated:
                i=head.optics.indices; w=head.optics.prior_sigma*np.array([XL,XL,XL,XW,0,0,XL]); P[i,i]+=w**2*elapsed_s
        self._recent_miss_m2 *= np.exp(-elapsed_s / MISS_MEMORY_S)


def add_drift(state: FilterState, share: float, missed_motion_m: float) -> None:
    """Widen position, heading and travel by this frame's drift. The strapdown frame must be the last frame's IMU."""
    drift = drift_covariance(state.P[state.local_pose.square], share, missed_motion_m)
    R = state.attitude.value
    heading = state.attitude.indices[2]
    state.P[state.position.rows, state.position.rows] += sandwich(R, drift[POSITION, POSITION])
    state.P[heading, heading] += R[2] @ drift[ATTITUDE, ATTITUDE] @ R[2]
    state.P[state.travel.square] += turn_covariance(state.travel_rotation.value @ state.camera_rotation.value.T, drift)
