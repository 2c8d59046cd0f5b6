"""Features measure the landmarks. Their Jacobian is block-diagonal plus a few dense columns, which the update uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.landmarks.compiled import chi2_of
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import apply_update
from vio_node.estimators.ekf.vision.consensus import chi2_among_landmarks
from vio_node.estimators.ekf.vision.innovation import Innovation
from vio_node.estimators.ekf.vision.jumps import Jump, doubt_imu, doubt_mounting
from vio_node.estimators.ekf.vision.observability import CalibrationConstraint
from vio_node.estimators.ekf.vision.scale import ScaleConstraint
from vio_node.estimators.ekf.vision.view import CorrectedView
from vio_node.estimators.interface import MIN_TRACKING_INLIERS
from vio_node.estimators.vision.arbitration import Evidence
from vio_node.estimators.vision.gate import feature_gate
from vio_node.estimators.vision.movers import MEMORY_S
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.intrinsics import IntrinsicsCorrection
from vio_node.settings import FilterSettings

# With the prediction's variance this many times a measurement's, the gate alone would pass anything, and the Jacobian
# is taken far from the answer.
LOOSE_PREDICTION = 10.0
MAX_LINEARISATIONS = 10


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


class LandmarkUpdate:
    """Updates the filter with the features of one camera's landmarks. `intrinsics` has those of all the cameras."""

    def __init__(
        self,
        model: Mechanisation,
        settings: FilterSettings,
        intrinsics: Sequence[IntrinsicsCorrection],
        has_depth: bool,
    ) -> None:
        self._model = model
        self._intrinsics = intrinsics
        self._has_depth = has_depth
        self._least_linearisations = settings.iterations
        self._hold_scale = settings.hold_scale
        self._gate_probability = settings.gate_probability
        self._since_knock_s = 0.0

    def update(self, state: FilterState, view: CorrectedView, evidence: Evidence, elapsed_s: float) -> LandmarkOutcome:
        """Choose the inliers and update with them. After a loose prediction or a jump, do both until they settle."""
        seen = view.seen
        rows, present = seen.find(state.ids_of(self._model.blocks))
        self._since_knock_s += elapsed_s
        if not present.any():
            return LandmarkOutcome(rows, present, present)
        drift = np.where(present, seen.drift[rows], 0.0)
        self._let_drift(state, seen.covariance[rows, :2, :2] * drift[:, None, None])
        constraints = self._constraints(state, has_stereo=bool(seen.stereo.any()))

        innovation = Innovation(state, view, rows, present, self._model)
        is_loose = innovation.looseness(present) > LOOSE_PREDICTION
        # A loose prediction's first linearisation only finds where to take the next: its noise would let movers in.
        least_linearisations = max(self._least_linearisations, 2 if is_loose else 1)
        if is_loose and not self._has_depth:
            innovation.allow_for_parallax(state)
        passed = self._keep_inliers(innovation, state, present, is_loose, evidence)
        jump = innovation.jump() if evidence.favours_vision(passed, innovation.disparity) else None
        if jump is not None:
            jump = self._allow(jump, state, evidence, elapsed_s)
            is_loose = True
            innovation = Innovation(state, view, rows, passed, self._model)

        for done in range(1, max(MAX_LINEARISATIONS if is_loose else 1, least_linearisations)):
            about = innovation.correction()
            about[state.considered] = 0.0
            with state.shifted(about):
                if done >= least_linearisations and innovation.holds_at(state, about, passed):
                    break
                for constraint in constraints:
                    constraint.move_to(state)
                innovation = Innovation(state, view, rows, present, self._model, about)
                passed = self._keep_inliers(innovation, state, present, is_loose, evidence)
        apply_update(state, innovation.HP, innovation.factor(), innovation.residual.ravel())
        for constraint in constraints:
            constraint.move_to(state)

        if jump is None:
            return LandmarkOutcome(rows, present, passed)
        if jump.is_knock:
            return LandmarkOutcome(rows, present, passed, knock_rad=jump.turn_rad)
        return LandmarkOutcome(rows, present, passed, missed_motion_m=jump.shift_m)

    def _constraints(self, state: FilterState, has_stereo: bool) -> list[ScaleConstraint | CalibrationConstraint]:
        constraints: list[ScaleConstraint | CalibrationConstraint] = []
        if self._hold_scale and not has_stereo and len(state.cameras) == 1:
            constraints.append(ScaleConstraint(state, self._model))
        return [*constraints, CalibrationConstraint(state, self._model, self._intrinsics)]

    def _let_drift(self, state: FilterState, covariances: Array) -> None:
        """Add noise (slots, 2, 2) to where each landmark appears in the image."""
        model = self._model
        if model.form.in_camera:
            state.landmark_covariances[:, :2, :2] += covariances
            return
        drifting = covariances.any(axis=(1, 2))
        if drifting.any():
            camera = model.camera(state).pose
            measured = model.form.observe(state.landmarks[drifting], camera, model.baseline_m).value
            by_measured = model.form.create(measured, camera, model.baseline_m).by_point
            state.landmark_covariances[drifting] += sandwich(by_measured[..., :2], covariances[drifting])

    def _keep_inliers(
        self, innovation: Innovation, state: FilterState, present: Array, is_loose: bool, evidence: Evidence
    ) -> Array:
        """Exclude the outliers from the innovation. Returns the mask of the other slots."""
        gates = feature_gate(innovation.stereo, self._gate_probability)
        passed = present & (chi2_of(innovation.residual, innovation.covariances) < gates)
        imu_in_doubt = bool(2 * np.count_nonzero(present & ~passed) > np.count_nonzero(passed))
        if is_loose or imu_in_doubt:
            agreeing = present & (chi2_among_landmarks(innovation, state, imu_in_doubt) < gates)
            # Landmarks that side with the IMU against the others show that there are two motions.
            unopposed = evidence.knocked or np.count_nonzero(passed & ~agreeing) < MIN_TRACKING_INLIERS
            if imu_in_doubt and unopposed and evidence.favours_vision(agreeing, innovation.disparity):
                passed = agreeing
            elif is_loose:
                passed &= agreeing
        innovation.exclude(present & ~passed)
        return passed

    def _allow(self, jump: Jump, state: FilterState, evidence: Evidence, elapsed_s: float) -> Jump:
        """Add a jump to the process noise. Returns it as it was understood."""
        if jump.is_knock:
            # Knocks are rare. Turns at the very start, or that keep coming, are the gyro's or the clock's.
            jump = replace(jump, is_knock=self._model.blocks.rotation.estimated and self._since_knock_s > MEMORY_S)
            self._since_knock_s = 0.0
        if jump.is_knock:
            doubt_mounting(state, self._model, jump)
        if evidence.knocked or not jump.is_knock:
            doubt_imu(state, jump, elapsed_s)
        return jump
