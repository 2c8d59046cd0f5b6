"""Tells a working camera from a dead one by its images."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import MISSING, Frame

DARK_LEVEL = 16
LEFT = 0
RIGHT = 1
# A camera with less contrast than this, or a frozen one, is dead at once: its features can still move over.
MIN_CONTRAST = 0.2  # of the other camera's


def thinned(image: Array) -> Array:
    """A sparse sample of an image's pixels, which is enough to judge it by."""
    return image[::12, ::12].copy()


def ailment(now: Array, last: Array) -> str:
    """What is wrong with a thinned image, given the one before it: "missing", "dark", "frozen" or ""."""
    if not now.size:
        return "missing"
    if np.count_nonzero(now > DARK_LEVEL) < 0.02 * now.size:
        return "dark"
    return "frozen" if np.array_equal(now, last) else ""


class CameraHealth:
    """Compares the two cameras' images with each other and with their last ones."""

    def __init__(self) -> None:
        self._last = [MISSING, MISSING]

    def lone_survivor(self, frame: Frame) -> int | None:
        """LEFT or RIGHT if that camera has to work without the other, and None if both work."""
        last = self._last
        now = [thinned(frame.left), thinned(frame.right)]
        self._last = now
        if not (now[LEFT].size and now[RIGHT].size):
            return LEFT if now[LEFT].size else RIGHT
        contrast = [int(image.max()) - int(image.min()) for image in now]
        frozen = [np.array_equal(*pair) for pair in zip(now, last, strict=True)]
        for side, other in ((LEFT, RIGHT), (RIGHT, LEFT)):
            dead = contrast[side] < MIN_CONTRAST * contrast[other] or (frozen[side] and not frozen[other])
            if dead and contrast[other] > DARK_LEVEL:
                return other
        return None
