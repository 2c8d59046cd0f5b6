"""Writes a recording as a ROS 2 bag."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vio_node.errors import require
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.bags.reading import CALIBRATION_FILE, GROUND_TRUTH_TOPIC
from vio_node.io.calibration import kalibr
from vio_node.io.files import new_folder
from vio_node.io.messages import fill_vector
from vio_node.io.recording import Event
from vio_node.io.text.trajectories import Trajectory
from vio_node.sensors import SENSORS_BY_NAME
from vio_node.settings import DEFAULT_TOPICS
from vio_node.tracking.frames import Frame


class BagEntry(NamedTuple):
    """A message, and where and when it is recorded."""

    topic: str
    stamp_ns: int
    message: Any


class MessageMaker:
    """Standard messages as rosbags objects."""

    def __init__(self, store: str = "ROS2_HUMBLE") -> None:
        typesys = require("rosbags.typesys", "writing a bag")
        self.types = typesys.get_typestore(typesys.Stores[store])
        self._ros1 = store.startswith("ROS1")

    def make(self, kind: str, *values: Any, **named: Any) -> Any:
        """A message of a type such as `std_msgs/Header`, from its fields."""
        return self.types.types[kind.replace("/", "/msg/")](*values, **named)

    def header(self, stamp_ns: int, frame: str) -> Any:
        """A std_msgs/Header."""
        stamp = self.make("builtin_interfaces/Time", *divmod(stamp_ns, SECOND_NS))
        if self._ros1:
            return self.make("std_msgs/Header", 0, stamp, frame)  # it starts with a sequence number
        return self.make("std_msgs/Header", stamp, frame)

    def image(self, stamp_ns: int, frame: str, image: Array) -> Any:
        """A sensor_msgs/Image of an 8-bit grey image."""
        height, width = image.shape
        return self.make(
            "sensor_msgs/Image",
            header=self.header(stamp_ns, frame),
            height=height,
            width=width,
            encoding="mono8",
            is_bigendian=0,
            step=width,
            data=image.ravel(),
        )

    def blank(self, kind: str) -> Any:
        """A message of a type with every field at zero, as rclpy would make it."""
        _, fields = self.types.fielddefs[kind if "/msg/" in kind else kind.replace("/", "/msg/")]
        return self.make(kind.replace("/msg/", "/"), **{name: self._zero(*shape) for name, shape in fields})

    def _zero(self, node: Any, details: Any) -> Any:
        if node.name == "NAME":
            return self.blank(details)
        if node.name == "BASE":
            return "" if details[0] == "string" else 0
        return np.zeros(details[1])

    def imu(self, stamp_ns: int, reading: Array) -> Any:
        """A sensor_msgs/Imu of a reading (6,), without an orientation."""
        message = self.blank("sensor_msgs/Imu")
        message.header = self.header(stamp_ns, "imu")
        message.orientation.w = 1.0
        message.orientation_covariance[0] = -1.0
        fill_vector(message.angular_velocity, reading[:3])
        fill_vector(message.linear_acceleration, reading[3:])
        return message

    def pose(self, stamp_ns: int, position: Array, quaternion: Array) -> Any:
        """A geometry_msgs/PoseStamped in the frame `world`."""
        parts = self.make("geometry_msgs/Point", *position), self.make("geometry_msgs/Quaternion", *quaternion)
        return self.make(
            "geometry_msgs/PoseStamped", self.header(stamp_ns, "world"), self.make("geometry_msgs/Pose", *parts)
        )

    def of_event(self, event: Event) -> list[BagEntry]:
        """An event's messages on the default topics."""
        if isinstance(event, Measurement):
            sensor = SENSORS_BY_NAME[event.sensor]
            messages = sensor.load(sensor.messages)(f"/{sensor.default_topic}")
            message = self.blank(messages.written_type)
            message.header = self.header(event.stamp_ns, messages.frame)
            messages.fill(message, event)
            return [BagEntry(messages.topic, event.stamp_ns, message)]
        if isinstance(event, Frame):
            stamp_ns = event.stamp_ns
            return [
                BagEntry(f"/{DEFAULT_TOPICS.left}", stamp_ns, self.image(stamp_ns, "cam0", event.left)),
                BagEntry(f"/{DEFAULT_TOPICS.right}", stamp_ns, self.image(stamp_ns, "cam1", event.right)),
            ]
        return [BagEntry(f"/{DEFAULT_TOPICS.imu}", stamp, self.imu(stamp, reading)) for stamp, reading in event.rows()]


def write_bag(path: Path, events: Iterable[Event], rig: Rig, truth: Trajectory | None, storage: str = "mcap") -> None:
    """Write a stereo recording as a new bag, in mcap or sqlite3 `storage`.

    The calibration goes into the bag's folder, where reading looks for it.
    """
    rosbag2 = require("rosbags.rosbag2", "writing a bag")
    maker = MessageMaker()
    connections: dict[str, Any] = {}
    with new_folder(path) as staging:
        with rosbag2.Writer(staging, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]) as writer:

            def write(topic: str, stamp_ns: int, message: Any) -> None:
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=maker.types)
                writer.write(connections[topic], stamp_ns, maker.types.serialize_cdr(message, message.__msgtype__))

            if truth is not None:
                quaternions = rotations.to_quaternion(truth.attitudes)
                for row in zip(truth.stamps_ns.tolist(), truth.positions, quaternions, strict=True):
                    write(GROUND_TRUTH_TOPIC, row[0], maker.pose(*row))
            for event in events:
                for item in maker.of_event(event):
                    write(*item)
        (staging / CALIBRATION_FILE).write_text(kalibr.dumps(rig))
