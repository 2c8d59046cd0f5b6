"""What a tracker must know to align a depth with its image: tf, and both CameraInfo."""

from __future__ import annotations

from functools import partial

from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo

from vio_node.geometry.frames import FrameTree
from vio_node.io.alignment import DepthAlignment
from vio_node.ros.managed.links import Links
from vio_node.ros.managed.node import VioNode


class DepthGeometry:
    """Fills the tree and the alignment's `infos`, and stops listening to what it has."""

    def __init__(self, node: VioNode, tree: FrameTree, alignment: DepthAlignment) -> None:
        self._node = node
        self._infos = alignment.infos
        self._links = Links(node, tree)
        self._subscriptions = {
            topic: node.listen(CameraInfo, topic, partial(self._infos.__setitem__, topic), qos_profile_sensor_data)
            for topic in set(alignment.info_topics)
        }

    def follow(self) -> None:
        """Call it while images come."""
        self._links.seek([])
        for topic in self._subscriptions.keys() & self._infos.keys():
            self._node.destroy_subscription(self._subscriptions.pop(topic))
