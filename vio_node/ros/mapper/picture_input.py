"""Collects one camera's keyframe pictures for the mapper, until their keyframes have come."""

from __future__ import annotations

from sensor_msgs.msg import Image

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.io import depth, images
from vio_node.io.messages import stamp_of
from vio_node.mapping.camera import MapCamera
from vio_node.ros import graph
from vio_node.ros.common.qos import KEYFRAMES
from vio_node.ros.managed.node import VioNode
from vio_node.tracking.frames import MISSING, Pictures

MAX_PICTURES = 40


class PictureInput:
    """The left pictures and the right ones, or the depths, come on two topics and in order."""

    def __init__(self, node: VioNode, camera: int, eye: MapCamera) -> None:
        self._node = node
        self._camera = eye
        self._left_topic = graph.of_camera(graph.KEYFRAME_IMAGE, camera)
        self._right_topic = graph.of_camera(graph.KEYFRAME_RIGHT, camera)
        self._lefts: dict[int, Array] = {}
        self._rights: dict[int, Array] = {}
        node.listen(Image, self._left_topic, self._on_left, KEYFRAMES)
        node.listen(Image, self._right_topic, self._on_right, KEYFRAMES)

    def awaits(self, stamp_ns: int) -> bool:
        """Whether a picture of this stamp may still come. A later one means that it is lost."""
        if max(self._lefts, default=-1) < stamp_ns:
            return True
        has_rights = self._node.count_publishers(self._node.resolve_topic_name(self._right_topic)) > 0
        return has_rights and max(self._rights, default=-1) < stamp_ns

    def take(self, stamp_ns: int) -> Pictures | None:
        """The pictures of this stamp, or None if the left one is lost."""
        left = self._lefts.pop(stamp_ns, None)
        right = self._rights.pop(stamp_ns, MISSING)
        return None if left is None else Pictures(left, right)

    def _on_left(self, message: Image) -> None:
        picture = images.from_message(message, self._left_topic, colour=True)
        if difference := self._camera.views.left.camera.size_mismatch(picture.shape):
            raise InputError(f"{self._left_topic}: the picture {difference} at the size in which it is tracked")
        _keep(self._lefts, stamp_of(message.header), picture)

    def _on_right(self, message: Image) -> None:
        read = depth.depth_of if self._camera.rig.has_depth else images.from_message
        picture = read(message, self._right_topic) if message.width else MISSING
        _keep(self._rights, stamp_of(message.header), picture)


def _keep(pictures: dict[int, Array], stamp_ns: int, picture: Array) -> None:
    """Add a picture. The oldest go, and after a jump back in time all that seem later."""
    for number, stamp in enumerate(reversed(list(pictures))):
        if stamp >= stamp_ns or number >= MAX_PICTURES:
            del pictures[stamp]
    pictures[stamp_ns] = picture
