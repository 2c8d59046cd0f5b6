"""The robot's fixed links, from /tf_static and from /tf. That topic is busy, so it is heard only for a while."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from tf2_msgs.msg import TFMessage

from vio_node.geometry.frames import FrameTree
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.common.qos import LATCHED
from vio_node.ros.managed.node import VioNode

LISTENING_S = 3.0


class Links:
    """Fills a tree. `changed` is called after each message."""

    def __init__(self, node: VioNode, tree: FrameTree, changed: Callable[[], None] = lambda: None) -> None:
        self._node = node
        self._tree = tree
        self._changed = changed
        self._sensors: list[str] = []
        self._until_s: float | None = None
        self._subscription: Any = None
        self._warned = 0
        node.listen(TFMessage, graph.TF_STATIC, self._on_static, LATCHED)

    def seek(self, sensors: list[str], needed: bool = False) -> None:
        """Name the sensors' frames. /tf is heard for a few seconds from the first call, and while it is `needed`."""
        self._sensors = sensors
        if self._until_s is None:
            self._subscription = self._node.listen(TFMessage, graph.TF, self._on_repeated, 20)
        if self._until_s is None or needed:
            self._until_s = time.monotonic() + LISTENING_S
        elif self._subscription is not None and time.monotonic() > self._until_s:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _on_static(self, message: TFMessage) -> None:
        messages.add_transforms(self._tree, message, graph.TF_STATIC)
        self._tell()

    def _on_repeated(self, message: TFMessage) -> None:
        output = self._node.settings.output
        ours = output.odom_frame, output.map_frame
        if not any(link.header.frame_id in ours for link in message.transforms):
            messages.add_repeated_links(self._tree, message, graph.TF, self._sensors)
            self._tell()

    def _tell(self) -> None:
        for cause in list(self._tree.passed_over.values())[self._warned :]:
            self._node.get_logger().warning(cause)
        self._warned = len(self._tree.passed_over)
        self._changed()
