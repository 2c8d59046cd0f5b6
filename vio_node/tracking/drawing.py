"""The tracker's debug image."""

from __future__ import annotations

import cv2

from vio_node.geometry.arrays import Array
from vio_node.tracking.tracks import Tracks

_STEREO = (80, 220, 80)
_LEFT_ONLY = (0, 160, 255)


def draw(image: Array, tracks: Tracks) -> Array:
    """The tracks on a BGR image: green with a stereo match, orange without. A tail shows motion beyond rotation."""
    canvas = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    heads = tracks.pixels.round().astype(int).tolist()
    tails = (tracks.pixels - 0.1 * tracks.flow).round().astype(int).tolist()
    for head, tail, stereo in zip(heads, tails, tracks.has_stereo, strict=True):
        colour = _STEREO if stereo else _LEFT_ONLY
        cv2.circle(canvas, tuple(head), 4, colour, 1, cv2.LINE_AA)
        cv2.line(canvas, tuple(head), tuple(tail), colour, 1, cv2.LINE_AA)
    return canvas
