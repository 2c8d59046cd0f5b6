"""Features measure the landmarks. Their Jacobian is block-diagonal plus a few dense columns, which the update uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.consensus import distance_from_consensus
from vio_node.estimators.ekf.innovation import Innovation
from vio_node.estimators.ekf.landmarks_compiled import chi2_of
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.unobservable import CalibrationConstraint
from vio_node.estimators.ekf.scale import ScaleKeeper
from vio_node.estimators.ekf.source import apply_update
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.view import CorrectedView
from vio_node.estimators.interface import MIN_TRACKING_INLIERS
from vio_node.estimators.observations import Observations, adapted_noise
from vio_node.estimators.overruling import Evidence
from vio_node.estimators.trust import FILTER_DOUBT
from vio_node.geometry.arrays import Array, sandwich, transposed
from vio_node.geometry.chi2 import chi2_quantile
from vio_node.geometry.optics import OPTICS_SIZE, Optics
from vio_node.settings import FilterSettings
from vio_node.tracking.features import StereoFeatures

# With the prediction's variance this many times a measurement's, the gate alone would pass anything.
LOOSE_PREDICTION = 10.0
# With this many, the Jacobian is also taken too far from the answer.
FAR_PREDICTION = 100.0
RELINEARISATIONS = 2


@dataclass(frozen=True)
class LandmarkOutcome:
    """What became of the landmarks in one frame."""

    rows: Array  # (slots,): where their features are among the frame's
    present: Array  # (slots,): their features were there
    passed: Array  # (slots,): and passed the gate
    mean_slide: float = 0.0  # of those features
    missed_motion_m: float = 0.0  # how far the motion that they saw lay from any that the IMU allows

    @property
    def inliers(self) -> int:
        """How many landmarks updated the filter."""
        return int(np.count_nonzero(self.passed))

    @property
    def outliers(self) -> int:
        """How many the gate rejected."""
        return int(np.count_nonzero(self.present)) - self.inliers

    @property
    def tracking(self) -> bool:
        """Whether vision has confirmed this frame's pose."""
        return self.inliers >= MIN_TRACKING_INLIERS


