"""A driver's fixed links that come on /tf, as a ZED's do. That topic is busy, so it is heard only for a while."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from tf2_msgs.msg import TFMessage

from vio_node.geometry.frames import FrameTree
from vio_node.io import messages
from vio_node.ros import graph
from vio_node.ros.managed.node import VioNode

LISTENING_S = 3.0


class MovingLinks:
    """Adds the sensors' own links to a tree. `changed` is called after each message."""

    def __init__(self, node: VioNode, tree: FrameTree, changed: Callable[[], None]) -> None:
        self._node = node
        self._tree = tree
        self._changed = changed
        self._sensors: list[str] = []
        self._until_s: float | None = None
        self._subscription: Any = node.listen(TFMessage, graph.TF, self._on_links, 20)

    def seek(self, sensors: list[str], needed: bool) -> None:
        """Name the sensors' frames. It listens for a few seconds from the first call, and while it is `needed`."""
        self._sensors = sensors
        if self._until_s is None or needed:
            self._until_s = time.monotonic() + LISTENING_S
        elif self._subscription is not None and time.monotonic() > self._until_s:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _on_links(self, message: TFMessage) -> None:
        output = self._node.settings.output
        ours = output.odom_frame, output.map_frame
        if self._sensors and not any(link.header.frame_id in ours for link in message.transforms):
            messages.add_sensor_links(self._tree, message, graph.TF, self._sensors)
            self._changed()
