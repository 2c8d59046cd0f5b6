"""Odometry from elsewhere. It takes the tracker's place: each pose is announced, and waits for its IMU window."""

from __future__ import annotations

from dataclasses import replace

from std_msgs.msg import Header

from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import OdometryPose
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.common.qos import INTERNAL_DEPTH
from vio_node.ros.managed.node import VioNode
from vio_node.tracking.frames import FrameQueue


class OdometryFrames:
    """The poses that wait for their windows."""

    def __init__(self, node: VioNode) -> None:
        self._stamps = node.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH)
        self._waiting: FrameQueue[OdometryPose] = FrameQueue(INTERNAL_DEPTH)

    def add(self, pose: OdometryPose) -> None:
        """Ask imu_buffer for a pose's window."""
        if self._waiting.add(pose):
            self._stamps.publish(convert.header(pose.stamp_ns, "odometry"))

    def take(self, window: ImuWindow, T_imu_body: Pose) -> OdometryPose | None:
        """The pose that this window answers, with the body's mounting as imu_buffer knows it."""
        pose = self._waiting.take(window)
        return None if pose is None else replace(pose, T_imu_body=T_imu_body)
