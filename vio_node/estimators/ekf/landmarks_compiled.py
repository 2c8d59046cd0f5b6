"""Calls into landmarks.c."""

from __future__ import annotations

from ctypes import c_double, c_int, c_void_p

import numpy as np

from vio_node.estimators.ekf.forms import MIN_DEPTH, Linearised
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.kernels import load_kernel

LIBRARY = load_kernel("estimators/ekf", "landmarks")
if LIBRARY is not None:
    LIBRARY.vio_blocks_times.argtypes = [c_int] * 3 + [c_void_p] * 3
    LIBRARY.vio_times_blocks.argtypes = [c_int] * 3 + [c_void_p] * 3
    LIBRARY.vio_transfer.argtypes = [c_int] + [c_void_p] * 3 + [c_double] * 2 + [c_void_p] * 3


def _call(name: str, *arguments: Array | float) -> None:
    """Arrays are passed as contiguous doubles, so those that take a result must be such already."""
    ready = [np.ascontiguousarray(each, float) if isinstance(each, np.ndarray) else each for each in arguments]
    getattr(LIBRARY, name)(*(each.ctypes.data if isinstance(each, np.ndarray) else each for each in ready))


def blocks_times(own: Array, matrix: Array) -> Array:
    """The block-diagonal matrix of `own` (slots, 3, size), times the last rows of another."""
    slots, _, size = own.shape
    product = np.empty((3 * slots, matrix.shape[1]))
    _call("vio_blocks_times", slots, size, matrix.shape[1], own, matrix[-slots * size :], product)
    return product


def times_blocks(matrix: Array, own: Array) -> Array:
    """The last columns of a matrix with 3 rows a slot, times the transposed block-diagonal matrix of `own`."""
    slots, _, size = own.shape
    product = np.empty((3 * slots, 3 * slots))
    _call("vio_times_blocks", slots, size, matrix.shape[1], own, matrix, product)
    return product


def transfer(landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
    """As in point_disparity.py, for landmarks (n, 3) and one pose."""
    count = len(landmarks)
    moved = Linearised(np.empty((count, 3)), np.empty((count, 3, 3)), np.empty((count, 3, 6)))
    _call("vio_transfer", count, landmarks, T_old_new.R, T_old_new.t, baseline_m, MIN_DEPTH, *moved)
    return moved
