"""PX4's SensorCombined as an IMU's message. It is read from its bytes, so a bag needs no definition of it."""

from __future__ import annotations

import struct
from types import SimpleNamespace
from typing import Any

from vio_node.inertial.samples import SECOND_NS

SENSOR_COMBINED = "SensorCombined"
# Forward, right, down, as the message has them.
IMU_FRAME = "fmu_frd"
# After the encoding: the stamp in µs, the mean turn rate and its interval in µs, and the mean specific force.
_LAYOUT = struct.Struct("<4xQ3fI4x3f")
MAX_BYTES = 64  # an Imu has several times as many


def read_sensor_combined(data: bytes) -> tuple[int, tuple[float, ...]]:
    """The stamp and the reading (6,) in a serialised message, or struct.error."""
    stamp_us, x, y, z, interval_us, *force = _LAYOUT.unpack_from(data)
    # A mean belongs to the middle of its interval, whose end the stamp is.
    return 1000 * stamp_us - 500 * interval_us, (x, y, z, *force)


def as_imu_message(data: bytes) -> Any:
    """An object with the fields that we read of a sensor_msgs/Imu."""
    stamp_ns, reading = read_sensor_combined(data)
    seconds, nanoseconds = divmod(stamp_ns, SECOND_NS)
    rate, force = (SimpleNamespace(x=x, y=y, z=z) for x, y, z in (reading[:3], reading[3:]))
    header = SimpleNamespace(stamp=SimpleNamespace(sec=seconds, nanosec=nanoseconds), frame_id=IMU_FRAME)
    return SimpleNamespace(header=header, angular_velocity=rate, linear_acceleration=force)
