"""The barometer's messages and log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.sensor_formats import LogFormat, MessageFormat, Mounts
from vio_node.io.text.columns import Column
from vio_node.io.text.units import PRESSURES
from vio_node.sensors.barometer.measurement import Pressure

MAX_PRESSURE = 1e9  # in whatever unit


class PressureMessages(MessageFormat):
    """FluidPressure. Its variance is not read, since the model measures the noise."""

    written_type = "sensor_msgs/FluidPressure"

    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> Pressure:
        if not abs(message.fluid_pressure) < MAX_PRESSURE:
            raise InputError(f"{self.topic}: a pressure is not finite")
        return Pressure(stamp_ns, message.fluid_pressure)

    def fill(self, message: Any, pressure: Pressure) -> None:
        message.fluid_pressure = pressure.pascals


class PressureLog(LogFormat):
    """The pressure, in pascals unless its title names another unit."""

    is_mounted = False
    titles = "pressure [Pa]"
    columns = (Column(r"p|baro|.*press(ure)?(pa)?", MAX_PRESSURE, PRESSURES),)

    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> Pressure:
        return Pressure(stamp_ns, float(row[0]))

    def row_of(self, pressure: Pressure) -> Sequence[float]:
        return [pressure.pascals]
