"""Calls into patches.c. Arguments are those of patches_numpy.py: contiguous, uint8 images, otherwise float32."""

from __future__ import annotations

from ctypes import c_float, c_int, c_void_p
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.kernels import load_kernel
from vio_node.tracking.patches_numpy import AREA, WEIGHT, U, V

_GRID = np.concatenate([WEIGHT, U, V])
_GRID_ADDRESS = _GRID.ctypes.data


LIBRARY = load_kernel("tracking", "patches")
if LIBRARY is not None:
    _SHARED: list[Any] = [c_void_p, c_int, c_int, c_void_p, c_int, c_void_p]
    LIBRARY.vio_sample.argtypes = [*_SHARED, c_void_p]
    LIBRARY.vio_correlate.argtypes = [*_SHARED, c_int, c_void_p, c_void_p]
    LIBRARY.vio_align.argtypes = [*_SHARED, c_void_p, c_float, c_int, c_float, c_void_p]


def _call(name: str, image: Array, first: Array, *rest: float) -> None:
    height, width = image.shape
    getattr(LIBRARY, name)(image.ctypes.data, width, height, _GRID_ADDRESS, len(first), first.ctypes.data, *rest)


def sample(image: Array, warps: Array) -> Array:
    """The patches (n, 256) under warps (n, 2, 3)."""
    patches = np.empty((len(warps), AREA), np.float32)
    _call("vio_sample", image, warps, patches.ctypes.data)
    return patches


def correlate(image: Array, patches: Array, centres: Array) -> Array:
    """The correlation (n, k) of each patch with upright ones at its centres (n, k, 2)."""
    scores = np.empty(centres.shape[:2], np.float32)
    _call("vio_correlate", image, patches, centres.shape[1], centres.ctypes.data, scores.ctypes.data)
    return scores


def align(image: Array, patches: Array, warps: Array, stiffness: float, iterations: int, tolerance: float) -> Array:
    """Refine `warps` in place. Returns (n, 5): the correlation, then the position block of the inverse Hessian."""
    fits = np.empty((len(warps), 5), np.float32)
    _call("vio_align", image, patches, warps.ctypes.data, stiffness, iterations, tolerance, fits.ctypes.data)
    return fits
