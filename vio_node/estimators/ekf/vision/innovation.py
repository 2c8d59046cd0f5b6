"""A frame's residuals with their Jacobian and covariance."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from vio_node.estimators.ekf.algebra import LandmarkJacobian, cholesky, diagonal_blocks
from vio_node.estimators.ekf.landmarks.compiled import chi2_of
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.vision.jumps import Jump
from vio_node.estimators.ekf.vision.view import CorrectedView
from vio_node.geometry.arrays import Array, sandwich


class Innovation:
    """Slot k is measured by row `rows[k]` of `seen`. The slots that are not `present` change nothing.

    For an iterated update, the state's mean has been shifted by the error `about`, and the residuals refer to where
    it was before.
    """

    def __init__(
        self,
        state: FilterState,
        view: CorrectedView,
        rows: Array,
        present: Array,
        model: Mechanisation,
        about: Array | None = None,
    ) -> None:
        seen = view.seen
        self.blocks = model.blocks
        self._model = model
        self._about = about
        self._expected, self._by_state = model.expected(state)
        self.disparity = self._expected[:, 2]
        expected = self._expected.copy()
        H = LandmarkJacobian(self._by_state.own.copy(), self._by_state.shared.copy(), self._by_state.shared_rows)
        by_disparity = seen.by_disparity[rows]
        if by_disparity.any():
            expected[:, :2] += by_disparity * expected[:, 2:]
            for jacobian in (H.own, H.shared):
                jacobian[:, :2] += by_disparity[..., None] * jacobian[:, 2:]
        if about is not None:
            expected -= (H @ about[:, None]).reshape(-1, 3)
        H.shared[:] -= view.by_calibration(rows, self._expected)
        self.stereo = present & seen.stereo[rows]
        used = np.column_stack([present, present, self.stereo])
        self.residual = np.where(used, seen.measured[rows] - expected, 0.0)  # (slots, 3)
        self.H = LandmarkJacobian(H.own * used[..., None], H.shared * used[..., None], H.shared_rows)
        self.noise = seen.repeated_noise(rows)
        self.HP = self.H @ state.P
        self.S = self.H.completed(self.HP)
        self.covariances = diagonal_blocks(self.S)  # each slot's own part of S
        self.covariances += self.noise
        by_shared = self.H.shared.reshape(len(self.S), -1)
        self._by_local_pose = np.concatenate(
            [by_shared[:, self.blocks.shared.columns(part)] for part in state.local_pose.blocks], axis=1
        )
        self._factor: Array | None = None

    def allow_for_parallax(self, state: FilterState) -> None:
        """Add the noise that the Jacobian misses: the product of a disparity's error and the translation's.

        Without it, a filter that starts at speed takes all but the farthest landmarks for outliers.
        """
        disparity_variances = sandwich(self._by_state.own[:, 2:], state.landmark_covariances)
        shift_variance = state.P.diagonal()[state.local_translation.indices].mean() / self._model.baseline_m**2
        xy = self._expected[:, :2]
        parallax = disparity_variances * shift_variance * (np.eye(2) + xy[:, :, None] * xy[:, None, :])
        parallax[~self.stereo] = 0.0
        self.noise[:, :2, :2] += parallax
        self.covariances[:, :2, :2] += parallax

    def exclude(self, outliers: Array) -> None:
        """Take the slots that a mask marks out of the update. Zeroing their rows spares a copy of the matrices."""
        rows = np.flatnonzero(np.repeat(outliers, 3))
        if len(rows):
            self.HP[rows] = 0.0
            self._by_local_pose[rows] = 0.0
            self.S[rows] = 0.0
            self.S[:, rows] = 0.0
            self.S[rows, rows] = 1.0
            self._factor = None

    def factor(self) -> Array:
        """The lower Cholesky factor of S."""
        if self._factor is None:
            self._factor = cholesky(self.S)
        return self._factor

    def correction(self) -> Array:
        """The error of the state that an update with these residuals would find."""
        weights, _ = lapack.dpotrs(self.factor(), self.residual.ravel(), lower=True)
        return weights @ self.HP

    def looseness(self, present: Array) -> float:
        """The median of the predictions' variances, over those of their measurements."""
        ratios = np.sort(self.covariances[present, 0, 0] / self.noise[present, 0, 0])
        return float(ratios[len(ratios) // 2])

    def holds_at(self, state: FilterState, error: Array, slots: Array) -> bool:
        """Whether the linearisation is good to within the noise, at a state whose mean is shifted by this error."""
        step = error if self._about is None else error - self._about
        misses = self._model.expected(state)[0] - self._expected - (self._by_state @ step[:, None]).reshape(-1, 3)
        return bool(chi2_of(misses[slots], self.noise[slots]).sum() <= np.count_nonzero(slots))

    def jump(self) -> Jump | None:
        """The motion that these residuals show beyond what the prediction allows, if there is any."""
        columns = np.column_stack([self._by_local_pose, self.residual.ravel()])
        whitened = blas.dtrsm(1.0, self.factor(), columns, lower=True)
        normal = whitened[:, :6].T @ whitened
        return Jump.found(normal[:, :6], normal[:, 6])
