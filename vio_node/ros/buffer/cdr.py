"""The messages that go at the IMU's rate, as serialised bytes. Making a Python message costs more than sending it."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS
from vio_node.io import px4

# A message starts with its encoding, and each value is aligned to its own size from there on.
_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_START = len(_LITTLE_ENDIAN)
_STAMP = struct.Struct("<iI")
_POSE = struct.Struct("<7d")
_TWIST = struct.Struct("<6d")
_COVARIANCE_BYTES = 36 * 8
# By the second byte of the encoding: the stamp and the frame's length; and the two readings among the other values.
_IMU_LAYOUTS = {
    code: (struct.Struct(f"{order}iII"), struct.Struct(f"{order}104x3d72x3d")) for code, order in ((0, ">"), (1, "<"))
}


class ImuMessage(NamedTuple):
    """What we read of a sensor_msgs/Imu: `reading` is the turn rate, then the specific force."""

    stamp_ns: int
    frame: bytes
    reading: tuple[float, ...]


def read_imu(data: bytes, topic: str) -> ImuMessage:
    """Read a serialised sensor_msgs/Imu, or PX4's SensorCombined."""
    try:
        if len(data) <= px4.MAX_BYTES:
            stamp_ns, reading = px4.read_sensor_combined(data)
            return ImuMessage(stamp_ns, px4.IMU_FRAME.encode(), reading)
        header, readings = _IMU_LAYOUTS[data[1]]
        seconds, nanoseconds, length = header.unpack_from(data, _START)
        frame_at = _START + header.size
        reading = readings.unpack_from(data, _aligned(frame_at + length, 8))
    except (KeyError, IndexError, struct.error) as error:
        raise InputError(f"{topic}: a message is not a serialised sensor_msgs/Imu") from error
    return ImuMessage(seconds * SECOND_NS + nanoseconds, data[frame_at : frame_at + length - 1], reading)


class OdometryBytes:
    """A nav_msgs/Odometry between two frames, to be filled in again and again."""

    def __init__(self, parent: str, child: str) -> None:
        self._data = bytearray(_LITTLE_ENDIAN)
        self._stamp_at, self._pose_at = _append_link(self._data, parent, child)
        self._twist_at = len(self._data) + _COVARIANCE_BYTES
        self._data += bytes(2 * _COVARIANCE_BYTES + _TWIST.size)

    def set_covariances(self, of_pose: Array, of_twist: Array) -> None:
        """Each has 36 values."""
        for covariance, at in ((of_pose, self._pose_at + _POSE.size), (of_twist, self._twist_at + _TWIST.size)):
            self._data[at : at + _COVARIANCE_BYTES] = covariance.astype("<f8").tobytes()

    def filled(self, stamp_ns: int, pose: Sequence[float], twist: Sequence[float]) -> bytes:
        """The message with this position and quaternion (7,), and this twist (6,)."""
        _STAMP.pack_into(self._data, self._stamp_at, *divmod(stamp_ns, SECOND_NS))
        _POSE.pack_into(self._data, self._pose_at, *pose)
        _TWIST.pack_into(self._data, self._twist_at, *twist)
        return bytes(self._data)


class TransformBytes:
    """A tf2_msgs/TFMessage of some links, each a parent and a child, to be filled in again and again."""

    def __init__(self, links: Sequence[tuple[str, str]]) -> None:
        self._data = bytearray(_LITTLE_ENDIAN + struct.pack("<I", len(links)))
        self._places = [_append_link(self._data, parent, child) for parent, child in links]

    def filled(self, stamp_ns: int, poses: Sequence[Sequence[float]]) -> bytes:
        """The message with a position and a quaternion (7,) for each link."""
        for (stamp_at, pose_at), pose in zip(self._places, poses, strict=True):
            _STAMP.pack_into(self._data, stamp_at, *divmod(stamp_ns, SECOND_NS))
            _POSE.pack_into(self._data, pose_at, *pose)
        return bytes(self._data)


def _append_link(data: bytearray, parent: str, child: str) -> tuple[int, int]:
    """Append a header, a child frame and room for a pose. Returns where the stamp and the pose go."""
    stamp_at = _append(data, bytes(_STAMP.size), 4)
    for name in (parent, child):
        text = name.encode() + b"\0"
        _append(data, struct.pack("<I", len(text)) + text, 4)
    return stamp_at, _append(data, bytes(_POSE.size), 8)


def _append(data: bytearray, value: bytes, alignment: int) -> int:
    at = _aligned(len(data), alignment)
    data += bytes(at - len(data)) + value
    return at


def _aligned(at: int, alignment: int) -> int:
    return at + (_START - at) % alignment
