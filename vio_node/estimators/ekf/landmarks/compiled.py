"""Calls into landmarks.c. Where LIBRARY is None, the callers use NumPy."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.landmarks.forms import MIN_DEPTH, Linearised
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.pose import Pose
from vio_node.kernels import doubles, load_kernel

LIBRARY = load_kernel("estimators/ekf/landmarks", "landmarks")


def blocks_times(own: Array, matrix: Array) -> Array:
    """The block-diagonal matrix of `own` (slots, 3, size), times the last rows of another."""
    assert LIBRARY is not None
    slots, _, size = own.shape
    product = np.empty((3 * slots, matrix.shape[1]))
    LIBRARY("blocks_times", size, doubles(own), doubles(matrix[-slots * size :]), product)
    return product


def add_times_blocks(total: Array, matrix: Array, own: Array) -> None:
    """Add a matrix's last columns, times the transposed block-diagonal matrix of `own`. The sum must be symmetric."""
    assert LIBRARY is not None
    LIBRARY("add_times_blocks", own.shape[2], doubles(own), doubles(matrix), total)


def move_of(T_old_new: Pose, baseline_m: float) -> tuple[Array, Array, float, float]:
    """A camera's motion as the kernel takes it."""
    return doubles(T_old_new.R), doubles(T_old_new.t), baseline_m, MIN_DEPTH


def transfer(landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
    """As in point_disparity.py, for landmarks (n, 3) and one pose."""
    assert LIBRARY is not None
    count = len(landmarks)
    moved = Linearised(np.empty((count, 3)), np.empty((count, 3, 3)), np.empty((count, 3, 6)))
    LIBRARY("transfer", *move_of(T_old_new, baseline_m), doubles(landmarks), *moved)
    return moved


def chi2_of(errors: Array, covariances: Array) -> Array:
    """The squared Mahalanobis length of each of some errors (n, 3), with the kernel or without."""
    if LIBRARY is None:
        return mahalanobis(errors, covariances)
    chi2 = np.empty(len(errors))
    LIBRARY("mahalanobis", doubles(errors), doubles(covariances), chi2)
    return chi2
