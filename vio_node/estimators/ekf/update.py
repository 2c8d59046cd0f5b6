"""The measurement updates, and the gates that keep outliers from them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from vio_node.estimators.ekf.algebra import cholesky, kalman_update
from vio_node.estimators.ekf.consensus import distance_from_consensus
from vio_node.estimators.ekf.innovation import Innovation
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.observations import Observations
from vio_node.estimators.ekf.state import POSE_COLUMNS, SHARED, STEREO_ROTATION, FilterState
from vio_node.estimators.interface import MIN_WITNESSES
from vio_node.geometry.arrays import Array, mahalanobis, sandwich
from vio_node.settings import FilterSettings

# With the prediction this many times more uncertain than a measurement, the gate alone would pass anything,
# and the Jacobian is taken too far from the answer.
LOOSE_PREDICTION = 10.0
RELINEARISATIONS = 2
# When the gate passes less than this share and as many agree on another motion, the IMU is in doubt, not they.
MAJORITY = 0.7
_ANY_JOLT = np.diag(np.repeat([0.0, 0.1, 0.03], [POSE_COLUMNS.start, 3, 3]) ** 2)  # m, rad
_UPPER_QUARTILE = chdtri(3, 0.25)
ADAPTATION = 0.005  # per landmark above that quartile
MAX_NOISE_SCALE = 25.0
# Epipolar errors are mostly the lens model's and repeat in every frame, so they count for far less than their noise.
EPIPOLAR_DISCOUNT = 100.0


class LandmarkUpdate:
    def __init__(self, model: Mechanisation, settings: FilterSettings) -> None:
        self._model, self._iterations = model, settings.iterations
        self._gates = chdtri([2, 3], 1 - settings.gate_probability)
        self.jolt_m = 0.0  # how far the last frame's motion was from any that the IMU allows
        self.noise_scale = 1.0  # multiplies the variances that the tracker claims

    def __call__(self, state: FilterState, seen: Observations, rows: Array, present: Array, hidden: Array) -> Array:
        """Update with row `rows[k]` for each present slot k. Returns the mask of the slots that passed the gate.

        The `hidden` states lend their uncertainty but are not changed, as in a Schmidt filter.
        """
        innovation = Innovation(state, seen, rows, present, self._model)
        uncertain = innovation.blocks[:, 0, 0] > LOOSE_PREDICTION * innovation.R[:, 0, 0]
        loose = bool(np.count_nonzero(uncertain) > np.count_nonzero(present) / 2)
        passed = self._gate(innovation, state, present, loose)
        innovation.exclude(present & ~passed)
        L = cholesky(innovation.S)
        for _ in range(max(RELINEARISATIONS * loose, self._iterations - 1)):
            about = lapack.dpotrs(L, innovation.residual.ravel(), lower=True)[0] @ innovation.HP
            about[hidden] = 0.0
            innovation = Innovation(state, seen, rows, passed, self._model, about)
            L = cholesky(innovation.S)

        jolt = innovation.find_jolt(L) if np.count_nonzero(passed) >= MIN_WITNESSES else np.zeros(6)
        self.jolt_m = float(np.sqrt(jolt[:3] @ jolt[:3]))
        if jolt.any():
            innovation.allow(jolt, state)
            L = cholesky(innovation.S)

        unchanged = state.P[hidden[:, None], hidden]
        correction = kalman_update(state.P, innovation.HP, L, innovation.residual.ravel())
        state.P[hidden[:, None], hidden], correction[hidden] = unchanged, 0.0
        state.correct(correction)
        return passed

    def _gate(self, innovation: Innovation, state: FilterState, present: Array, loose: bool) -> Array:
        gates, count = self._gates[innovation.stereo.astype(np.intp)], np.count_nonzero(present)
        distance = mahalanobis(innovation.residual, innovation.blocks)
        passed = present & (distance < gates)
        doubted = count >= MIN_WITNESSES and np.count_nonzero(passed) < MAJORITY * count
        if not (loose or doubted):
            self._adapt_noise(distance[present])
            return passed
        own = sandwich(innovation.H.own, state.landmark_blocks) + innovation.R
        prior = state.P[SHARED, SHARED] + doubted * _ANY_JOLT
        distance = distance_from_consensus(innovation.residual, innovation.H.shared, own, prior, innovation.disparity)
        agreeing = present & (distance < gates)
        if doubted and np.count_nonzero(agreeing) >= MAJORITY * count:
            return agreeing
        return passed & agreeing if loose else passed

    def _adapt_noise(self, distances: Array) -> None:
        """Real lenses and calibrations leave errors that no patch reveals, but that the innovations do."""
        excess = np.count_nonzero(distances > _UPPER_QUARTILE) - len(distances) / 4
        self.noise_scale = min(max(self.noise_scale * float(np.exp(ADAPTATION * excess)), 1.0), MAX_NOISE_SCALE)


def epipolar_update(state: FilterState, seen: Observations) -> None:
    """Turn the right camera so that matches share their row. All matches fold into two measurements."""
    weights = seen.stereo / (EPIPOLAR_DISCOUNT * seen.covariance[:, 2, 2])
    # The turn about y barely shows in the rows, less than lens errors do. It is left to the disparities.
    A = seen.by_stereo_rotation[:, 1, ::2]
    R = np.linalg.inv((A.T * weights) @ A + np.eye(2))
    rows = [STEREO_ROTATION.start, STEREO_ROTATION.start + 2]
    HP = state.P[rows]
    state.correct(kalman_update(state.P, HP, cholesky(HP[:, rows] + R), R @ (A.T @ (weights * seen.epipolar))))
