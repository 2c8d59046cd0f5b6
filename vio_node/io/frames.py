"""Frames from one camera's image messages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.io.alignment import DepthAlignment
from vio_node.io.depth import depth_of
from vio_node.io.images import UnknownEncodingError, from_message
from vio_node.io.messages import stamp_of
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import MISSING, Frame


class FrameMaker:
    """For the camera of this `number`. Only a depth camera needs the `tree`."""

    def __init__(
        self,
        topics: TopicSettings,
        number: int,
        tree: FrameTree,
        to_grey: Callable[[Any, str], Array] = from_message,
    ) -> None:
        self.alignment = DepthAlignment(topics, tree)
        self._topics = topics
        self._number = number
        self._to_grey = to_grey

    def frame_of(self, left: Any, right: Any) -> Frame:
        """A frame from two image messages, or an image and its depth. One message given twice holds both views.

        None stands for a camera that is absent or dead.
        """
        topics = self._topics
        if left is None:
            return Frame(stamp_of(right.header), MISSING, self._to_grey(right, topics.right), camera=self._number)
        image = self._to_grey(left, topics.left)
        side_by_side = left is right
        width = image.shape[1] // 2 if side_by_side else image.shape[1]
        if right is None or topics.mono:
            other = MISSING
        elif topics.depth:
            depth = depth_of(right, topics.depth, topics.depth_unit_m)
            other = self.alignment.aligned(depth, right.header.frame_id, image.shape, left.header.frame_id)
        elif side_by_side:
            other = np.ascontiguousarray(image[:, width:])
        else:
            other = self._to_grey(right, topics.right)
        lag_ns = stamp_of(right.header) - stamp_of(left.header) if other.size else 0

        def colour() -> Array | None:
            try:
                return from_message(left, topics.left, colour=True)[:, :width]
            except UnknownEncodingError:
                return None

        return Frame(stamp_of(left.header), np.ascontiguousarray(image[:, :width]), other, colour, self._number, lag_ns)
