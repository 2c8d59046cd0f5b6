"""Tells a working camera from a dead one by its images."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import MISSING, Frame

DARK_LEVEL = 16
LEFT, RIGHT = 0, 1
# A camera with less contrast than this, or a frozen one, is dead at once: its features can still move over.
MIN_CONTRAST = 0.2  # of the other camera's


def thinned(image: Array) -> Array:
    return image[::12, ::12].copy()


def ailment(now: Array, last: Array) -> str:
    """Of a thinned image: missing, dark, frozen or nothing."""
    if not now.size:
        return "missing"
    if np.count_nonzero(now > DARK_LEVEL) < 0.02 * now.size:
        return "dark"
    return "frozen" if np.array_equal(now, last) else ""


class Watch:
    def __init__(self) -> None:
        self._last = [MISSING, MISSING]

    def alone(self, frame: Frame) -> int | None:
        """The side that has to work without the other, if there is one."""
        last, now = self._last, [thinned(frame.left), thinned(frame.right)]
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
