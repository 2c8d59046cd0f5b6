"""Writes a recording as a ROS 2 bag."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.errors import require
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.bags.reading import CALIBRATION_FILE, GROUND_TRUTH_TOPIC
from vio_node.io.calibration import kalibr
from vio_node.io.files import new_folder
from vio_node.io.recording import Event
from vio_node.io.trajectories import Trajectory
from vio_node.settings import DEFAULT_TOPICS


class MessageMaker:
    """Standard messages as rosbags objects."""

    def __init__(self, store: str = "ROS2_HUMBLE") -> None:
        typesys = require("rosbags.typesys", "writing a bag")
        self.types = typesys.get_typestore(typesys.Stores[store])
        self._ros1 = store.startswith("ROS1")

    def make(self, kind: str, *values: Any) -> Any:
        return self.types.types[kind.replace("/", "/msg/")](*values)

    def header(self, stamp_ns: int, frame: str) -> Any:
        stamp = self.make("builtin_interfaces/Time", *divmod(stamp_ns, SECOND_NS))
        return self.make("std_msgs/Header", *[0] * self._ros1, stamp, frame)

    def image(self, stamp_ns: int, frame: str, image: Array) -> Any:
        height, width = image.shape
        return self.make(
            "sensor_msgs/Image", self.header(stamp_ns, frame), height, width, "mono8", 0, width, image.ravel()
        )

    def imu(self, stamp_ns: int, reading: Array) -> Any:
        gyro, accel = (self.make("geometry_msgs/Vector3", *part) for part in reading.reshape(2, 3))
        absent, unknown = -np.eye(1, 9)[0], np.zeros(9)
        level = self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
        return self.make("sensor_msgs/Imu", self.header(stamp_ns, "imu"), level, absent, gyro, unknown, accel, unknown)

    def field(self, stamp_ns: int, reading: Array) -> Any:
        vector = self.make("geometry_msgs/Vector3", *reading)
        return self.make("sensor_msgs/MagneticField", self.header(stamp_ns, "imu"), vector, np.zeros(9))

    def pose(self, stamp_ns: int, position: Array, quaternion: Array) -> Any:
        parts = self.make("geometry_msgs/Point", *position), self.make("geometry_msgs/Quaternion", *quaternion)
        return self.make(
            "geometry_msgs/PoseStamped", self.header(stamp_ns, "world"), self.make("geometry_msgs/Pose", *parts)
        )

    def of_event(self, event: Event) -> list[tuple[str, int, Any]]:
        """Topic, stamp and message."""
        if isinstance(event, ImuSamples):
            kinds = (DEFAULT_TOPICS.mag, event.magnetic, self.field), (DEFAULT_TOPICS.imu, event, self.imu)
            return [
                (f"/{topic}", stamp, make(stamp, reading))
                for topic, samples, make in kinds
                if samples
                for stamp, reading in zip(samples.stamps_ns.tolist(), samples.readings, strict=True)
            ]
        sides = (DEFAULT_TOPICS.left, "cam0", event.left), (DEFAULT_TOPICS.right, "cam1", event.right)
        return [
            (f"/{topic}", event.stamp_ns, self.image(event.stamp_ns, frame, image)) for topic, frame, image in sides
        ]


def write_bag(path: Path, events: Iterable[Event], rig: Rig, truth: Trajectory | None, storage: str = "mcap") -> None:
    """`storage` is mcap or sqlite3. The calibration goes into the bag's folder, where reading looks for it."""
    rosbag2, maker = require("rosbags.rosbag2", "writing a bag"), MessageMaker()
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
