"""Subscriptions to drivers, which may be reliable or best effort."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from vio_node.ros.base import VioNode


class SensorInput:
    """Reliable, so that nothing is lost, until a best-effort publisher shows up, which that would not match."""

    def __init__(self, node: VioNode, kind: Any, topic: str, callback: Callable[[Any], None], depth: int) -> None:
        self._node, self._kind, self._callback, self._depth = node, kind, callback, depth
        self.topic = node.resolve_topic_name(topic)
        self._reliability = ReliabilityPolicy.RELIABLE
        self._subscription: Any = None
        self._match()
        node.every(0.2, self._match)

    def _match(self) -> None:
        reliability = self._reliability
        for publisher in self._node.get_publishers_info_by_topic(self.topic):
            if publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
                reliability = ReliabilityPolicy.BEST_EFFORT
        if self._subscription is not None:
            if reliability == self._reliability:
                return
            self._node.destroy_subscription(self._subscription)
        self._reliability = reliability
        qos = QoSProfile(depth=self._depth, reliability=reliability)
        self._subscription = self._node.listen(self._kind, self.topic, self._callback, qos)
