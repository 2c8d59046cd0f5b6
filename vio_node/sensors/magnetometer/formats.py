"""The magnetometer's messages and log, and the check of its settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.messages import fill_vector, vector_of
from vio_node.io.sensor_formats import LogFormat, MessageFormat, Mounts
from vio_node.io.text.columns import axes
from vio_node.io.text.units import FIELDS
from vio_node.sensors.magnetometer.iron_file import read_iron
from vio_node.sensors.magnetometer.measurement import FieldSample
from vio_node.sensors.magnetometer.settings import FUSIONS
from vio_node.settings import Settings

MAX_FIELD = 1e9  # in whatever unit


class FieldMessages(MessageFormat):
    """MagneticField, in the IMU's axes."""

    written_type = "sensor_msgs/MagneticField"

    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> FieldSample:
        field = np.array(vector_of(message.magnetic_field))
        if not (abs(field) < MAX_FIELD).all():
            raise InputError(f"{self.topic}: a reading is not finite")
        return FieldSample(stamp_ns, field)

    def fill(self, message: Any, sample: FieldSample) -> None:
        fill_vector(message.magnetic_field, sample.field)


class FieldLog(LogFormat):
    """The field's three axes."""

    is_mounted = False
    titles = "x [T],y [T],z [T]"
    columns = axes(r"|b|m|mag|.*magneticfield", MAX_FIELD, FIELDS)

    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> FieldSample:
        return FieldSample(stamp_ns, row)

    def row_of(self, sample: FieldSample) -> Sequence[float]:
        return list(sample.field)


def validate(settings: Settings) -> None:
    """Raise InputError if the magnetometer's settings do not fit the estimator, or its calibration cannot be read."""
    fusion = settings.magnetometer.fusion
    if fusion not in FUSIONS:
        raise InputError(f"unknown magnetometer.fusion {fusion!r}; choose from {', '.join(FUSIONS)}")
    if fusion != "compass" and settings.estimator != "cloning":
        raise InputError(f"magnetometer.fusion {fusion} needs the estimator cloning")
    if settings.magnetometer.use and not settings.topics.inertial:
        raise InputError("without the IMU, no magnetometer can be used")
    read_iron(settings.magnetometer)
