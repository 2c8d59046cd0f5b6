"""Gives a feature that was lost its id back, when a new corner looks as it did at a keyframe.

Patches are cut with gravity pointing down, so they do not depend on how the rig is rolled. The estimator still checks
each recovered feature against its prediction, since scenes repeat themselves.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, apply, inverse_2x2, squared_norm
from vio_node.tracking.patches.alignment import Pyramid
from vio_node.tracking.patches.in_numpy import AREA
from vio_node.tracking.tracks import Tracks

MEMORY = 1000  # features
UP_TIME_S = 2.0
# A new corner is a lost feature if their coarse patches are this alike, and their fine ones then fit this well.
MIN_LIKENESS = 0.7
MIN_RECOVERY_CORRELATION = 0.95
MAX_RECOVERY_SHIFT_PX = 4.0
RECOVERY_STIFFNESS = 0.05
_KNOWN = np.dtype([("id", "i8"), ("descriptor", "f4", AREA), ("patch", "f4", AREA)])


class Recovery:
    """Remembers the patches of the last keyframes' features."""

    def __init__(self) -> None:
        self._known = np.zeros(0, _KNOWN)
        self._up = np.zeros(3)

    def sense(self, R_new_old: Array, force: Array, elapsed_s: float) -> None:
        """Follow the direction of gravity in the rectified camera: the mean force, carried along by the gyro."""
        self._up = R_new_old @ self._up + (force - R_new_old @ self._up) * min(elapsed_s / UP_TIME_S, 1.0)

    def remember(self, tracks: Tracks, image: Pyramid) -> None:
        """Keep a keyframe's patches, in place of older ones of the same features."""
        rows = np.zeros(len(tracks), _KNOWN)
        shapes = self._shapes(tracks.points, tracks.jacobians)
        rows["id"] = tracks.ids
        rows["patch"] = image.cut(tracks.pixels, shapes)
        rows["descriptor"] = _normalised(image.cut(tracks.pixels, shapes, 1))
        self._known = np.concatenate([self._known[~np.isin(self._known["id"], tracks.ids)], rows])[-MEMORY:]

    def recognise(self, new: Tracks, followed_ids: Array, image: Pyramid) -> tuple[Array, Array]:
        """Ids and pixels for new corners. One that is recognised moves onto the very point that was lost."""
        ids = new.ids.copy()
        pixels = new.pixels.copy()
        lost = ~np.isin(self._known["id"], followed_ids)
        if not (len(new) and lost.any()):
            return ids, pixels
        shapes = self._shapes(new.points, new.jacobians)
        likeness = np.where(lost, _normalised(image.cut(pixels, shapes, 1)) @ self._known["descriptor"].T, 0.0)
        best = likeness.argmax(axis=1)
        mutual = likeness.argmax(axis=0)[best] == np.arange(len(new))
        rows = np.flatnonzero(mutual & (likeness.max(axis=1) > MIN_LIKENESS))
        if len(rows):
            known = self._known[best[rows]]
            fit = image.refine(np.ascontiguousarray(known["patch"]), pixels[rows], shapes[rows], RECOVERY_STIFFNESS)
            same = fit.correlation > MIN_RECOVERY_CORRELATION
            same &= squared_norm(fit.pixels - pixels[rows]) < MAX_RECOVERY_SHIFT_PX**2
            same &= image.contains(fit.pixels)
            ids[rows[same]] = known["id"][same]
            pixels[rows[same]] = fit.pixels[same]
        return ids, pixels

    def _shapes(self, points: Array, jacobians: Array) -> Array:
        """The rotations (n, 2, 2) that cut each patch with gravity pointing down."""
        down = apply(inverse_2x2(jacobians), points * self._up[2] - self._up[:2]) + (0.0, 1e-9)
        x, y = (down / np.sqrt(squared_norm(down))[:, None]).T
        return np.array([[y, x], [-x, y]]).transpose(2, 0, 1)


def _normalised(patches: Array) -> Array:
    centred = patches - patches.mean(axis=1, keepdims=True)
    return centred / np.sqrt(squared_norm(centred) + 1e-3)[:, None]
