"""The measurement updates, and the gates that keep outliers from them."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from vio_node.estimators.ekf.algebra import LandmarkJacobian, kalman_update
from vio_node.estimators.ekf.motion import expected_landmarks
from vio_node.estimators.ekf.observations import Observations
from vio_node.estimators.ekf.state import SHARED, STEREO_ROTATION, FilterState, diagonal_blocks
from vio_node.geometry.arrays import Array, apply, mahalanobis, sandwich, transposed

_STEREO_COLUMNS = slice(STEREO_ROTATION.start - SHARED.start, STEREO_ROTATION.stop - SHARED.start)
# With the prediction this many times more uncertain than a measurement, the gate alone would pass anything.
LOOSE_PREDICTION = 30.0
# Epipolar errors are mostly the lens model's and repeat in every frame, so they count for far less than their noise.
EPIPOLAR_DISCOUNT = 100.0


class LandmarkUpdate:
    def __init__(self, baseline_m: float, gate_probability: float) -> None:
        self._baseline_m = baseline_m
        self._gates = chdtri([2, 3], 1 - gate_probability)

    def __call__(self, state: FilterState, seen: Observations, rows: Array, present: Array) -> Array:
        """Update with row `rows[k]` for each present slot k. Returns the mask of the slots that passed the gate."""
        expected, H, _ = expected_landmarks(state, self._baseline_m)
        used = np.repeat(present[:, None], 3, axis=1)
        used[:, 2] &= seen.stereo[rows]
        residual = (seen.measured[rows] - expected) * used
        H.shared[:, 2, _STEREO_COLUMNS] = seen.by_stereo_rotation[rows, 0]
        H = LandmarkJacobian(H.own * used[..., None], H.shared * used[..., None])
        R = seen.covariance[rows]

        HP = H @ state.P
        S = H @ np.ascontiguousarray(HP.T)
        blocks = diagonal_blocks(S)
        blocks += R
        gates = self._gates[used[:, 2].astype(np.intp)]
        passed = present & (mahalanobis(residual, blocks) < gates)
        if np.count_nonzero(blocks[:, 0, 0] > LOOSE_PREDICTION * R[:, 0, 0]) > np.count_nonzero(present) / 2:
            own = sandwich(H.own, state.landmark_blocks) + R
            passed &= _distance_from_consensus(residual, H.shared, own, state.P[SHARED, SHARED]) < 2 * gates

        # An outlier's rows are cut loose rather than cut out, which would copy the matrices.
        loose = np.flatnonzero(np.repeat(present & ~passed, 3))
        if len(loose):
            HP[loose], S[loose], S[:, loose] = 0.0, 0.0, 0.0
            S[loose, loose] = 1.0
        state.correct(kalman_update(state.P, HP, S, residual.ravel()))
        return passed


def _distance_from_consensus(residual: Array, shared: Array, own: Array, prior: Array) -> Array:
    """Each residual's χ² once the motion that most landmarks agree on is taken out.

    The motion comes from reweighted least squares with a kernel that narrows, so a moving object loses its vote.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(own))
    A, b = whiten @ shared, apply(whiten, residual)
    informations, pulls = transposed(A) @ A, apply(transposed(A), b)
    live = b.any(axis=1)
    weights = np.ones(len(b))
    for _ in range(12):
        information = np.tensordot(weights, informations, 1)
        motion = prior @ np.linalg.solve(np.eye(len(prior)) + information @ prior, weights @ pulls)
        distance = np.sum((b - A @ motion) ** 2, axis=1)
        weights = 1 / (1 + distance / max(np.median(distance[live]) if live.any() else 0.0, 4.0)) ** 2
    return distance


def epipolar_update(state: FilterState, seen: Observations) -> None:
    """Turn the right camera so that matches share their row. All matches fold into two measurements."""
    weights = seen.stereo / (EPIPOLAR_DISCOUNT * seen.covariance[:, 2, 2])
    # The turn about y barely shows in the rows, less than lens errors do. It is left to the disparities.
    A = seen.by_stereo_rotation[:, 1, ::2]
    R = np.linalg.inv((A.T * weights) @ A + np.eye(2))
    rows = [STEREO_ROTATION.start, STEREO_ROTATION.start + 2]
    HP = state.P[rows]
    state.correct(kalman_update(state.P, HP, HP[:, rows] + R, R @ (A.T @ (weights * seen.epipolar))))
