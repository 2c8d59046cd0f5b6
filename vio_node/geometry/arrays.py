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
