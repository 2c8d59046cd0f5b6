"""Covariance arithmetic for Jacobians that are block-diagonal plus a few dense columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from vio_node.estimators.ekf.landmarks import compiled
from vio_node.geometry.arrays import Array


@dataclass(frozen=True)
class LandmarkJacobian:
    """A Jacobian with a few rows for each landmark slot. The landmarks are the state's last rows."""

    own: Array  # (slots, rows, landmark size): by that slot's own landmark
    shared: Array  # (slots, rows, k): by the blocks that all slots depend on
    shared_rows: Array  # (k,): where those blocks are in the state

    def __matmul__(self, matrix: Array) -> Array:
        """The product with a matrix that has a row for every state."""
        slots, rows, size = self.own.shape
        if self._compiled:
            product = compiled.blocks_times(self.own, matrix)
        else:
            product = (self.own @ matrix[-slots * size :].reshape(slots, size, -1)).reshape(rows * slots, -1)
        shared = self.shared.reshape(rows * slots, -1)
        # Accumulating inside BLAS saves a temporary and a pass over the result.
        return blas.dgemm(1.0, matrix[self.shared_rows].T, shared.T, 1.0, product.T, overwrite_c=True).T

    def completed(self, JP: Array) -> Array:
        """J P Jᵀ, exactly symmetric, given this Jacobian's product JP with a covariance."""
        if not self._compiled:
            product = self @ np.ascontiguousarray(JP.T)
            return 0.5 * (product + product.T)
        shared = self.shared.reshape(len(JP), -1)
        product = blas.dgemm(1.0, shared.T, JP.take(self.shared_rows, axis=1).T, trans_a=1).T
        compiled.add_times_blocks(product, JP, self.own)
        return product

    @property
    def _compiled(self) -> bool:
        return compiled.LIBRARY is not None and self.own.shape[1] == 3


def diagonal_blocks(matrix: Array, size: int = 3) -> Array:
    """A writable view (…, n, size, size) of the blocks on the diagonal of square matrices."""
    *leading, row, column = matrix.strides
    shape = (*matrix.shape[:-2], matrix.shape[-1] // size, size, size)
    strides = (*leading, size * (row + column), row, column)
    if matrix.flags.c_contiguous:
        return np.ndarray(shape, matrix.dtype, matrix, 0, strides)
    return np.lib.stride_tricks.as_strided(matrix, shape, strides)


def cholesky(S: Array) -> Array:
    """The lower Cholesky factor of S, or LinAlgError. Its upper triangle is not cleared, and must not be read."""
    L, failed = lapack.dpotrf(S.T, lower=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive")
    return L


def kalman_update(P: Array, HP: Array, L: Array, residual: Array) -> Array:
    """Shrink P in place and return the state's correction. L factors the innovation covariance; HP is used up."""
    # With W = L⁻¹HP the change of P is WᵀW, which must be exactly symmetric.
    Wt = blas.dtrsm(1.0, L, HP.T, side=1, lower=True, trans_a=1, overwrite_b=True)
    if compiled.LIBRARY is None:
        P -= Wt @ Wt.T
    else:
        blas.dsyrk(-1.0, Wt, 1.0, P.T, overwrite_c=True)
        compiled.LIBRARY("mirror", len(P), P)
    return Wt @ blas.dtrsv(L, residual, lower=True)


def transform_rows(P: Array, rows: Array | slice, jacobian: Array) -> None:
    """Carry P, in place, through a step that replaces the states in `rows` by a linear function of the leading ones.

    The Jacobian has as many columns as there are such leading states.
    """
    width = jacobian.shape[1]
    JP = jacobian @ P[:width]
    JP[:, rows] = JP[:, :width] @ jacobian.T
    P[rows] = JP
    P[:, rows] = JP.T


def add_symmetric(P: Array, first: Array, second: Array) -> None:
    """Add firstᵀ second and its transpose to P, in place. Both have a few rows, and a column for every state."""
    both = np.concatenate([first, second])
    swapped = np.concatenate([second, first])
    blas.dgemm(1.0, both.T, swapped.T, 1.0, P.T, trans_b=1, overwrite_c=True)
