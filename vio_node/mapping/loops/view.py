"""A keyframe's picture: cutting landmarks' patches from it, and finding them in it again.

A patch shows a facet, a small plane through the landmark that faces the camera which first saw it and stands
upright. Its two `axes` are one patch pixel long. So it does not depend on the lens, or on how the rig was rolled.
"""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from vio_node.geometry.arrays import Array, apply, determinant_2x2, dot, sandwich, squared_norm, transposed
from vio_node.mapping.lens import Lens
from vio_node.mapping.store.atlas import PATCH_LEVELS
from vio_node.tracking.patches.alignment import UPRIGHT, Fit, Pyramid

MIN_CORRELATION = 0.8
STIFFNESS = 0.05
NOISE_PX = 0.15
FIT_NOISE_SCALE = 3.0
MAX_SHIFT_PX = 20.0
# A patch that appears this many times larger or smaller than it was cut is matched one level up or down.
MAX_SCALE = 1.7
MAX_OCTAVE = 2
WALL_SLANT_RAD = np.radians(60.0)
MIN_FACING = 0.15  # the cosine at which a surface is taken to be seen edge-on


class Facets(NamedTuple):
    """Where facets appear in a picture."""

    pixels: Array  # (n, 2)
    shapes: Array  # (n, 2, 2)
    in_view: Array  # (n,)


class FoundPatches(NamedTuple):
    """Where patches were found in a picture."""

    points: Array  # (n, 2), ideal
    covariances: Array  # (n, 2, 2)
    found: Array  # (n,)
    correlation: Array  # (n,)


class View:
    """Points and axes are in the rectified camera, and `up` is the world's z axis there."""

    def __init__(self, picture: Array, lens: Lens, up: Array, compiled: bool, shown: Array | None = None) -> None:
        """`shown` marks the pixels around which the picture holds a whole patch, if not all do."""
        self.shown = shown
        self._compiled = compiled
        self.lens = lens
        self.rectifier = lens.rectifier
        self.up = up
        self._picture = picture
        grey = picture if picture.ndim == 2 else cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
        self.pyramid = Pyramid(grey, PATCH_LEVELS + MAX_OCTAVE, compiled)

    def facets(self, points: Array) -> Array:
        """The axes (n, 2, 3) of new patches: to the right, and down."""
        right = np.cross(points, self.up) + (1e-9, 0.0, 0.0)
        axes = np.stack([right, np.cross(points, right)], axis=1)
        return axes * np.sqrt(squared_norm(points)[:, None] / squared_norm(axes))[..., None] / self.rectifier.focal_px

    def project(self, points: Array, axes: Array) -> Facets:
        """Project facets at points (n, 3) with these axes (n, 2, 3) into the picture."""
        corners = np.concatenate([points[:, None], points[:, None] + axes], axis=1)
        flat = np.clip(corners[..., :2] / np.maximum(corners[..., 2:], 1e-6), -10, 10)
        near = self.pyramid.contains(self.rectifier.pixels(flat[:, 0])) & (points[:, 2] > 0)
        ideal = flat[near, 0]
        flat[near] += (self.lens.raw(ideal, 1 / points[near, 2]) - ideal)[:, None]
        pixels = self.rectifier.pixels(flat)
        inside = near & self.pyramid.contains(pixels[:, 0])
        # A lens model can fold points from outside the view back into the image.
        back = self.rectifier.rectify(np.where(inside[:, None], pixels[:, 0], 0.0))[0]
        inside &= squared_norm(back - flat[:, 0]) < 1e-4
        if self.shown is not None:
            columns, rows = pixels[inside, 0].astype(np.intp).T
            inside[inside] = self.shown[rows, columns]
        return Facets(pixels[:, 0], transposed(pixels[:, 1:] - pixels[:, :1]), inside)

    def cut(self, pixels: Array, shapes: Array) -> Array:
        """The 8-bit patches (n, levels, 256) around pixels (n, 2), along their shapes."""
        patches = np.stack([self.pyramid.cut(pixels, shapes, level) for level in range(PATCH_LEVELS)], axis=1)
        return (patches + 0.5).astype(np.uint8)

    def colours(self, pixels: Array) -> Array:
        """The red, green and blue (n, 3) at pixels (n, 2)."""
        columns, rows = np.round(pixels).astype(np.intp).T
        values = self._picture[rows, columns]
        return np.repeat(values[:, None], 3, axis=1) if values.ndim == 1 else values[:, ::-1]

    def find(self, patches: Array, guesses: Array, shapes: Array, depths: Array) -> FoundPatches:
        """Search for patches (n, levels, 256) near the pixels guessed, whatever size they have here."""
        count = len(patches)
        fit = Fit(np.zeros((count, 2)), shapes, np.zeros(count), np.zeros((count, 2, 2)))
        octaves = octaves_of(shapes)
        for octave in np.unique(octaves).tolist():
            own = octaves == octave
            # A small one is matched by its coarser levels, and a large one in the picture's.
            zoom = 2.0 ** max(octave, 0)
            pyramid = self.pyramid if octave <= 0 else self._halved(octave)
            part = _align(pyramid, patches[own, max(-octave, 0) :], guesses[own] / zoom, shapes[own] / 2.0**octave)
            fit.pixels[own] = zoom * part.pixels
            fit.correlation[own] = part.correlation
            fit.covariance[own] = zoom**2 * part.covariance
        found = (fit.correlation > MIN_CORRELATION) & self.pyramid.contains(fit.pixels)
        found &= squared_norm(fit.pixels - guesses) < MAX_SHIFT_PX**2
        points, jacobians = self.rectifier.rectify(np.where(found[:, None], fit.pixels, 0.0))
        covariance = sandwich(jacobians, FIT_NOISE_SCALE**2 * fit.covariance + NOISE_PX**2 * UPRIGHT)
        found &= np.isfinite(squared_norm(points) + covariance.sum(axis=(1, 2)))
        points[found] = self.lens.ideal(points[found], 1 / depths[found])
        return FoundPatches(points, covariance, found, np.where(found, fit.correlation, 0.0))

    def _halved(self, times: int) -> Pyramid:
        return Pyramid(self.pyramid.levels[times], PATCH_LEVELS, self._compiled)


