"""Gives a feature that was lost its id back, when a new corner looks as it did at a keyframe.

Patches are cut with gravity pointing down, so they do not depend on how the rig is rolled. The estimator still checks
each recovered feature against its prediction, since scenes repeat themselves.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, apply, inverse_2x2, squared_norm
from vio_node.tracking.patches import Pyramid
from vio_node.tracking.patches_numpy import AREA
from vio_node.tracking.tracks import Tracks

MEMORY = 1000  # features
UP_TIME_S = 2.0
MIN_LIKENESS, MIN_CORRELATION, MAX_SHIFT_PX, STIFFNESS = 0.7, 0.95, 4.0, 0.05
_KNOWN = np.dtype([("id", "i8"), ("descriptor", "f4", AREA), ("patch", "f4", AREA)])


class Recovery:
    def __init__(self) -> None:
        self._known, self._up = np.zeros(0, _KNOWN), np.zeros(3)

    def sense(self, R_new_old: Array, force: Array, elapsed_s: float) -> None:
        """Follow the direction of gravity in the rectified camera: the mean force, carried along by the gyro."""
        self._up = R_new_old @ self._up + (force - R_new_old @ self._up) * min(elapsed_s / UP_TIME_S, 1.0)

    def remember(self, tracks: Tracks, image: Pyramid) -> None:
        rows, shapes = np.zeros(len(tracks), _KNOWN), self._shapes(tracks.points, tracks.jacobians)
        rows["id"], rows["patch"] = tracks.ids, image.cut(tracks.pixels, shapes)
        rows["descriptor"] = _normalised(image.cut(tracks.pixels, shapes, 1))
        self._known = np.concatenate([self._known[~np.isin(self._known["id"], tracks.ids)], rows])[-MEMORY:]

    def recognise(self, new: Tracks, followed_ids: Array, image: Pyramid) -> tuple[Array, Array]:
        """Ids and pixels for new corners. One that is recognised moves onto the very point that was lost."""
        ids, pixels, lost = new.ids.copy(), new.pixels.copy(), ~np.isin(self._known["id"], followed_ids)
        if not (len(new) and lost.any()):
            return ids, pixels
        shapes = self._shapes(new.points, new.jacobians)
        likeness = _normalised(image.cut(pixels, shapes, 1)) @ self._known["descriptor"].T * lost
        best = likeness.argmax(axis=1)
        rows = np.flatnonzero(
            (likeness.max(axis=1) > MIN_LIKENESS) & (likeness.argmax(axis=0)[best] == np.arange(len(new)))
        )
        if len(rows):
            known = self._known[best[rows]]
            fit = image.refine(np.ascontiguousarray(known["patch"]), pixels[rows], shapes[rows], STIFFNESS)
            same = (fit.correlation > MIN_CORRELATION) & (squared_norm(fit.pixels - pixels[rows]) < MAX_SHIFT_PX**2)
            same &= image.contains(fit.pixels)
            ids[rows[same]], pixels[rows[same]] = known["id"][same], fit.pixels[same]
        return ids, pixels

    def _shapes(self, points: Array, jacobians: Array) -> Array:
        down = apply(inverse_2x2(jacobians), points * self._up[2] - self._up[:2]) + (0.0, 1e-9)
        x, y = (down / np.sqrt(squared_norm(down))[:, None]).T
        return np.array([[y, x], [-x, y]]).transpose(2, 0, 1)


def _normalised(patches: Array) -> Array:
    centred = patches - patches.mean(axis=1, keepdims=True)
    return centred / np.sqrt(squared_norm(centred) + 1e-3)[:, None]
