"""The axes of a cheap IMU are not quite at right angles, so each feels a little of the other two.

The misalignment is twelve numbers: the entries beside the diagonal of the gyro's matrix, row by row, and then those of
the accelerometer's. The diagonal is the IMU's scale.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array

MISALIGNMENT_SIZE = 12
# For each entry: the axis that it corrects, and the axis whose reading it takes.
CORRECTED_AXES, LEAKING_AXES = np.nonzero(np.kron(np.eye(2), 1 - np.eye(3)))


def aligned(readings: Array, misalignment: Array) -> Array:
    """Raw readings (…, 6) as axes at right angles would have given them."""
    return readings @ alignment_matrix(misalignment).T


def alignment_matrix(misalignment: Array) -> Array:
    """The matrix (6, 6) that takes the misalignment out of a raw reading."""
    matrix = np.eye(6)
    matrix[CORRECTED_AXES, LEAKING_AXES] = misalignment
    return matrix


def by_misalignment(by_reading: Array, reading: Array) -> Array:
    """A Jacobian (m, 12), from that (m, 6) by the corrected reading."""
    return by_reading[:, CORRECTED_AXES] * reading[LEAKING_AXES]