def slanted_axes(axes: Array, rays: Array, up: Array) -> list[Array]:
    """The axes (n, 2, 3) of facets that face these rays, as they would lie on a wall to either side and on a floor."""
    rays = rays / np.sqrt(squared_norm(rays))[:, None]
    right = axes[:, 0] / np.sqrt(squared_norm(axes[:, 0]))[:, None]
    ahead = np.cross(up, right)
    walls = (np.cos(WALL_SLANT_RAD) * ahead + side * np.sin(WALL_SLANT_RAD) * right for side in (-1, 1))
    results = []
    for normals in (*walls, np.tile(up, (len(rays), 1))):
        facing = dot(normals, rays)
        facing = np.copysign(np.maximum(abs(facing), MIN_FACING), facing)
        results.append(axes - rays[:, None] * (apply(axes, normals) / facing[:, None])[..., None])
    return results


def octaves_of(shapes: Array) -> Array:
    """By how many levels patches with these shapes (n, 2, 2) are matched away from their own."""
    sizes = np.log2(np.maximum(determinant_2x2(shapes), 1e-12)) / 2
    octaves = np.where(abs(sizes) < np.log2(MAX_SCALE), 0, np.rint(sizes))
    return np.clip(octaves, -MAX_OCTAVE, MAX_OCTAVE).astype(int)


def _align(pyramid: Pyramid, patches: Array, guesses: Array, shapes: Array) -> Fit:
    """Coarse to fine, through as many levels as the patches (n, levels, 256) have."""
    pixels = guesses
    for level in range(patches.shape[1] - 1, 0, -1):
        moved, correlation = pyramid.seek(patches[:, level].astype(np.float32), pixels, shapes, level)
        pixels = np.where(correlation[:, None] > 0.6, moved, pixels)
    # Where near and far share a coarse patch it misleads, so the guess gets a try of its own.
    fine = np.tile(patches[:, 0].astype(np.float32), (2, 1))
    count = len(patches)
    fit = pyramid.refine(fine, np.vstack([pixels, guesses]), np.vstack([shapes, shapes]), STIFFNESS)
    best = np.arange(count) + np.where(fit.correlation[count:] > fit.correlation[:count], count, 0)
    return Fit(fit.pixels[best], fit.shapes[best], fit.correlation[best], fit.covariance[best])
