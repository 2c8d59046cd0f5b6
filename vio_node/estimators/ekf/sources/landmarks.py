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
from vio_node.estimators.arbitration import Evidence, is_contradicted
from vio_node.estimators.ekf.jumps import Jump, doubt_imu, doubt_mounting
from vio_node.geometry.arrays import Array, sandwich, transposed
from vio_node.geometry.chi2 import chi2_quantile
from vio_node.geometry.optics import OPTICS_SIZE, Optics
from vio_node.settings import FilterSettings
from vio_node.tracking.features import StereoFeatures

# With the prediction's variance this many times a measurement's, the gate alone would pass anything, and the Jacobian
# is taken far from the answer.
LOOSE_PREDICTION = 10.0
MAX_ITERATIONS = 4
XI=.5


@dataclass(frozen=True)
class LandmarkOutcome:
    """What became of the landmarks in one frame."""

    rows: Array  # (slots,): where their features are among the frame's
    present: Array  # (slots,): their features were there
    passed: Array  # (slots,): and passed the gate
    missed_motion_m: float = 0.0  # how far the motion that they saw lay from any that the IMU allows
    knock_rad: float = 0.0  # how far they saw the camera turn on the IMU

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
        self._calm_s = np.inf  # since the last jump
        self._noise_scale = 1.0  # multiplies the variances that the tracker claims

    def observe(self, state: FilterState, features: StereoFeatures) -> Observations:
        """The features as measurements, under the state's calibration."""
        return Observations.of(features, state.stereo_rotation.value, self._noise_scale)

    def update(
        self, state: FilterState, view: CorrectedView, held: Array, evidence: Evidence, elapsed_s: float
    ) -> LandmarkOutcome:
        """Gate the landmarks' features and update with the rest. The rows `held` are consider states."""
        seen = view.seen
        rows, present = seen.find(state.own_ids)
        self._calm_s += elapsed_s
        if not present.any():
            return LandmarkOutcome(rows, present, present)
        slide = np.where(present, seen.slide[rows], 0.0)
        self._let_slide(state, seen.covariance[rows, :2, :2] * slide[:, None, None])
        constraint = self._keeper(state, seen)

        innovation = Innovation(state, view, rows, present, self._model)
        is_loose = _looseness(innovation, present) > LOOSE_PREDICTION
        passed = self._inliers(innovation, state, present, is_loose, evidence)
        jump = innovation.jump() if evidence.lets_overrule(passed, innovation.disparity) else None
        is_knock = jump is not None and self._allow(jump, state, evidence, elapsed_s)

        about = np.zeros(state.size)
        for iteration in range(max(MAX_ITERATIONS if is_loose or jump else 1, self._iterations) - 1):
            if iteration or not jump:
                correction = innovation.correction()
                correction[held] = 0.0
                if iteration + 1 >= self._iterations and self._has_settled(state, innovation, about, correction, passed):
                    break
                about = correction
            with state.shifted(about):
                constraint.move_to(state)
                innovation = Innovation(state, view, rows, present, self._model, about)
                passed = self._inliers(innovation, state, present, True, evidence)
        apply_update(state, innovation.HP, innovation.factor(), innovation.residual.ravel(), held)
        constraint.move_to(state)
        if jump is None:
            return LandmarkOutcome(rows, present, passed)
        return LandmarkOutcome(rows, present, passed, 0.0 if is_knock else jump.shift_m, jump.turn_rad if is_knock else 0.0)

    def _has_settled(self, state, innovation, about, correction, passed) -> bool:
        with state.shifted(correction):
            expected = self._model.expected(state)[0]
        miss = expected - innovation.expected - (innovation.by_state @ (correction - about)[:, None]).reshape(-1, 3)
        return bool(chi2_of(miss[passed], innovation.noise[passed]).sum() <= XI*np.count_nonzero(passed))

    def _allow(self, jump: Jump, state: FilterState, evidence: Evidence, elapsed_s: float) -> bool:
        """Add the jump to the process noise. Returns whether it is taken for a knock that has turned the camera."""
        # Knocks are rare. Turns that keep coming are the gyro's.
        is_knock = jump.is_turn and state.camera_rotation.estimated and self._calm_s > 1.0
        self._calm_s = 0.0
        if is_knock:
            doubt_mounting(state, self._model, jump)
        if evidence.knocked or not is_knock:
            doubt_imu(state, jump, elapsed_s)
        return is_knock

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

    def _inliers(
        self, innovation: Innovation, state: FilterState, present: Array, is_loose: bool, evidence: Evidence
    ) -> Array:
        """The mask of the slots to update with. The others are excluded from the innovation."""
        gates = np.where(innovation.stereo, self._stereo_gate, self._mono_gate)
        chi2 = chi2_of(innovation.residual, innovation.covariances)
        passed = present & (chi2 < gates)
        imu_in_doubt = is_contradicted(passed, present)
        if is_loose or imu_in_doubt:
            agreeing = present & (_chi2_among_themselves(innovation, state, imu_in_doubt) < gates)
            # Landmarks that side with the IMU against the majority show that there are two motions.
            unopposed = evidence.knocked or np.count_nonzero(passed & ~agreeing) < MIN_TRACKING_INLIERS
            if imu_in_doubt and unopposed and evidence.lets_overrule(agreeing, innovation.disparity):
                passed = agreeing
            elif is_loose:
                passed &= agreeing
        else:
            self._noise_scale = adapted_noise(self._noise_scale, chi2[present])
        innovation.exclude(present & ~passed)
        return passed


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
        prior += sandwich(by_local_pose.T, np.diag(np.repeat([.1,.03],3)**2))
    return distance_from_consensus(innovation.residual, shared, own, prior, innovation.disparity)
