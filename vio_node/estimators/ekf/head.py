"""The filter's vision through one head: a stereo pair, a camera with depth, or one camera."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf import source
from vio_node.estimators.ekf.admission import Admission
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.motion import Predictor
from vio_node.estimators.ekf.sources.epipolar import epipolar_residual
from vio_node.estimators.ekf.sources.landmarks import LandmarkOutcome, LandmarkSource
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.view import CorrectedView, camera_motion
from vio_node.estimators.movers import TrackRecords, Verdicts
from vio_node.estimators.arbitration import Evidence
from vio_node.geometry.arrays import Array
from vio_node.geometry.optics import Optics
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import FilterSettings
from vio_node.tracking.features import StereoFeatures



@dataclass(frozen=True)
class Look:
    """What one frame has shown."""

    view: CorrectedView
    outcome: LandmarkOutcome
    verdicts: Verdicts

    @property
    def staying(self) -> Array:
        """The mask of the slots whose landmarks were seen, and have kept still."""
        staying = self.outcome.passed.copy()
        staying[staying] = ~self.verdicts.moving[self.outcome.rows[staying]]
        return staying


class Head:
    """Its methods take a state that is looking through it."""

    def __init__(
        self, rig: Rig, model: Mechanisation, settings: FilterSettings, inverse_depths: dict[int, float], optics
    ) -> None:
        self.model = model
        self.admission = Admission(model, settings, rig.has_depth)
        self.records = TrackRecords(model.baseline_m, settings.first_depth_m, inverse_depths)
        self.frame_ns: int | None = None  # of its last frame
        self.usable = 0  # how many of that frame's features would do for landmarks
        self.T_keyframe_camera = Pose.identity()  # at that frame
        self._optics = Optics(rig, model.baseline_m)
        self._landmarks = LandmarkSource(model, settings, optics)
        self._is_stereo = rig.is_stereo
        # The camera's motion since that frame, with its covariance.
        self._T_then_now = Pose.identity()
        self._step_covariance = np.zeros((6, 6))

    def level_rows(self, state: FilterState, features: StereoFeatures, held: Array) -> None:
        """At keyframes, refine the stereo rotation by the matches' epipolar errors."""
        if state.stereo_rotation.estimated and (features.keyframe or self.frame_ns is None):
            source.update(state, epipolar_residual(state, self._landmarks.observe(state, features)), held)

    def look(
        self, state: FilterState, features: StereoFeatures, imu: ImuSamples, predictor: Predictor, evidence: Evidence, held
    ) -> Look:
        """Update a predicted state with a frame, and judge its tracks."""
        view = self._view(state, features, imu, predictor)
        elapsed_s = 0.0 if self.frame_ns is None else (features.stamp_ns - self.frame_ns) / SECOND_NS
        outcome = self._landmarks.update(state, view, held, evidence, elapsed_s)
        verdicts = self._judge(state, view, elapsed_s)
        self.frame_ns = features.stamp_ns
        self.usable = int(np.count_nonzero(verdicts.likely_static & view.seen.stereo))
        return Look(view, outcome, verdicts)

    def follow_step(self, state: FilterState) -> None:
        """Before the state is settled: add its local motion to the camera's since this head's last frame."""
        T_old_new, covariance = self.model.last_step(state, self.T_keyframe_camera)
        self._T_then_now = self._T_then_now @ T_old_new
        self._step_covariance = self._step_covariance + covariance

    def _view(
        self, state: FilterState, features: StereoFeatures, imu: ImuSamples, predictor: Predictor
    ) -> CorrectedView:
        motion = camera_motion(state, imu, features.stamp_ns + state.time_offset_ns, predictor.reading)
        seen = self._landmarks.observe(state, features)
        return CorrectedView(state, seen, self._optics, motion)

    def _judge(self, state: FilterState, view: CorrectedView, elapsed_s: float) -> Verdicts:
        """Compare every track with the motion that the updates have found."""
        self.follow_step(state)
        verdicts = self.records.judge(view.seen, self._T_then_now, self._step_covariance, elapsed_s)
        self.records.shift(view.recalibrated(state))
        self._T_then_now = Pose.identity()
        self._step_covariance = np.zeros((6, 6))
        return verdicts


def share_slots(slots: int, usable: list[int]) -> list[int]:
    """How many slots each head may hold, given its usable features: an even share, and what the others leave."""
    even = slots // len(usable)
    claims = [min(count, even) for count in usable]
    return [slots - (sum(claims) - claim) for claim in claims]
