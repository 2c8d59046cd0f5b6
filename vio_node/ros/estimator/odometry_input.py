"""Odometry from elsewhere. It takes the tracker's place: each pose is announced, and waits for its IMU window."""

from __future__ import annotations

from dataclasses import replace

from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import OdometryPose
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.common.base import INTERNAL_DEPTH, VioNode
from vio_node.ros.common.subscriptions import SensorInput, silences
from vio_node.tracking.frames import FrameQueue


class OdometryInput:
    """The estimator's subscription to `topics.odometry`."""

    def __init__(self, node: VioNode) -> None:
        self._stamps = node.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH)
        self._last_ns = -1
        self._waiting: FrameQueue[OdometryPose] = FrameQueue(INTERNAL_DEPTH)
        self._input = SensorInput(node, (Odometry,), node.topics.odometry, self._on_odometry, INTERNAL_DEPTH)

    def findings(self) -> list[Finding]:
        """A finding if the topic is silent."""
        return silences([self._input])

    def take(self, window: ImuWindow, T_imu_body: Pose) -> OdometryPose | None:
        """The pose that this window answers, with the body's mounting as imu_buffer knows it."""
        pose = self._waiting.take(window)
        return None if pose is None else replace(pose, T_imu_body=T_imu_body)

    def _on_odometry(self, message: Odometry) -> None:
        stamp_ns = messages.stamp_of(message.header)
        if abs(stamp_ns - self._last_ns) < messages.MIN_ODOMETRY_PERIOD_NS:
            return
        if self._waiting.add(messages.odometry_pose_of(message, self._input.topic, Pose.identity())):
            self._last_ns = stamp_ns
            self._stamps.publish(message.header)
