"""Evenly spread corners, where the image has none yet."""

from __future__ import annotations

import math

import cv2
import numpy as np

from vio_node.geometry.arrays import Array, squared_norm
from vio_node.tracking.patches.alignment import BORDER_PX, Pyramid

# A corner's weaker gradient, in grey levels per pixel of the half-size image. Sensor noise stays below it.
MIN_GRADIENT = 0.8
_BLOCK = 5
REGIONS = 4  # along each side
MAX_NEIGHBOURS = 2  # that a feature may have among the older ones, within the spacing of new corners
_MIN_SCORE = (2 * MIN_GRADIENT / 255) ** 2  # in the units of cv2.cornerMinEigenVal


class Detector:
    """At most one corner per grid cell, found at half size, where blur and noise matter less."""

    def __init__(self, usable: Array, wanted: int) -> None:
        """`usable` marks the pixels of the half-size image at which a feature may start."""
        margin = int(BORDER_PX)
        self._cell = max(int(np.sqrt(usable.sum() / (2.0 * wanted))), 4)
        self._shape = height, width = usable.shape
        self._rows = math.ceil(height / self._cell)
        self._columns = math.ceil(width / self._cell)
        self._usable = np.zeros((self._rows * self._cell, self._columns * self._cell), np.float32)
        self._usable[margin : height - margin, margin : width - margin] = usable[margin:-margin, margin:-margin]
        self._scores = np.zeros_like(self._usable)

    def detect(self, image: Pyramid, taken: Array, count: int) -> Array:
        """Up to `count` pixels (n, 2), the strongest of each region, apart from `taken` and from each other."""
        pixels = self._best_of_free_cells(image, taken)
        # The emptiest regions pick first, or one richly textured object would get most of the votes.
        regions = self._region(pixels)
        same_region = regions[:, None] == np.concatenate([self._region(taken), regions])
        rank_in_region = np.tril(same_region, len(taken)).sum(axis=1)
        pixels = pixels[np.argsort(rank_in_region, kind="stable")[: 2 * count]]
        return pixels[self._earlier_neighbours(pixels, taken) == 0][:count]

    def crowded(self, pixels: Array) -> Array:
        """The mask of the features that have piled up on earlier ones.

        Those on something that recedes close in on each other. They would use up the count, and outvote the scene.
        """
        return self._earlier_neighbours(pixels, taken=np.empty((0, 2))) > MAX_NEIGHBOURS

    def _earlier_neighbours(self, pixels: Array, taken: Array) -> Array:
        """For each pixel, how many of the taken ones and of those before it are too close for a new corner."""
        close = squared_norm(pixels[:, None] - np.vstack([taken, pixels])) < self._cell**2
        return np.tril(close, len(taken) - 1).sum(axis=1)

    def _best_of_free_cells(self, image: Pyramid, taken: Array) -> Array:
        """The strongest corner of each cell that holds no feature, the strongest of them first."""
        cell = self._cell
        height, width = self._shape
        self._scores[:height, :width] = cv2.cornerMinEigenVal(image.levels[1], _BLOCK)
        self._scores *= self._usable
        cells = self._scores.reshape(self._rows, cell, self._columns, cell).swapaxes(1, 2)
        free = np.ones((self._rows, self._columns), bool)
        occupied = (taken / (2 * cell)).astype(np.intp)
        free[occupied[:, 1], occupied[:, 0]] = False
        rows, columns = np.nonzero(free)
        scores = cells[rows, columns].reshape(len(rows), cell * cell)
        best = scores.argmax(axis=1)
        strength = scores[np.arange(len(best)), best]
        order = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength > _MIN_SCORE)]
        # Between four pixels, a patch's samples fall on pixel centres and the anchor is not blurred.
        return 2.0 * np.column_stack([columns * cell + best % cell, rows * cell + best // cell])[order] + 0.5

    def _region(self, pixels: Array) -> Array:
        return (pixels * REGIONS / 2 / self._shape[::-1]).astype(np.intp) @ (1, REGIONS)
