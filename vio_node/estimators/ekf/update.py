"""The measurement updates, and the gates that keep outliers from them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas
from scipy.special import chdtri

from vio_node.estimators.ekf.algebra import LandmarkJacobian, cholesky, kalman_update
from vio_node.estimators.ekf.consensus import distance_from_consensus
from vio_node.estimators.ekf.motion import expected_landmarks
from vio_node.estimators.ekf.observations import Observations
from vio_node.estimators.ekf.state import LOCAL_POSE, SHARED, STEREO_ROTATION, FilterState, diagonal_blocks
from vio_node.geometry.arrays import Array, mahalanobis, sandwich

_STEREO_COLUMNS = slice(STEREO_ROTATION.start - SHARED.start, STEREO_ROTATION.stop - SHARED.start)
_POSE_COLUMNS = slice(LOCAL_POSE.start - SHARED.start, None)
# With the prediction this many times more uncertain than a measurement, the gate alone would pass anything.
LOOSE_PREDICTION = 30.0
# When the gate passes less than this share and as many agree on another motion, the IMU is in doubt, not they.
MAJORITY = 0.7
MIN_WITNESSES = 12
_ANY_JOLT = np.diag(np.repeat([0.0, 0.1, 0.03], [_POSE_COLUMNS.start, 3, 3]) ** 2)  # m, rad
# χ² with six degrees of freedom, past which the prediction's error is not Gaussian noise.
JOLT_GATE = 25.0
_UPPER_QUARTILE = chdtri(3, 0.25)
ADAPTATION = 0.005
MAX_NOISE_SCALE = 25.0
# Epipolar errors are mostly the lens model's and repeat in every frame, so they count for far less than their noise.
EPIPOLAR_DISCOUNT = 100.0


class LandmarkUpdate:
    def __init__(self, baseline_m: float, gate_probability: float) -> None:
        self._baseline_m = baseline_m
        self._gates = chdtri([2, 3], 1 - gate_probability)
        self.jolt_m = 0.0  # how far the last frame's motion was from any that the IMU allows
        self.noise_scale = 1.0  # multiplies the variances that the tracker claims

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
        gates, count = self._gates[used[:, 2].astype(np.intp)], np.count_nonzero(present)
        distance = mahalanobis(residual, blocks)
        passed = present & (distance < gates)
        loose = np.count_nonzero(blocks[:, 0, 0] > LOOSE_PREDICTION * R[:, 0, 0]) > count / 2
        doubted = count >= MIN_WITNESSES and np.count_nonzero(passed) < MAJORITY * count
        if loose or doubted:
            own, prior = sandwich(H.own, state.landmark_blocks) + R, state.P[SHARED, SHARED] + doubted * _ANY_JOLT
            agreeing = present & (distance_from_consensus(residual, H.shared, own, prior) < gates)
            if doubted and np.count_nonzero(agreeing) >= MAJORITY * count:
                passed = agreeing
            elif loose:
                passed &= agreeing

        else:
            self._adapt_noise(distance[present])

        # An outlier's rows are cut loose rather than cut out, which would copy the matrices.
        by_pose, cut = H.shared.reshape(len(S), -1)[:, _POSE_COLUMNS], np.flatnonzero(np.repeat(present & ~passed, 3))
        if len(cut):
            HP[cut], S[cut], S[:, cut], by_pose[cut] = 0.0, 0.0, 0.0, 0.0
            S[cut, cut] = 1.0
        L = cholesky(S)
        jolt = _find_jolt(L, by_pose, residual.ravel()) if np.count_nonzero(passed) >= MIN_WITNESSES else np.zeros(6)
        if jolt.any():
            seen_as = by_pose @ jolt
            state.P[LOCAL_POSE, LOCAL_POSE] += np.outer(jolt, jolt)
            HP[:, LOCAL_POSE] += np.outer(seen_as, jolt)
            L = cholesky(S + np.outer(seen_as, seen_as))
        self.jolt_m = float(np.sqrt(jolt[:3] @ jolt[:3]))
        state.correct(kalman_update(state.P, HP, L, residual.ravel()))
        return passed

    def _adapt_noise(self, distances: Array) -> None:
        """Real lenses and calibrations leave errors that no patch reveals, but that the innovations do."""
        excess = np.count_nonzero(distances > _UPPER_QUARTILE) - len(distances) / 4
        self.noise_scale = min(max(self.noise_scale * float(np.exp(ADAPTATION * excess)), 1.0), MAX_NOISE_SCALE)


def _find_jolt(L: Array, by_pose: Array, residual: Array) -> Array:
    """The motion (6,) that vision saw and the IMU missed, as after a knock or a wrong stamp; usually zero.

    It is added to the process noise. Forced into the Gaussian model instead, it would bend biases and calibration.
    """
    whitened = blas.dtrsm(1.0, L, np.column_stack([by_pose, residual]), lower=True)
    normal = whitened[:, :6].T @ whitened
    jolt = np.linalg.solve(normal[:, :6] + np.eye(6), normal[:, 6])
    return jolt * np.sqrt(max(1 - JOLT_GATE / (jolt @ normal[:, 6] + 1e-12), 0.0))


def epipolar_update(state: FilterState, seen: Observations) -> None:
    """Turn the right camera so that matches share their row. All matches fold into two measurements."""
    weights = seen.stereo / (EPIPOLAR_DISCOUNT * seen.covariance[:, 2, 2])
    # The turn about y barely shows in the rows, less than lens errors do. It is left to the disparities.
    A = seen.by_stereo_rotation[:, 1, ::2]
    R = np.linalg.inv((A.T * weights) @ A + np.eye(2))
    rows = [STEREO_ROTATION.start, STEREO_ROTATION.start + 2]
    HP = state.P[rows]
    state.correct(kalman_update(state.P, HP, cholesky(HP[:, rows] + R), R @ (A.T @ (weights * seen.epipolar))))
