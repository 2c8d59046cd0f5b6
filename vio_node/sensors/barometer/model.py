"""A barometer measures the height, but for a bias that wanders with the weather and the building's air.

    -SCALE_HEIGHT_M · ln(pressure / first pressure) = (1 + scale) · (height - first height) + bias

Only ratios of pressures enter, so their unit does not matter. The scale takes up the air's temperature.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.ekf.blocks import Block
from vio_node.estimators.ekf.pose_history import PoseHistory
from vio_node.estimators.ekf.sensor_models import SensorModel
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion, Residual, gated_update, ratio_to_gate
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry.arrays import Array
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.barometer.measurement import SCALE_HEIGHT_M, Pressure

BIAS_WALK = 0.03  # m/√s: about 2 m in an hour
SCALE_SIGMA = 0.04
UNKNOWN_BIAS_M = 100.0
# The σ of one reading as it is taken at first, and of an update at the least: draughts do not average out.
FIRST_NOISE_M = 0.3
LEAST_NOISE_M = 0.08
NOISE_MEMORY = 100  # readings
# A door or a fan shifts the pressure for good. After this long without a reading that fits, the bias starts afresh.
MAX_REFUSED_NS = 2 * SECOND_NS


class BarometerModel(SensorModel):
    """The mean of a fifth of a second's readings makes one update."""

    lag_ns = 100_000_000
    span_ns = 190_000_000

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._bias = Block("barometer's bias", 0.0, walk=BIAS_WALK)
        self._scale = Block("barometer's scale", 0.0, SCALE_SIGMA)
        self.blocks = (self._bias, self._scale)
        self._variance = FIRST_NOISE_M**2
        self._last_pascals = 0.0
        self._first_pascals = 0.0  # zero while the bias is not known
        self._first_height_m = 0.0

    def reset_pose(self) -> None:
        """The height has been set anew, so the bias must be too."""
        self._first_pascals = 0.0

    def update(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, pressures: Sequence[Pressure], tracking: bool
    ) -> None:
        """Use the readings that are due."""
        if not pressures:
            return
        pascals = np.array([each.pascals for each in pressures])
        stamp_ns = sum(each.stamp_ns for each in pressures) // len(pressures)
        if pascals.min() <= 0:
            self.health.admits(stamp_ns, len(pressures), np.inf, "its pressure is not positive")
            return
        self._learn_noise(pascals)
        if self.health.has_outlasted(MAX_REFUSED_NS):
            self.health.start_afresh(stamp_ns, "the barometer's bias was sought anew, since its pressure had shifted")
            self._first_pascals = 0.0
        if not self._first_pascals:
            self._first_pascals = float(pascals.mean())
            self._first_height_m = float(imu.T_world_imu.t[2])
            self._bias.value = np.zeros(1)
            state.reopen(self._bias, UNKNOWN_BIAS_M)
        height_m = -SCALE_HEIGHT_M * float(np.log(pascals.mean() / self._first_pascals))
        variance = self._variance / len(pressures) + LEAST_NOISE_M**2
        residual = self.linearise(state, imu, history, stamp_ns, height_m, variance)
        if self.health.admits(stamp_ns, len(pressures), ratio_to_gate(state, residual), "its height does not fit"):
            gated_update(state, residual)

    def linearise(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, stamp_ns: int, height_m: float, variance: float
    ) -> Residual:
        """Of the height that the pressure gave at a recent time."""
        R = imu.T_world_imu.R
        age_s = (history.now_ns - stamp_ns) / SECOND_NS
        back = R @ history.pose_at(stamp_ns, imu.velocity).t
        risen_m = imu.T_world_imu.t[2] + back[2] - age_s * state.floor_speed.value - self._first_height_m
        by_height = (1 + self._scale.value) * IDENTITY[2:]
        jacobians = imu.jacobians(by_height, -by_height @ skew(back), -age_s * by_height @ R)
        jacobians[state.floor_speed] = -age_s * by_height[:, 2:]
        jacobians[self._bias] = np.eye(1)
        jacobians[self._scale] = risen_m[:, None]
        expected = (1 + self._scale.value) * risen_m + self._bias.value
        return Residual(height_m - expected, jacobians, np.array([[variance]]))

    def _learn_noise(self, pascals: Array) -> None:
        """From the steps between readings, which are mostly noise. A jump counts as no more than 3 σ."""
        steps_m = SCALE_HEIGHT_M * np.diff(np.log(np.append(self._last_pascals or pascals[0], pascals)))
        self._last_pascals = float(pascals[-1])
        for variance in np.minimum(steps_m**2 / 2, 9 * self._variance + LEAST_NOISE_M**2).tolist():
            self._variance += (variance - self._variance) / NOISE_MEMORY
