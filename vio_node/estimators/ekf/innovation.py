"""A frame's residuals with their Jacobian and covariance."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from vio_node.estimators.ekf.algebra import LandmarkJacobian
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import LOCAL_POSE, POSE_COLUMNS, STEREO_COLUMNS, FilterState, diagonal_blocks
from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array

# χ² with six degrees of freedom, past which the prediction's error is not Gaussian noise.
JOLT_GATE = 25.0


class Innovation:
    """Slot k is measured by row `rows[k]` of `seen`. Slots that are not `present` have inert rows.

    It is linearised at the state plus the error `about`, if that is given.
    """

    def __init__(
        self,
        state: FilterState,
        seen: Observations,
        rows: Array,
        present: Array,
        model: Mechanisation,
        about: Array | None = None,
    ) -> None:
        expected, H = model.expected(state if about is None else state.mean_plus(about))
        self.disparity = expected[:, 2].copy()
        if seen.from_right:
            for values in (expected, H.own, H.shared):
                values[:, 0] -= values[:, 2]
        if about is not None:
            expected -= (H @ about[:, None]).reshape(-1, 3)
        used = np.repeat(present[:, None], 3, axis=1)
        used[:, 2] &= seen.stereo[rows]
        H.shared[:, 2, STEREO_COLUMNS] = seen.by_stereo_rotation[rows, 0]
        self.stereo = used[:, 2]
        self.residual = (seen.measured[rows] - expected) * used
        self.H = LandmarkJacobian(H.own * used[..., None], H.shared * used[..., None])
        self.R = seen.covariance[rows]
        self.HP = self.H @ state.P
        self.S = self.H @ np.ascontiguousarray(self.HP.T)
        self.blocks = diagonal_blocks(self.S)
        self.blocks += self.R
        self._by_pose = self.H.shared.reshape(len(self.S), -1)[:, POSE_COLUMNS]

    def exclude(self, outliers: Array) -> None:
        """Their rows are cut loose rather than cut out, which would copy the matrices."""
        cut = np.flatnonzero(np.repeat(outliers, 3))
        if len(cut):
            self.HP[cut], self.S[cut], self.S[:, cut], self._by_pose[cut] = 0.0, 0.0, 0.0, 0.0
            self.S[cut, cut] = 1.0

    def find_jolt(self, L: Array) -> Array:
        """The motion (6,) that vision saw and the IMU missed, as after a knock; usually zero. L factors S."""
        whitened = blas.dtrsm(1.0, L, np.column_stack([self._by_pose, self.residual.ravel()]), lower=True)
        normal = whitened[:, :6].T @ whitened
        jolt = np.linalg.solve(normal[:, :6] + np.eye(6), normal[:, 6])
        return jolt * np.sqrt(max(1 - JOLT_GATE / (abs(jolt @ normal[:, 6]) + 1e-12), 0.0))

    def allow(self, jolt: Array, state: FilterState) -> None:
        """Add a jolt to the process noise. Forced into the Gaussian model, it would bend biases and calibration."""
        seen_as = self._by_pose @ jolt
        state.P[LOCAL_POSE, LOCAL_POSE] += np.outer(jolt, jolt)
        self.HP[:, LOCAL_POSE] += np.outer(seen_as, jolt)
        self.S += np.outer(seen_as, seen_as)
