"""Calls into patches.c. Arguments are those of in_numpy.py: contiguous, uint8 images, otherwise float32."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.kernels import load_kernel
from vio_node.tracking.patches.in_numpy import (
    AREA,
    FOLLOWING_ITERATIONS,
    FOLLOWING_TOLERANCE,
    MIN_FOLLOWING_CORRELATION,
    WEIGHT,
    U,
    V,
)

_GRID = np.concatenate([WEIGHT, U, V])
LIBRARY = load_kernel("tracking/patches", "patches")


def sample(image: Array, warps: Array) -> Array:
    """The patches (n, 256) under warps (n, 2, 3)."""
    assert LIBRARY is not None
    patches = np.empty((len(warps), AREA), np.float32)
    LIBRARY("sample", image, image.shape[1], _GRID, warps, patches)
    return patches


def correlate(image: Array, patches: Array, centres: Array) -> Array:
    """The correlation (n, k) of each patch with upright ones at its centres (n, k, 2)."""
    assert LIBRARY is not None
    scores = np.empty(centres.shape[:2], np.float32)
    LIBRARY("correlate", image, image.shape[1], _GRID, patches, centres, scores)
    return scores


def align(
    image: Array, patches: Array, warps: Array, curvatures: Array, stiffness: float, iterations: int, tolerance: float
) -> Array:
    """Refine `warps` in place. Returns (n, 5): the correlation, then the position block of the inverse Hessian."""
    assert LIBRARY is not None
    fits = np.empty((len(warps), 5), np.float32)
    LIBRARY("align", image, image.shape[1], _GRID, patches, warps, curvatures, stiffness, iterations, tolerance, fits)
    return fits


def follow(source: Array, target: Array, level: int, pixels: Array, shapes: Array, guesses: Array) -> Array:
    """Improve `guesses` in place, on one level. Returns the correlations. All but the images are doubles."""
    assert LIBRARY is not None
    correlations = np.empty(len(pixels), np.float32)
    settings = FOLLOWING_ITERATIONS, FOLLOWING_TOLERANCE, MIN_FOLLOWING_CORRELATION
    LIBRARY(
        "follow",
        target,
        target.shape[1],
        _GRID,
        source,
        source.shape[1],
        2**level,
        pixels,
        shapes,
        guesses,
        *settings,
        correlations,
    )
    return correlations
