"""One frame of the EKF, whatever its landmark form, mechanisation and sources."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.aiding import Aiding
from vio_node.estimators.ekf import readout, source
from vio_node.estimators.ekf.admission import Admission
from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.forms import LandmarkForm
from vio_node.estimators.ekf.mechanisation import MECHANISATION_TYPES, imu_motion
from vio_node.estimators.ekf.motion import Predictor, add_drift
from vio_node.estimators.ekf.sources.epipolar import epipolar_residual
from vio_node.estimators.ekf.sources.landmarks import LandmarkOutcome, LandmarkSource
from vio_node.estimators.ekf.sources.standstill import StandstillSource
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.view import CorrectedView, camera_motion
from vio_node.estimators.interface import Estimate, Status, Travel
from vio_node.estimators.movers import TrackRecords, Verdicts
from vio_node.estimators.observations import EPIPOLAR_PERIOD, Observations
from vio_node.estimators.overruling import Evidence, Patience
from vio_node.estimators.placement import Placement
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.optics import Optics
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, reading_at
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.navigation import POSE
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.inertial.traces import ImuTraces
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# With this share of the tracks caught moving, the drift is twice that among clean ones.
CLUTTER_SHARE = 1 / 3
LONG_COAST_NS = SECOND_NS
# After a long coast, vision gets this long to correct position and heading.
RECOVERY_NS = 3 * SECOND_NS // 2


class Filter:
    """Starts at its first frame, at rest or in motion: stereo sees the velocity one frame later."""

    def __init__(
        self,
        form: LandmarkForm,
        rig: Rig,
        settings: Settings,
        frame_ns: int,
        imu: ImuSamples,
        start: Start | None = None,
        aiding: Aiding | None = None,
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        self._aiding = aiding or Aiding()
        self._sources = self._aiding.new_sources()
        source_blocks = [block for each in self._sources for block in each.blocks]
        self.state = FilterState(start, settings.filter.max_landmarks, form.size, source_blocks)
        self._model = MECHANISATION_TYPES[settings.filter.mechanisation](form, rig.baseline_m or NOMINAL_BASELINE_M)
        reading = reading_at(imu, start.navigation.stamp_ns)
        readout.pin_heading_at_stamp(self.state, reading)
        self._model.start(self.state)
        self._optics = Optics(rig, self._model.baseline_m)
        self._model.restart_travel(self.state)
        noise = ProcessNoise.of(rig.imu_noise, settings.imu)
        self._predictor = Predictor(self.state, noise, reading)
        self._landmarks = LandmarkSource(self._model, settings.filter)
        self._admission = Admission(self._model, settings.filter, start.inverse_depths)
        self._traces = ImuTraces()
        self._standstill = StandstillSource()
        self._records = TrackRecords(self._model.baseline_m)
        self._T_keyframe_camera = Pose.identity()  # at the last frame
        self._patience = Patience(frame_ns)
        self._screened: tuple[Observations, Array] | None = None
        self._drift = settings.filter.drift
        self._frames = 0
        self._frame_ns = frame_ns
        self._keyframe_ns = frame_ns
        self._has_tracked = False
        self._tracked_ns = frame_ns
        self._recovered_ns: int | None = None

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return frame_ns + self.state.time_offset_ns + RATE_SPAN_NS

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate:
        """Take in a frame, later than the last, and all other measurements up to its time."""
        self._refine_stereo_rotation(features)
        self._predict(imu, features.stamp_ns)
        self._hold_still(imu, features.stamp_ns)
        view = self._view(features, imu)
        evidence = self._evidence()
        outcome = self._update(view, evidence)
        verdicts = self._judge(view, outcome)
        self._settle(outcome, verdicts)
        travel = Travel(self._keyframe_ns, *self._model.travel(self.state))
        self._admission.admit(self.state, view, verdicts)
        self._recover_from_coast(features.stamp_ns, outcome.tracking)
        self._close_frame(features, travel, outcome.tracking)
        self._screened = view.seen, verdicts.plausible
        refused = self._refused(features.stamp_ns, view, verdicts, outcome, evidence)
        return self._estimate(features, travel, outcome, refused)

    @property
    def standing(self) -> bool:
        """Whether the rig stood still at the last frame."""
        return self._standstill.standing

    def static_features(self) -> tuple[Observations, Array]:
        """The last frame's corrected features, and the mask of those that seem to belong to the static world."""
        assert self._screened is not None
        return self._screened

    def place(self, placement: Placement) -> None:
        """Set the IMU's position and heading, by moving the strapdown frame."""
        state = self.state
        before = self._model.settled_imu_motion(state)
        move = placement.move_from(before.T_world_imu)
        state.T_world_frame = move @ state.T_world_frame
        by_old_error, noise = placement.error_model(move)

        # The frame gets whatever error leaves the IMU, given its local pose, with the error that it should have.
        by_core = self._model.settled_imu_motion(state).by_core[POSE]
        frame_by_imu = np.linalg.inv(by_core[:, state.frame_pose.rows])
        by_core[:, state.frame_pose.rows] = 0.0
        wanted_by_core = by_old_error @ before.by_core[POSE]
        transform_rows(state.P, state.frame_pose.rows, frame_by_imu @ (wanted_by_core - by_core))
        state.P[state.frame_pose.square] += sandwich(frame_by_imu, noise)

    def _refine_stereo_rotation(self, features: StereoFeatures) -> None:
        if self.state.stereo_rotation.estimated and self._frames % EPIPOLAR_PERIOD == 0:
            seen = self._landmarks.observe(self.state, features)
            source.update(self.state, epipolar_residual(self.state, seen), self._predictor.held)

    def _predict(self, imu: ImuSamples, frame_ns: int) -> None:
        """Integrate the IMU up to a frame, and stop on the way to update with each measurement of another sensor."""
        if not self._frames:
            return
        offset_ns = self.state.time_offset_ns
        reached_ns = self._frame_ns
        from_frame = self._model.composes
        for measurement in self._aiding.take(reached_ns + offset_ns, frame_ns + offset_ns):
            self._predictor.predict(self.state, imu, reached_ns, measurement.stamp_ns - offset_ns, from_frame)
            reached_ns = measurement.stamp_ns - offset_ns
            from_frame = False
            self._measure(measurement)
        self._predictor.predict(self.state, imu, reached_ns, frame_ns, from_frame)

    def _measure(self, measurement: Measurement) -> None:
        for each in self._sources:
            if isinstance(measurement, each.measurement_type):
                motion = readout.at_stamp(self.state, imu_motion(self.state), self._predictor.reading)
                residual = each.linearise(measurement, motion)
                if residual is not None:
                    source.update(self.state, residual, self._predictor.held)

    def _hold_still(self, imu: ImuSamples, frame_ns: int) -> None:
        if not self._frames:
            return
        offset_ns = self.state.time_offset_ns
        self._traces.observe(imu, self._frame_ns + offset_ns, frame_ns + offset_ns)
        tracking = self._tracked_ns == self._frame_ns
        self._standstill.update(self.state, self._traces, frame_ns, tracking, self._predictor.held)

    def _view(self, features: StereoFeatures, imu: ImuSamples) -> CorrectedView:
        state = self.state
        motion = camera_motion(state, imu, features.stamp_ns + state.time_offset_ns, self._predictor.reading)
        seen = self._landmarks.observe(state, features)
        if seen.stereo.any():
            self._predictor.inverse_depth = float(seen.measured[seen.stereo, 2].mean()) / self._model.baseline_m
        return CorrectedView(state, seen, self._optics, motion)

    def _evidence(self) -> Evidence:
        return Evidence(
            knocked=self._traces.knocked,
            offset_is_open=self._predictor.excitation.settling,
            standing=self.standing,
            speed=float(np.linalg.norm(self.state.velocity.value)),
            proven=self._records.proven(self.state.ids),
        )

    def _update(self, view: CorrectedView, evidence: Evidence) -> LandmarkOutcome:
        outcome = self._landmarks.update(self.state, view, self._predictor.held, evidence)
        self._predictor.note_missed_motion(outcome.missed_motion_m)
        if self._model.composes and outcome.present.any():
            # For each false corner that is caught, subtler ones remain.
            clutter = 1 + (self._records.struck_share / CLUTTER_SHARE) ** 4
            add_drift(self.state, self._drift * clutter * outcome.mean_slide, outcome.missed_motion_m)
        return outcome

    def _judge(self, view: CorrectedView, outcome: LandmarkOutcome) -> Verdicts:
        """Compare every track with the motion that the update has found."""
        state = self.state
        T_old_new, step_covariance = self._model.last_step(state, self._T_keyframe_camera)
        rejected = np.zeros(len(view.seen.ids), bool)
        rejected[outcome.rows[outcome.present & ~outcome.passed]] = True
        verdicts = self._records.judge(view.seen, T_old_new, step_covariance, rejected, self.standing)
        self._records.shift(view.recalibrated(state))
        return verdicts

    def _settle(self, outcome: LandmarkOutcome, verdicts: Verdicts) -> None:
        if self._frames:
            self._model.settle(self.state)
            staying = outcome.passed.copy()
            staying[staying] = ~verdicts.moving[outcome.rows[staying]]
            self.state.release(~staying)

    def _recover_from_coast(self, frame_ns: int, tracking: bool) -> None:
        """Some time after a long coast, drop the correlations of position and heading with the other states.

        Otherwise each refinement of tilt or bias, multiplied by the coast, would keep shaking the pose.
        """
        if not tracking:
            return
        if frame_ns - self._tracked_ns > LONG_COAST_NS:
            self._recovered_ns = frame_ns + RECOVERY_NS
        self._tracked_ns = frame_ns
        if self._recovered_ns is not None and frame_ns >= self._recovered_ns:
            self._recovered_ns = None
            motion = self._model.settled_imu_motion(self.state)
            self.place(Placement(motion.T_world_imu, self.state.covariance_of(motion.by_core[POSE])))

    def _close_frame(self, features: StereoFeatures, travel: Travel, tracking: bool) -> None:
        self._frame_ns = features.stamp_ns
        self._frames += 1
        self._has_tracked = self._has_tracked or tracking
        self._T_keyframe_camera = travel.T_then_now
        if features.keyframe:
            self._keyframe_ns = features.stamp_ns
            self._T_keyframe_camera = Pose.identity()
            self._model.restart_travel(self.state)

    def _refused(
        self, frame_ns: int, view: CorrectedView, verdicts: Verdicts, outcome: LandmarkOutcome, evidence: Evidence
    ) -> int:
        """How many features count against the filter, although it takes them for movers. That leads to a restart."""
        disparities = view.seen.measured[verdicts.moving & view.seen.stereo, 2]
        return len(disparities) if self._patience.has_run_out(frame_ns, outcome.tracking, disparities, evidence) else 0

    def _estimate(self, features: StereoFeatures, travel: Travel, outcome: LandmarkOutcome, refused: int) -> Estimate:
        state = self.state
        motion = readout.at_stamp(state, self._model.settled_imu_motion(state), self._predictor.reading)
        return Estimate(
            frame_ns=features.stamp_ns,
            navigation=readout.navigation_state(state, motion, features.stamp_ns),
            calibration=readout.online_calibration(state),
            landmarks=readout.placed_landmarks(state, self._model, motion.T_world_imu @ state.T_imu_camera),
            travel=travel,
            status=Status.of(outcome.tracking, self._has_tracked),
            features=len(features),
            inliers=outcome.inliers,
            outliers=max(outcome.outliers, refused),
            missed_motion_m=outcome.missed_motion_m,
        )
