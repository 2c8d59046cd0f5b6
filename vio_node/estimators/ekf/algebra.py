"""Covariance arithmetic for Jacobians that are block-diagonal plus a few dense columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from vio_node.estimators.ekf.state import LANDMARKS, SHARED
from vio_node.geometry.arrays import Array


@dataclass(frozen=True)
class LandmarkJacobian:
    """Some rows per slot: `own` (n, rows, size) by that slot's landmark, and `shared` (n, rows, 15)."""

    own: Array
    shared: Array

    def __matmul__(self, matrix: Array) -> Array:
        """The product with a matrix that has a row for every state."""
        slots, rows, size = self.own.shape
        product = (self.own @ matrix[LANDMARKS].reshape(slots, size, -1)).reshape(rows * slots, -1)
        shared = self.shared.reshape(rows * slots, -1)
        # Accumulating inside BLAS saves a temporary and a pass over the result.
        return blas.dgemm(1.0, matrix[SHARED].T, shared.T, 1.0, product.T, overwrite_c=True).T


def cholesky(S: Array) -> Array:
    """The lower factor. Its upper triangle holds leftovers."""
    L, failed = lapack.dpotrf(S.T, lower=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive")
    return L


def kalman_update(P: Array, HP: Array, L: Array, residual: Array) -> Array:
    """Shrink P in place and return the state's correction. L factors the innovation covariance; HP is used up."""
    # With W = L⁻¹HP the change of P is WᵀW, which NumPy makes exactly symmetric.
    Wt = blas.dtrsm(1.0, L, HP.T, side=1, lower=True, trans_a=1, overwrite_b=True)
    P -= Wt @ Wt.T
    return Wt @ blas.dtrsv(L, residual, lower=True)


def transform_rows(P: Array, rows: Array | slice, jacobian: Array) -> None:
    """Replace some states by a linear function of the leading ones, in place."""
    width = jacobian.shape[1]
    JP = jacobian @ P[:width]
    JP[:, rows] = JP[:, :width] @ jacobian.T
    P[rows], P[:, rows] = JP, JP.T
