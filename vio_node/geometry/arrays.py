"""The array type, and batched small-matrix operations that LAPACK's call overhead would dominate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_ADJUGATE_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outerᵀ: how a covariance passes through a Jacobian."""
    return outer @ inner @ transposed(outer)


def determinant_2x2(matrices: Array) -> Array:
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def inverse_2x2(matrices: Array) -> Array:
    adjugate = transposed(matrices[..., ::-1, ::-1]) * _ADJUGATE_SIGNS
    return adjugate / determinant_2x2(matrices)[..., None, None]


def squared_norm(vectors: Array) -> Array:
    return np.einsum("...i,...i->...", vectors, vectors)


def mahalanobis(errors: Array, covariances: Array) -> Array:
    """Squared Mahalanobis length of each error."""
    return np.einsum("...i,...i->...", errors, np.linalg.solve(covariances, errors[..., None])[..., 0])


def homogeneous(points: Array) -> Array:
    """Append a one to each point."""
    result = np.ones((*points.shape[:-1], points.shape[-1] + 1))
    result[..., :-1] = points
    return result


def whitening(matrices: Array) -> Array:
    """The inverse of each 3x3 matrix's lower Cholesky factor."""
    (a, _, _), (b, c, _), (d, e, f) = np.linalg.cholesky(matrices).transpose(1, 2, 0)
    inverse = np.zeros((3, 3, len(a)))
    inverse[0, 0], inverse[1, 1], inverse[2, 2] = 1 / a, 1 / c, 1 / f
    inverse[1, 0], inverse[2, 1], inverse[2, 0] = -b / (a * c), -e / (c * f), (b * e - c * d) / (a * c * f)
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
