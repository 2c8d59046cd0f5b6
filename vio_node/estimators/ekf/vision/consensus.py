"""The motion that most landmarks agree on, for when the IMU's prediction cannot tell inliers from outliers."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.vision.innovation import Innovation
from vio_node.estimators.vision.arbitration import surfaces
from vio_node.geometry.arrays import Array, apply, sandwich, squared_norm, transposed
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate

# The same triples every time, so that a result can be repeated.
_TRIPLES = np.random.default_rng(0).random((60, 3))
SUPPORT_GATE = chi2_gate(3, GATE_PROBABILITY)
REFINEMENTS = 4
# What an IMU that is in doubt may have missed in a frame, in m and in rad.
MISSED_POSE_SIGMA = 0.1


def chi2_among_landmarks(innovation: Innovation, state: FilterState, imu_in_doubt: bool) -> Array:
    """Each slot's χ² against the motion that most of them agree on."""
    camera = innovation.blocks
    prior = state.P[camera.shared.square]
    # What a landmark's error owes to the calibration is common to all, and not its own.
    common = np.concatenate([camera.intrinsics.indices, camera.stereo_rotation.indices])
    cross = state.P[state.landmark_rows, common].reshape(*state.landmarks.shape, len(common))
    by_common = cross @ np.linalg.inv(state.P[np.ix_(common, common)] + 1e-18 * np.eye(len(common)))
    own = sandwich(innovation.H.own, state.landmark_covariances - by_common @ transposed(cross)) + innovation.noise
    shared = innovation.H.shared.copy()
    shared[..., np.r_[camera.shared.columns(camera.intrinsics), camera.shared.columns(camera.stereo_rotation)]] += (
        innovation.H.own @ by_common
    )
    # A shift moves a point in proportion to its new disparity. With that one, the model holds at any speed.
    nearing = np.clip(1 + innovation.residual[:, 2] / np.maximum(innovation.disparity, 1e-3), 0.5, 2.0)
    shared[..., camera.shared.columns(state.local_translation)] *= nearing[:, None, None]
    if imu_in_doubt:
        by_local_pose = camera.shared.dense(state.local_pose.split(np.eye(6)))
        prior += MISSED_POSE_SIGMA**2 * by_local_pose.T @ by_local_pose
    return distance_from_consensus(innovation.residual, shared, own, prior, innovation.disparity)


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
    votes = surfaces(disparity[live])
    picks = live[(_TRIPLES[:tries] * len(live)).astype(np.intp)]
    A_picked = A[picks].reshape(len(picks), 9, -1)
    b_picked = b[picks].reshape(len(picks), 9, 1)
    gains = prior @ transposed(A_picked)
    motions = (gains @ np.linalg.solve(A_picked @ gains + np.eye(9), b_picked))[..., 0]
    A = A.reshape(-1, len(prior))
    distances = squared_norm(b - (motions @ A.T).reshape(len(picks), -1, 3))
    distance = distances[np.argmin(np.minimum(distances[:, live], SUPPORT_GATE) @ votes)]
    for _ in range(REFINEMENTS):
        gain = prior @ (A.T * np.repeat(1 / (1 + distance / SUPPORT_GATE) ** 3, 3))
        motion = np.linalg.solve(np.eye(len(prior)) + gain @ A, gain @ b.ravel())
        distance = squared_norm(b - (A @ motion).reshape(-1, 3))
    return distance
