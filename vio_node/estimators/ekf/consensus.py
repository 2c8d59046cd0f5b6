"""The motion that most landmarks agree on, for when the IMU's prediction cannot tell inliers from outliers."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, apply, squared_norm

ROUNDS = 10


def distance_from_consensus(residual: Array, shared: Array, own: Array, prior: Array) -> Array:
    """Each residual's χ² (n,) once the common motion is taken out.

    `shared` (n, 3, k) is the Jacobian by states with covariance `prior`, and `own` each landmark's own covariance.
    The kernel of the reweighted least squares narrows with the median, so a moving object loses its vote.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(own))
    A, b = (whiten @ shared).reshape(-1, len(prior)), apply(whiten, residual)
    live = np.flatnonzero(b.any(axis=1))
    weights, distance = np.ones(len(b)), np.zeros(len(b))
    for _ in range(ROUNDS if len(live) else 0):
        gain = prior @ (A.T * np.repeat(weights, 3))
        motion = np.linalg.solve(np.eye(len(prior)) + gain @ A, gain @ b.ravel())
        distance = squared_norm(b - (A @ motion).reshape(-1, 3))
        weights = 1 / (1 + distance / max(np.sort(distance[live])[len(live) // 2], 4.0)) ** 2
    return distance
