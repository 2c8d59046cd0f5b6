"""The filter's vision through one camera: a stereo pair, a camera with depth, or one camera."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import gated_update
from vio_node.estimators.ekf.vision.admission import Admission
from vio_node.estimators.ekf.vision.common_motion import CommonMotion, Consensus
from vio_node.estimators.ekf.vision.epipolar import epipolar_residual
from vio_node.estimators.ekf.vision.landmark_update import LandmarkOutcome, LandmarkUpdate
from vio_node.estimators.ekf.vision.view import CorrectedView
from vio_node.estimators.start import Start
from vio_node.estimators.vision.arbitration import Evidence
from vio_node.estimators.vision.exposure_clock import ExposureClock
from vio_node.estimators.vision.movers import TrackClasses, TrackRecords
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import IntrinsicsCorrection, ShutterMotion
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS
from vio_node.settings import FilterSettings
from vio_node.tracking.features import StereoFeatures


@dataclass(frozen=True)
class FrameUpdate:
    """What one frame has shown."""

    view: CorrectedView
    outcome: LandmarkOutcome
    classes: TrackClasses
    recalibrated: Array  # (n, 3): how far its update of the calibration has moved the features
    consensus: Consensus | None  # where it ends a span

    @property
    def staying(self) -> Array:
        """The mask of the slots whose landmarks were seen, and have kept still."""
        staying = self.outcome.passed.copy()
        staying[staying] = ~self.classes.moving[self.outcome.rows[staying]]
        return staying


class FilterCamera:
    """One camera in the filter. `intrinsics` has those of all the cameras."""

    def __init__(
        self,
        rig: Rig,
        model: Mechanisation,
        settings: FilterSettings,
        start: Start,
        intrinsics: Sequence[IntrinsicsCorrection],
    ) -> None:
        self.model = model
        self.blocks = model.blocks
        self.records = TrackRecords(model.baseline_m, rig.has_depth, settings.first_depth_m, start.inverse_depths)
        self.admission = Admission(model, self.records, settings, rig)
        self.clock = ExposureClock()
        self.frame_ns: int | None = None  # of its last frame
        self.usable = 0  # how many of that frame's features would do for landmarks
        self.T_keyframe_camera = Pose.identity()  # at that frame
        self._intrinsics = intrinsics
        self._landmarks = LandmarkUpdate(model, settings, intrinsics, rig.has_depth)
        self._common_motion = CommonMotion(model.baseline_m, settings)
        # The camera's motion since that frame, with its covariance.
        self._T_then_now = Pose.identity()
        self._step_covariance = np.zeros((6, 6))

    def level_rows(self, state: FilterState, features: StereoFeatures) -> None:
        """At keyframes, refine the stereo rotation by the matches' epipolar errors."""
        if self.blocks.stereo_rotation.estimated and (features.keyframe or self.frame_ns is None):
            seen = Observations.of(features, self.blocks.stereo_rotation.value)
            gated_update(state, epipolar_residual(self.blocks, seen))

    def update(
        self, state: FilterState, features: StereoFeatures, motion: ShutterMotion, evidence: Evidence
    ) -> FrameUpdate:
        """Update a predicted state with a frame, and classify its tracks."""
        elapsed_s = 0.0 if self.frame_ns is None else (features.stamp_ns - self.frame_ns) / SECOND_NS
        seen = Observations.of(features, self.blocks.stereo_rotation.value)
        view = CorrectedView(self.blocks, seen, self._intrinsics[self.blocks.number], motion)
        outcome = self._landmarks.update(state, view, evidence, elapsed_s)
        self.follow_step(state)
        classes = self.records.classify(view.seen, self._T_then_now, self._step_covariance, elapsed_s)
        consensus = self._common_motion.add(view, self._T_then_now, elapsed_s)
        self._T_then_now = Pose.identity()
        self._step_covariance = np.zeros((6, 6))
        recalibrated = view.recalibrated()
        self.records.shift(recalibrated)
        self.frame_ns = features.stamp_ns
        self.usable = int(np.count_nonzero(classes.likely_static & view.seen.stereo))
        return FrameUpdate(view, outcome, classes, recalibrated, consensus)

    def follow_step(self, state: FilterState) -> None:
        """Before the state is settled: add its local motion to the camera's since this camera's last frame."""
        T_old_new, covariance = self.model.last_step(state, self.T_keyframe_camera)
        self._T_then_now = self._T_then_now @ T_old_new
        self._step_covariance = self._step_covariance + covariance
