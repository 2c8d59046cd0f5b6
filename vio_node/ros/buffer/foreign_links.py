"""What other nodes publish on /tf: a second parent for one of our frames, or the odometry that a localiser needs."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.frames import FrameTree
from vio_node.ros import graph
from vio_node.ros.buffer.odometry_publisher import OdometryPublisher
from vio_node.ros.managed.node import VioNode

LOOKING_PERIOD_S = 0.5
# A rival that has been silent for this long is gone.
RIVAL_SILENCE_S = 3.0
TF_DEPTH = 200


class ForeignLinks:
    """Listens only while another node publishes /tf. `on_odometry` gets each link that hangs from `odom`."""

    def __init__(
        self, node: VioNode, ours: OdometryPublisher, tree: FrameTree, on_odometry: Callable[[TransformStamped], None]
    ) -> None:
        self._node = node
        self._ours = ours
        self._tree = tree
        self._on_odometry = on_odometry
        self._subscription: Any = None
        self._others: list[str] = []
        self._rival: tuple[str, float] | None = None  # its link, and when that was last heard
        node.every(LOOKING_PERIOD_S, self._look)
        node.when_deafened(self._close)

    def findings(self) -> list[Finding]:
        """A frame of ours that has a second parent."""
        output = self._node.settings.output
        if self._rival is not None and self._node.looked_at - self._rival[1] < RIVAL_SILENCE_S:
            evidence = f"{self._rival[0]} also comes on /tf from {' or '.join(self._others) or 'another node'}."
            fix = (
                "a frame has one parent: set enable_odom_tf false in diff_drive_controller, or the like in that node; "
                "or leave odom to it with output.localiser, or map to it with output.publish_map_tf false"
            )
            return [Finding("tf-conflict", evidence, fix)]
        for frame in self._ours.owned_frames():
            if self._tree.parent_of(frame) in (output.odom_frame, output.map_frame):
                evidence = f"{self._tree.parent_of(frame)} → {frame} also comes on /tf_static."
                return [Finding("tf-conflict", evidence, "a frame has one parent: take that static link out")]
        return []

    def _look(self) -> None:
        node = self._node
        publishers = node.get_publishers_info_by_topic(node.resolve_topic_name(graph.TF))
        names = {f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in publishers}
        ours = {node.get_fully_qualified_name(), f"{node.get_namespace().rstrip('/')}/{graph.ESTIMATOR}"}
        self._others = sorted(names - ours)
        if not self._others:
            self._close()
        elif self._subscription is None and node.hears_sensors:
            self._subscription = node.listen(TFMessage, graph.TF, self._on_tf, TF_DEPTH, raw=True)

    def _close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _on_tf(self, data: bytes) -> None:
        output = self._node.settings.output
        # Joints come all the time, and making a message costs far more than these searches.
        names = output.odom_frame, output.map_frame
        if data in reversed(self._ours.sent_tf) or not any(name.encode() in data for name in names):
            return
        owned = self._ours.owned_frames()
        for link in deserialize_message(data, TFMessage).transforms:
            parent = link.header.frame_id.lstrip("/")
            child = link.child_frame_id.lstrip("/")
            if child in owned:
                self._rival = f"{parent} → {child}", time.monotonic()
            elif parent == output.odom_frame:
                self._on_odometry(link)
