"""Odometry from elsewhere. It takes the tracker's place: each pose is announced, and waits for its IMU window."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.pose import Pose
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.base import INTERNAL_DEPTH, VioNode
from vio_node.ros.sensors import SensorInput
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import Outside


class OutsideInput:
    def __init__(self, node: VioNode) -> None:
        self._stamps, self._last_ns = node.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH), -1
        self._waiting: deque[tuple[int, Outside]] = deque(maxlen=INTERNAL_DEPTH)
        self._input = SensorInput(node, (Odometry,), node.topics.odometry, self._on_odometry, INTERNAL_DEPTH)

    def findings(self) -> list[Finding]:
        return self._input.findings()

    def take(self, stamp_ns: int, T_imu_body: Pose) -> list[StereoFeatures]:
        found = [outside for stamp, outside in self._waiting if stamp == stamp_ns]
        return [StereoFeatures.empty(stamp_ns, replace(outside, T_imu_body=T_imu_body)) for outside in found[-1:]]

    def _on_odometry(self, message: Odometry) -> None:
        stamp_ns = messages.stamp_of(message.header)
        if abs(stamp_ns - self._last_ns) >= messages.MIN_ODOMETRY_PERIOD_NS:
            self._waiting.append((stamp_ns, messages.outside_of(message, self._input.topic, Pose.identity())))
            self._last_ns = stamp_ns
            self._stamps.publish(message.header)
