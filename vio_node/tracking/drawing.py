"""The tracker's debug image."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.tracking.tracks import Tracks

_STEREO, _LEFT_ONLY = (80, 220, 80), (0, 160, 255)


def draw(image: Array, tracks: Tracks) -> Array:
    """BGR: green with a stereo match, orange without. A tail shows the motion that is not rotation."""
    canvas = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    heads, tails = (
        points.round().astype(int).tolist() for points in (tracks.pixels, tracks.pixels - 0.1 * tracks.flow)
    )
    for head, tail, stereo in zip(heads, tails, np.isfinite(tracks.parallax[:, 0]), strict=True):
        colour = _STEREO if stereo else _LEFT_ONLY
        cv2.circle(canvas, tuple(head), 4, colour, 1, cv2.LINE_AA)
        cv2.line(canvas, tuple(head), tuple(tail), colour, 1, cv2.LINE_AA)
    return canvas
