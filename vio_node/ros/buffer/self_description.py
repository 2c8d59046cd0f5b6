"""Puts a calibration together from CameraInfo and /tf_static, for the nodes that were given no file."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import String

from vio_node.diagnosis.finding import Finding
from vio_node.errors import InputError
from vio_node.geometry.frames import FrameTree
from vio_node.io.calibration import camera_info, kalibr
from vio_node.io.calibration.parts import Part, as_further_camera, assemble
from vio_node.ros import graph
from vio_node.ros.common.qos import LATCHED
from vio_node.ros.managed.node import VioNode
from vio_node.settings import TopicSettings

PATIENCE_S = 4.0


class SelfDescription:
    """Publishes the calibration for the other nodes: the given one at once, or one made from the driver's topics."""

    def __init__(self, node: VioNode, tree: FrameTree) -> None:
        self._node = node
        self._tree = tree
        self._publisher = node.create_publisher(String, graph.CALIBRATION, LATCHED)
        self._topics = [topic for camera in node.topics.per_camera() for topic in camera.info_topics()]
        self._infos: dict[str, CameraInfo] = {}
        self._started_at = time.monotonic()
        self._missing = ""
        self._subscriptions: list[Any] = []
        self._latched: set[str] = set()
        if node.given_rig is not None:
            self._publisher.publish(String(data=kalibr.dumps(node.given_rig)))
            return
        for topic in self._topics:
            self._listen(topic, qos_profile_sensor_data)

    @property
    def is_waiting(self) -> bool:
        """Whether parts of the calibration are still to come."""
        return bool(self._subscriptions)

    def camera_frames(self) -> list[str]:
        """The frames that the CameraInfo so far has named."""
        return [info.header.frame_id for info in self._infos.values()]

    def attempt(self, imu_frame: str) -> None:
        """Publish the calibration if all its parts have come by now. Does nothing once that has worked."""
        if not self._subscriptions:
            return
        # Most drivers stream CameraInfo, but some latch it once.
        for topic in set(self._topics) - self._latched:
            publishers = self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic))
            if any(publisher.qos_profile.durability == LATCHED.durability for publisher in publishers):
                self._latched.add(topic)
                self._listen(topic, LATCHED)
        try:
            if silent := [topic for topic in self._topics if topic not in self._infos]:
                raise InputError(f"no CameraInfo has come on {' and '.join(silent)}")
            first, *others = self._node.topics.per_camera()
            parts = self._parts_of(first, imu_frame)
            for number, camera in enumerate(others, 1):
                parts.append(
                    as_further_camera(assemble(self._parts_of(camera, imu_frame), camera), number, camera.left)
                )
            rig = assemble(parts, self._node.topics)
        except InputError as error:
            self._missing = str(error)
            return
        self._publisher.publish(String(data=kalibr.dumps(rig)))
        self._node.get_logger().info(
            f"calibration taken from CameraInfo and /tf_static: baseline {rig.baseline_m:.4f} m"
        )
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())

    def findings(self) -> list[Finding]:
        """What is still missing, once the drivers have had their time."""
        if not self._subscriptions or time.monotonic() - self._started_at < PATIENCE_S:
            return []
        fix = "give a calibration file, or have the driver publish CameraInfo and its static transforms"
        return [Finding("no-calibration", f"No calibration file is given, and {self._missing}.", fix)]

    def _parts_of(self, camera: TopicSettings, imu_frame: str) -> list[Part]:
        rectified = camera.is_rectified()
        infos = [camera_info.from_message(self._infos[topic], topic, rectified) for topic in camera.info_topics()]
        parts = [camera_info.join(infos, self._tree)]
        if camera.inertial:
            parts.append(camera_info.place(infos[0], self._tree, imu_frame))
        return parts

    def _listen(self, topic: str, qos: Any) -> None:
        self._subscriptions.append(self._node.listen(CameraInfo, topic, partial(self._infos.__setitem__, topic), qos))
