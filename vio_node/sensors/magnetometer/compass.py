"""Turns an estimator's world about the vertical, so that x is east and y north. It can never tilt it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import turns_to
from vio_node.inertial.navigation import (
    ATTITUDE,
    HEADING,
    POSITION,
    TILT,
    NavigationState,
    vertical_bias_variance,
)
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.sensors.magnetometer.field import FieldJudge, Latency
from vio_node.sensors.magnetometer.reader import BEND_RAD, BEND_S, FIELD_NOISE, LAG_NS, UNKNOWN_RAD, FieldReader

# The errors: x, y and heading of the output, how far the local field is bent from north, and the heading's rate.
_HEADING = 2
_BEND = 3
_RATE = 4
_OUTPUT_ERRORS = np.ix_((0, 1, HEADING), (0, 1, HEADING))
_MEASURED = np.array([0.0, 0.0, 1.0, 1.0, 0.0])
# A heading from the gyro alone walks by this much, in rad/√s, and by more past this turn rate in rad/s.
GYRO_WALK = 2e-3
WALK_RATE = 1.5
TILT_S = 4.0  # how long an error of the tilt lasts
# A heading further than this from a proven field was taken from a disturbed one.
MISLED_RAD = np.radians(8.0)
OUTLIER_SIGMAS = 2.0


class Compass:
    """A Kalman filter of the heading's error, which grows as the estimator says that its own does.

    A heading that is `gyro_only` runs away with the bias about the vertical instead, so that is estimated too.
    """

    def __init__(self, reader: FieldReader, gyro_only: bool = False) -> None:
        self._reader = reader
        self._gyro_only = gyro_only
        self._latency = Latency()
        self.restart()

    def restart(self) -> None:
        """Forget the heading, as when the estimator's world has been moved."""
        self.T_enu_world = Pose.identity()
        self._bend = 0.0
        self._rate = 0.0
        self._P = np.zeros((5, 5))
        self._judge: FieldJudge | None = None
        self._last: NavigationState | None = None

    @property
    def aligned(self) -> bool:
        """Whether a field has been measured, so that the output is in east-north-up."""
        return self._judge is not None

    def align(self, state: NavigationState, imu: ImuSamples, until_ns: int) -> NavigationState:
        """Take the samples up to a time, and give the state in east-north-up."""
        last = self._last or state
        self._last = state
        if self.aligned:
            self._predict(last, state)
        if (field := self._field(state, imu, until_ns)) is not None:
            self._update(field, state, self._reader.span_s)
        if not self.aligned:
            return state
        turn = np.eye(len(state.covariance))
        P = state.covariance.copy()
        turn[POSITION, POSITION] = turn[ATTITUDE, ATTITUDE] = self.T_enu_world.R
        P[HEADING] = 0.0
        P[:, HEADING] = 0.0
        P = sandwich(turn, P)
        P[_OUTPUT_ERRORS] += self._P[:3, :3]
        return replace(state, T_world_imu=self.T_enu_world @ state.T_world_imu, covariance=P)

    def _field(self, state: NavigationState, imu: ImuSamples, until_ns: int) -> Array | None:
        """The mean of the new samples, in the estimator's world."""
        new = self._reader.take(until_ns)
        if new is None:
            return None
        stamps = np.minimum(new.stamps_ns - round(self._latency.seconds * SECOND_NS), imu.stamps_ns[-1])
        R = state.T_world_imu.R @ turns_to(imu, stamps, state.stamp_ns, state.scale, state.bias)
        fields = new.readings
        rates = imu.readings[imu.stamps_ns.searchsorted(stamps), :3]
        field = apply(R, fields).mean(axis=0)
        self._latency.learn(field, apply(R, np.cross(fields, rates - state.bias[:3])).mean(axis=0))
        return field

    def _predict(self, last: NavigationState, state: NavigationState) -> None:
        elapsed_s = max(state.stamp_ns - last.stamp_ns, 0) / SECOND_NS
        F = np.eye(5)
        step = self.T_enu_world.R @ (state.T_world_imu.t - last.T_world_imu.t)
        F[:2, _HEADING] = (-step[1], step[0])
        F[_BEND, _BEND] = np.exp(-elapsed_s / BEND_S)
        Q = np.zeros((5, 5))
        Q[_HEADING, _HEADING] = max(state.covariance[HEADING, HEADING] - last.covariance[HEADING, HEADING], 0)
        Q[_BEND, _BEND] = BEND_RAD**2 * (1 - F[_BEND, _BEND] ** 2)
        if self._gyro_only:
            turned = rotations.log(last.T_world_imu.R.T @ state.T_world_imu.R) / (elapsed_s + 1e-9)
            before = vertical_bias_variance(last)
            now = vertical_bias_variance(state)
            # What the estimator learns of its bias is no longer ours to make up for.
            F[_HEADING, _RATE] = elapsed_s
            F[_RATE, _RATE] = min(now / before, 1.0)
            Q[_HEADING, _HEADING] = GYRO_WALK**2 * (1 + turned @ turned / WALK_RATE**2) * elapsed_s
            Q[_RATE, _RATE] = max(now - F[_RATE, _RATE] ** 2 * before, 0.0)
        self._P = sandwich(F, self._P) + Q
        self._bend = self._bend * F[_BEND, _BEND]
        self._move(np.array([0.0, 0.0, self._rate * elapsed_s]), state.T_world_imu)
        self._rate *= F[_RATE, _RATE]

    def _update(self, field: Array, state: NavigationState, elapsed_s: float) -> None:
        pose = state.T_world_imu
        if self._judge is None:
            self._judge = FieldJudge(field, pose.R)
            rate_variance = vertical_bias_variance(state) if self._gyro_only else 0.0
            self._P = np.diag([0, 0, UNKNOWN_RAD**2, BEND_RAD**2, rate_variance])
        weight = self._judge.weigh(field, pose.R, elapsed_s)
        proven = self._judge.proven()
        if proven is not None and abs(self._miss(proven)) > MISLED_RAD:
            self._P[_HEADING, _HEADING] += UNKNOWN_RAD**2
            field = proven
            weight = 1.0
        if not self._reader.admits(weight):
            return
        residual = self._miss(field) - self._bend
        PH = self._P @ _MEASURED
        predicted_variance = PH @ _MEASURED
        # The field dips steeply, so an error of the tilt shows as a larger one of the heading.
        steepness = min(field[2] ** 2 / (field[:2] @ field[:2] + 1e-300), 100.0)
        tilt_variance = state.covariance[TILT, TILT].trace() / 2 * steepness
        # Disturbances last, so a residual is judged against the noise of a second, not of one sample.
        expected_variance = predicted_variance + tilt_variance + FIELD_NOISE**2
        inflation = (1 + residual**2 / (OUTLIER_SIGMAS**2 * expected_variance)) ** 2
        noise = (FIELD_NOISE**2 / (weight + 1e-12) * inflation + tilt_variance * TILT_S) / elapsed_s
        if predicted_variance > UNKNOWN_RAD**2 / 2:
            # An unknown heading takes the field's at once.
            noise = 0.0
            self._P[_HEADING, _HEADING] += FIELD_NOISE**2 / elapsed_s + tilt_variance
        gain = PH / (predicted_variance + noise)
        self._P = self._P - np.outer(gain, PH)
        error = gain * residual
        self._bend += error[_BEND]
        self._rate += error[_RATE]
        self._move(error, pose)

    def _move(self, error: Array, pose: Pose) -> None:
        """Shift the output by the error's x and y, and turn it by the error's heading about where the rig is now."""
        R = rotations.exp(error[_HEADING] * rotations.IDENTITY[2])
        here = self.T_enu_world.apply(pose.t)
        self.T_enu_world = Pose(R, here - R @ here + (*error[:2], 0.0)) @ self.T_enu_world

    def _miss(self, field: Array) -> float:
        """The angle in radians from a field's horizontal direction to magnetic north."""
        return self._reader.miss(self.T_enu_world.R @ field)


class CompassModel:
    """The compass behind an estimator. A restart shows in the covariance of the estimates, which it follows."""

    def __init__(self, channel: Channel) -> None:
        self._compass = Compass(FieldReader(channel), gyro_only=channel.settings.estimator == "substitution")

    def reset_pose(self) -> None:
        """Find the heading again."""
        self._compass.restart()

    def correct(self, estimate: Estimate, imu: ImuSamples) -> Estimate:
        """The estimate in east-north-up, once a field has been measured."""
        state = self._compass.align(estimate.navigation, imu, estimate.navigation.stamp_ns - LAG_NS)
        if not self._compass.aligned:
            return estimate
        move = self._compass.T_enu_world
        earth = estimate.earth
        others = (replace(camera, landmarks=camera.landmarks.moved(move)) for camera in estimate.other_cameras)
        keyframes = (replace(each, T_world_camera=move @ each.T_world_camera) for each in estimate.further_keyframes)
        return replace(
            estimate,
            navigation=state,
            landmarks=estimate.landmarks.moved(move),
            other_cameras=tuple(others),
            further_keyframes=tuple(keyframes),
            earth=None if earth is None else replace(earth, T_enu_world=earth.T_enu_world @ move.inverse()),
        )
