"""The magnetic field as a measurement of the heading inside the cloning filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.cloning.inertial import CLONED_SIZE, InertialFilter
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply
from vio_node.inertial.integration import turns_to
from vio_node.inertial.navigation import ATTITUDE, HEADING, NavigationState, is_level
from vio_node.inertial.samples import ImuSamples
from vio_node.sensors.magnetometer.field import FieldJudge
from vio_node.sensors.magnetometer.reader import BEND_RAD, BEND_S, FIELD_NOISE, LAG_NS, UNKNOWN_RAD, FieldReader

# Romanovas et al. take a sample only if its norm is within this share of the undisturbed one.
GATE_SHARE = 0.01
# The local field's bend has no state here, so it counts as white noise of the same power. In rad²·s.
NOISE = FIELD_NOISE**2 + 2 * BEND_S * BEND_RAD**2


def passes_gate(readings: Array, undisturbed_norm: float) -> Array:
    """The mask of the readings (n, 3) that the paper's gate takes."""
    return abs(np.linalg.norm(readings, axis=1) - undisturbed_norm) <= GATE_SHARE * undisturbed_norm


class FieldUpdate:
    """Weighs the field as the compass does, or by the paper's gate. Unlike the compass, it also corrects the biases."""

    def __init__(self, channel: Channel) -> None:
        self._reader = FieldReader(channel)
        self._gated = channel.settings.magnetometer.fusion == "gate"
        self.reset_pose()

    def reset_pose(self) -> None:
        """Forget the heading."""
        self._judge: FieldJudge | None = None
        self._undisturbed_norm = 0.0

    def update(self, ekf: InertialFilter, imu: ImuSamples) -> None:
        """Update with the samples that have come since the last time. The first turn the world to east-north-up.

        Until the tilt is known, none is used.
        """
        state = ekf.state
        new = self._reader.take(state.stamp_ns - LAG_NS)
        if new is None or (self._judge is None and not is_level(state)):
            return
        R = state.T_world_imu.R
        field = apply(R @ turns_to(imu, new.stamps_ns, state.stamp_ns, state.scale, state.bias), new.readings)
        if not field[:, :2].mean(axis=0).any():
            return
        if self._judge is None:
            turn = self._face_north(ekf, state, field.mean(axis=0))
            R = turn @ R
            field = field @ turn.T
            self._judge = FieldJudge(field.mean(axis=0), R)
            self._undisturbed_norm = float(np.linalg.norm(field.mean(axis=0)))
        if self._gated:
            passed = passes_gate(new.readings, self._undisturbed_norm)
            field = field[passed]
            weight = float(passed.mean())
        else:
            weight = self._judge.weigh(field.mean(axis=0), R, self._reader.span_s)
        if self._reader.admits(weight):
            self._measure(ekf, field.mean(axis=0), NOISE / (weight * self._reader.span_s))

    def _face_north(self, ekf: InertialFilter, state: NavigationState, field: Array) -> Array:
        """Turn the filter's heading to about where the field has it, and forget it. Returns the turn."""
        turn = rotations.exp(self._reader.miss(field) * rotations.IDENTITY[2])
        pose = replace(state.T_world_imu, R=turn @ state.T_world_imu.R)
        covariance = state.pose_covariance.copy()
        covariance[HEADING, HEADING] += UNKNOWN_RAD**2
        ekf.reset_pose(PoseReset(pose, covariance))
        return turn

    def _measure(self, ekf: InertialFilter, field: Array, variance: float) -> None:
        H = np.zeros((1, CLONED_SIZE))
        H[0, ATTITUDE] = by_attitude(field)
        ekf.update(H, np.array([self._reader.miss(field)]), np.array([[variance]]))


def by_attitude(field: Array) -> Array:
    """The Jacobian (3,) of the bearing of a field in world axes, by the attitude that has turned it there."""
    return np.append(-field[2] * field[:2] / (field[:2] @ field[:2]), 1.0)
