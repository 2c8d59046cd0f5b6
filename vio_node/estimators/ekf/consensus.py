"""The motion that most landmarks agree on, for when the IMU's prediction cannot tell inliers from outliers."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, apply, squared_norm, transposed
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate

# The same triples every time, so that a result can be repeated.
_TRIPLES = np.random.default_rng(0).random((60, 3))
SUPPORT_GATE = chi2_gate(3, GATE_PROBABILITY)
REFINEMENTS = 4
XF=2
XE=2


def distance_from_consensus(
    residual: Array, shared: Array, own: Array, prior: Array, disparity: Array, tries: int = len(_TRIPLES)
) -> Array:
    """Each residual's χ² (n,) once the common motion is taken out, found by RANSAC and reweighted least squares.

    `shared` (n, 3, k) is the Jacobian by states with covariance `prior`, and `own` each landmark's own covariance.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(own))
    A = whiten @ shared
    b = apply(whiten, residual)
    live = np.flatnonzero(b.any(axis=1))
    if len(live) < 3:
        return np.zeros(len(b))
    picks = live[(_TRIPLES[:tries] * len(live)).astype(np.intp)]
    A_picked = A[picks].reshape(len(picks), 9, -1)
    b_picked = b[picks].reshape(len(picks), 9, 1)
    gains = prior @ transposed(A_picked)
    motions = (gains @ np.linalg.solve(A_picked @ gains + np.eye(9), b_picked))[..., 0]
    A = A.reshape(-1, len(prior))
    distances = squared_norm(b - (motions @ A.T).reshape(len(picks), -1, 3))
    # Things that move are small, and a feature stands for a surface that grows with the square of its depth.
    nearness = np.maximum(disparity[live], 0.0)
    votes = (nearness + np.median(nearness) / XF + 1e-9) ** -XE
    distance = distances[np.argmin(np.minimum(distances[:, live], SUPPORT_GATE) @ votes)]
    for _ in range(REFINEMENTS):
        gain = prior @ (A.T * np.repeat(1 / (1 + distance / SUPPORT_GATE) ** 3, 3))
        motion = np.linalg.solve(np.eye(len(prior)) + gain @ A, gain @ b.ravel())
        distance = squared_norm(b - (A @ motion).reshape(-1, 3))
    return distance