class LandmarkSource:
    """Updates the filter with the features of the landmarks that it holds."""

    def __init__(self, model: Mechanisation, settings: FilterSettings, optics: Sequence[Optics]) -> None:
        self._optics = optics
        self._model = model
        self._iterations = settings.iterations
        self._hold_scale = settings.hold_scale
        self._stereo_gate = chi2_quantile(3, settings.gate_probability)
        self._mono_gate = chi2_quantile(2, settings.gate_probability)
        self._noise_scale = 1.0  # multiplies the variances that the tracker claims

    def observe(self, state: FilterState, features: StereoFeatures) -> Observations:
        """The features as measurements, under the state's calibration."""
        return Observations.of(features, state.stereo_rotation.value, self._noise_scale)

    def update(self, state: FilterState, view: CorrectedView, held: Array, evidence: Evidence) -> LandmarkOutcome:
        """Gate the landmarks' features and update with the rest. The rows `held` are Schmidt states."""
        seen = view.seen
        rows, present = seen.find(state.own_ids)
        if not present.any():
            return LandmarkOutcome(rows, present, present)
        slide = np.where(present, seen.slide[rows], 0.0)
        self._let_slide(state, seen.covariance[rows, :2, :2] * slide[:, None, None])
        keeper = self._keeper(state, seen)

        innovation = Innovation(state, view, rows, present, self._model)
        looseness = _looseness(innovation, present)
        passed = self._gate(innovation, state, present, looseness > LOOSE_PREDICTION, evidence)
        innovation.exclude(present & ~passed)
        for _ in range(max(RELINEARISATIONS if looseness > FAR_PREDICTION else 0, self._iterations - 1)):
            about = innovation.correction()
            about[held] = 0.0
            with state.shifted(about):
                if keeper:
                    keeper.move_to(state)
                innovation = Innovation(state, view, rows, passed, self._model, about)

        may_overrule = evidence.lets_overrule(passed, innovation.disparity)
        missed_motion_m = innovation.allow_missed_motion(state) if may_overrule else 0.0
        apply_update(state, innovation.HP, innovation.factor(), innovation.residual.ravel(), held)
        if keeper:
            keeper.move_to(state)
        return LandmarkOutcome(rows, present, passed, float(slide[present].mean()), missed_motion_m)

    def _keeper(self, state: FilterState, seen: Observations) -> ScaleKeeper | CalibrationConstraint | None:
        if self._hold_scale and not seen.stereo.any():
            return ScaleKeeper(state, self._model)
        return CalibrationConstraint(state, self._model, self._optics)

    def _let_slide(self, state: FilterState, covariances: Array) -> None:
        """Add noise (slots, 2, 2) to where each landmark appears in the image."""
        model = self._model
        if model.form.in_camera:
            state.landmark_covariances[:, :2, :2] += covariances
            return
        sliding = covariances.any(axis=(1, 2))
        if sliding.any():
            camera = model.camera(state).pose
            measured = model.form.observe(state.landmarks[sliding], camera, model.baseline_m).value
            by_measured = model.form.create(measured, camera, model.baseline_m).by_point
            state.landmark_covariances[sliding] += sandwich(by_measured[..., :2], covariances[sliding])

    def _gate(
        self, innovation: Innovation, state: FilterState, present: Array, loose: bool, evidence: Evidence
    ) -> Array:
        """The mask of the slots to update with."""
        gates = np.where(innovation.stereo, self._stereo_gate, self._mono_gate)
        chi2 = chi2_of(innovation.residual, innovation.covariances)
        passed = present & (chi2 < gates)
        imu_in_doubt = FILTER_DOUBT.applies(passed, present)
        if not (loose or imu_in_doubt):
            self._noise_scale = adapted_noise(self._noise_scale, chi2[present])
            return passed
        agreeing = present & (_chi2_among_themselves(innovation, state, imu_in_doubt) < gates)
        if imu_in_doubt and not FILTER_DOUBT.applies(agreeing, present):
            # Landmarks that side with the IMU against the majority show that there are two motions.
            unopposed = np.count_nonzero(passed & ~agreeing) < MIN_TRACKING_INLIERS
            if (evidence.imu_is_suspect or unopposed) and evidence.lets_overrule(agreeing, innovation.disparity):
                return agreeing
            return passed
        return passed & agreeing if loose else passed


def _looseness(innovation: Innovation, present: Array) -> float:
    """The median of the predictions' variances, over those of their measurements."""
    ratios = np.sort(innovation.covariances[present, 0, 0] / innovation.noise[present, 0, 0])
    return float(ratios[len(ratios) // 2])


def _chi2_among_themselves(innovation: Innovation, state: FilterState, imu_in_doubt: bool) -> Array:
    """Each landmark's χ² against the motion that most of them agree on."""
    prior = state.P[state.shared.square]
    shared = innovation.H.shared.copy()
    covariances = state.landmark_covariances
    if state.optics.estimated:
        # What a landmark's error owes to the optics is common to all, and not its own.
        optics = state.optics.rows
        cross = state.P[state.landmark_rows, optics].reshape(len(state.ids), -1, OPTICS_SIZE)
        by_optics = cross @ np.linalg.inv(state.P[optics, optics] + 1e-18 * np.eye(OPTICS_SIZE))
        covariances = covariances - by_optics @ transposed(cross)
        shared[..., state.shared.columns(state.optics)] += innovation.H.own @ by_optics
    own = sandwich(innovation.H.own, covariances) + innovation.noise
    if imu_in_doubt:
        by_local_pose = state.shared.dense(state.local_pose.split(np.eye(6)))
        prior += sandwich(by_local_pose.T, FILTER_DOUBT.covariance)
    return distance_from_consensus(innovation.residual, shared, own, prior, innovation.disparity)
