"""The array type, and batched small-matrix operations that LAPACK's call overhead would dominate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_ADJUGATE_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def transposed(matrices: Array) -> Array:
    """Each matrix (…, rows, columns) transposed."""
    return matrices.swapaxes(-1, -2)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outerᵀ: how a covariance passes through a Jacobian."""
    if outer.ndim == 2:
        return outer @ inner @ outer.T
    # On a stack of small matrices, NumPy is several times slower for a transposed view than for a copy.
    return outer @ inner @ transposed(outer).copy()


def determinant_2x2(matrices: Array) -> Array:
    """The determinant of each matrix (…, 2, 2)."""
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def inverse_2x2(matrices: Array) -> Array:
    """The inverse of each matrix (…, 2, 2)."""
    adjugate = transposed(matrices[..., ::-1, ::-1]) * _ADJUGATE_SIGNS
    return adjugate / determinant_2x2(matrices)[..., None, None]


def squared_norm(vectors: Array) -> Array:
    """The squared length of each vector along the last axis."""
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
    inverse[0, 0] = 1 / a
    inverse[1, 1] = 1 / c
    inverse[2, 2] = 1 / f
    inverse[1, 0] = -b / (a * c)
    inverse[2, 1] = -e / (c * f)
    inverse[2, 0] = (b * e - c * d) / (a * c * f)
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def dot(first: Array, second: Array) -> Array:
    """The dot product of each pair of vectors along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def traces(matrices: Array) -> Array:
    """The trace of each matrix (…, n, n)."""
    return np.einsum("...ii->...", matrices)


def diagonal_covariance(*sigmas: float) -> Array:
    """The covariance of several independent 3-vectors, each with one σ for all its axes."""
    return np.diag(np.repeat(sigmas, 3) ** 2)
