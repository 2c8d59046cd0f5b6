"""The filter's prediction from the IMU, and the noise that it adds."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.blocks import Jacobians
from vio_node.estimators.ekf.source import NO_ROWS
from vio_node.estimators.ekf.state import FilterState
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

XG=0.0
XS=0
WARM_UP_S = 60.0
XL=0.0
XW=0.0


class Predictor:
    """Integrates the IMU into the state's local pose and velocity."""

    def __init__(self, noise: ProcessNoise, first_reading: Array) -> None:
        self._noise = noise
        self.reading = first_reading  # raw (6,), at the state's time

    def predict(self, state: FilterState, imu: ImuSamples, start_ns: int, end_ns: int, from_frame: bool) -> None:
        """Carry the state between two times on the cameras' clock.

        `from_frame` says that the IMU starts exactly at the strapdown frame, which saves some work.
        """
        offset_ns = state.time_offset_ns
        scale = state.imu_scale
        bias = state.bias.value
        offset_sigma_s = float(state.sigma(state.time_offset)[0])
        margin_ns = reach_ns(offset_sigma_s)
        imu = imu.around(start_ns + offset_ns - margin_ns-(10**7 if XS else 0), end_ns + offset_ns + margin_ns+(10**7 if XS else 0))
        imu = ImuSamples(imu.stamps_ns, aligned(imu.readings, state.misalignment.value))
        if XS:
            r=imu.readings.copy(); r[1:-1]-=XS*np.diff(r,2,axis=0); imu=ImuSamples(imu.stamps_ns,r)
        increment = integrate(imu, start_ns + offset_ns, end_ns + offset_ns, scale, bias, self._noise)
        ends = time_shift(imu, start_ns + offset_ns, end_ns + offset_ns, offset_sigma_s)
        self.reading = reading_at(imu, end_ns + offset_ns)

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

    def _add_noise(self, state: FilterState, elapsed_s: float) -> None:
        P = state.P
        velocity = state.velocity.rows
        # A tilt error also shortens gravity, which the Jacobian misses. That matters in the first frames.
        tilt_variance = P.diagonal()[state.attitude.rows][:2].sum()
        sag = GRAVITY @ state.attitude.value * (tilt_variance * elapsed_s)
        P[velocity, velocity] += np.outer(sag, sag)
        warm_up = state.warm_up
        gyro_bias = state.bias.indices[:3]
        state.bias.value = state.bias.value + np.append(warm_up.value * elapsed_s, np.zeros(3))
        fading = np.exp(-elapsed_s / WARM_UP_S)
        warm_up.value = fading * warm_up.value
        transition = state.core.dense({state.bias: np.diag([1.,1,1,0,0,0]), warm_up: np.vstack([elapsed_s * IDENTITY, fading * IDENTITY])})
        transform_rows(P, np.append(gyro_bias, warm_up.indices), transition)
        bias_walk = self._noise.walk**2
        bias_walk[:3] += XG**2
        P[state.bias.rows, state.bias.rows] += np.diag(bias_walk * elapsed_s)
        for block in state.core.blocks:
            if block.walk and block.estimated:
                P[block.indices, block.indices] += block.walk**2 * elapsed_s
        for head in state.heads:
            if head.optics.estimated:
                i=head.optics.indices; w=head.optics.prior_sigma*np.array([XL,XL,XL,XW,0,0,XL]); P[i,i]+=w**2*elapsed_s
