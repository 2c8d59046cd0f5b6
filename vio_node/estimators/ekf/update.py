"""The measurement updates, and the gates that keep outliers from them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from vio_node.estimators.ekf.algebra import cholesky, kalman_update
from vio_node.estimators.ekf.consensus import distance_from_consensus
from vio_node.estimators.ekf.innovation import Innovation
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.scale import ScaleKeeper
from vio_node.estimators.ekf.state import POSE_COLUMNS, SHARED, STEREO_ROTATION, FilterState
from vio_node.estimators.interface import MIN_WITNESSES
from vio_node.estimators.observations import Observations, adapted_noise
from vio_node.geometry.arrays import Array, mahalanobis, sandwich
from vio_node.settings import FilterSettings

# With the prediction this many times more uncertain than a measurement, the gate alone would pass anything,
# and the Jacobian is taken too far from the answer.
LOOSE_PREDICTION = 10.0
RELINEARISATIONS = 2
# When the gate passes less than this share and as many agree on another motion, the IMU is in doubt, not they.
MAJORITY = 0.7
_ANY_JOLT = np.diag(np.repeat([0.0, 0.1, 0.03], [POSE_COLUMNS.start, 3, 3]) ** 2)  # m, rad


class LandmarkUpdate:
    def __init__(self, model: Mechanisation, settings: FilterSettings) -> None:
        self._model, self._iterations, self._hold_scale = model, settings.iterations, settings.hold_scale
        self._gates = chdtri([2, 3], 1 - settings.gate_probability)
        self.jolt_m = 0.0  # how far the last frame's motion was from any that the IMU allows
        self.noise_scale = 1.0  # multiplies the variances that the tracker claims

    def __call__(self, state: FilterState, seen: Observations, rows: Array, present: Array, hidden: Array) -> Array:
        """Update with row `rows[k]` for each present slot k. Returns the mask of the slots that passed the gate.

        The `hidden` states lend their uncertainty but are not changed, as in a Schmidt filter.
        """
        keeper = ScaleKeeper(state, self._model) if self._hold_scale and not seen.stereo.any() else None
        innovation = Innovation(state, seen, rows, present, self._model)
        uncertain = innovation.blocks[:, 0, 0] > LOOSE_PREDICTION * innovation.R[:, 0, 0]
        loose = bool(np.count_nonzero(uncertain) > np.count_nonzero(present) / 2)
        passed = self._gate(innovation, state, present, loose)
        innovation.exclude(present & ~passed)
        L = cholesky(innovation.S)
        for _ in range(max(RELINEARISATIONS * loose, self._iterations - 1)):
            about = lapack.dpotrs(L, innovation.residual.ravel(), lower=True)[0] @ innovation.HP
            about[hidden] = 0.0
            if keeper:
                keeper.move_to(state.mean_plus(about))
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
        if keeper:
            keeper.move_to(state)
        return passed

    def _gate(self, innovation: Innovation, state: FilterState, present: Array, loose: bool) -> Array:
        gates, count = self._gates[innovation.stereo.astype(np.intp)], np.count_nonzero(present)
        distance = mahalanobis(innovation.residual, innovation.blocks)
        passed = present & (distance < gates)
        doubted = count >= MIN_WITNESSES and np.count_nonzero(passed) < MAJORITY * count
        if not (loose or doubted):
            self.noise_scale = adapted_noise(self.noise_scale, distance[present])
            return passed
        own = sandwich(innovation.H.own, state.landmark_blocks) + innovation.R
        prior = state.P[SHARED, SHARED] + doubted * _ANY_JOLT
        distance = distance_from_consensus(innovation.residual, innovation.H.shared, own, prior, innovation.disparity)
        agreeing = present & (distance < gates)
        if doubted and np.count_nonzero(agreeing) >= MAJORITY * count:
            return agreeing
        return passed & agreeing if loose else passed


def epipolar_update(state: FilterState, seen: Observations) -> None:
    """Turn the right camera so that matches share their row. All matches fold into two measurements."""
    H, g = seen.epipolar_information()
    R, rows = np.linalg.inv(H + np.eye(2)), [STEREO_ROTATION.start, STEREO_ROTATION.start + 2]
    HP = state.P[rows]
    state.correct(kalman_update(state.P, HP, cholesky(HP[:, rows] + R), R @ g))
