"""Image pyramids, and finding a patch of one image in another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.kernels import doubles
from vio_node.tracking.patches import compiled as in_c
from vio_node.tracking.patches import in_numpy
from vio_node.tracking.patches.in_numpy import warps_of

COMPILED = in_c.LIBRARY is not None
UPRIGHT = np.eye(2)
FLAT = np.zeros((2, 2, 2))
# A patch whose centre is nearer to the border than this is partly made of repeated border pixels.
BORDER_PX = 8.0
# The weighted pixels of a patch are worth about this many independent ones.
_PIXELS = 170.0


@dataclass(frozen=True)
class Fit:
    """Where patches were found (n, 2), their shapes (n, 2, 2), correlations, and covariances in pixels²."""

    pixels: Array
    shapes: Array
    correlation: Array
    covariance: Array


class Pyramid:
    """An image and its halvings. Coordinates are always those of the full image."""

    def __init__(self, image: Array, levels: int, compiled: bool = True) -> None:
        self._kernel = in_c if compiled and COMPILED else in_numpy
        self.levels: list[Array] = [np.ascontiguousarray(image, np.uint8)]
        for _ in range(levels - 1):
            self.levels.append(cv2.pyrDown(self.levels[-1]))
        self._far_corner = np.array(image.shape[::-1]) - 1 - BORDER_PX

    def contains(self, pixels: Array) -> Array:
        """Which pixels (…, 2) are far enough from the border for a whole patch."""
        inside = (pixels >= BORDER_PX) & (pixels <= self._far_corner)
        return inside[..., 0] & inside[..., 1]

    def cut(self, pixels: Array, shapes: Array = UPRIGHT, level: int = 0) -> Array:
        """The patches (n, 256) of one level around pixels (n, 2), each sampled along its shape (2, 2)."""
        return self._kernel.sample(self.levels[level], warps_of(pixels / 2**level, shapes))

    def correlate(self, patches: Array, places: Array, level: int) -> Array:
        """How well each patch of that level matches at each of its places (n, k, 2)."""
        return self._kernel.correlate(self.levels[level], patches, np.ascontiguousarray(places / 2**level, np.float32))

    def follow(
        self, source: Pyramid, pixels: Array, shapes: Array, guesses: Array, levels: Sequence[int]
    ) -> tuple[Array, Array]:
        """Positions and correlations here of the source's patches, coarse to fine.

        `shapes` cut each patch so that it is upright in this image, where sampling is then cheapest.
        """
        pixels = doubles(pixels)
        shapes = doubles(shapes if shapes.ndim == 3 else np.tile(shapes, (len(pixels), 1, 1)))
        guesses = np.array(guesses, float, order="C")
        for level in levels:
            correlations = self._kernel.follow(source.levels[level], self.levels[level], level, pixels, shapes, guesses)
        return guesses, correlations

    def seek(self, patches: Array, pixels: Array, shapes: Array, level: int) -> tuple[Array, Array]:
        """Positions and correlations of patches of that level, whose shapes here are known."""
        warps = warps_of(pixels / 2**level, shapes)
        fits = self._kernel.align(self.levels[level], patches, warps, _each(FLAT, len(warps)), 0.0, 10, tolerance=0.03)
        return warps[:, :, 2] * 2.0**level, fits[:, 0]

    def refine(self, patches: Array, pixels: Array, shapes: Array, stiffness: float, curvatures: Array = FLAT) -> Fit:
        """Align patches at full resolution, letting their shapes bend. Their curvatures (n, 2, 2, 2) stay as given."""
        warps = warps_of(pixels, shapes)
        curvatures = _each(curvatures, len(warps))
        fits = self._kernel.align(self.levels[0], patches, warps, curvatures, stiffness, 10, 0.01).astype(float)
        warps = warps.astype(float)
        unexplained = 2 * np.maximum(1 - fits[:, 0], 1e-4) / _PIXELS
        return Fit(warps[:, :, 2], warps[:, :, :2], fits[:, 0], (fits[:, 1:] * unexplained[:, None]).reshape(-1, 2, 2))


def _each(curvatures: Array, count: int) -> Array:
    """One curvature for each patch, as the kernel takes them."""
    each = np.empty((count, 2, 2, 2), np.float32)
    each[:] = curvatures
    return each
