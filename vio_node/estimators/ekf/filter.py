"""One frame of the EKF, whatever its landmark form, mechanisation, cameras and other sensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from vio_node.estimators.ekf import readout
from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm
from vio_node.estimators.ekf.mechanisation import imu_motion
from vio_node.estimators.ekf.prediction import Predictor
from vio_node.estimators.ekf.ride import Ride
from vio_node.estimators.ekf.sensor_models import SensorModels
from vio_node.estimators.ekf.standstill import Standstill
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion
from vio_node.estimators.ekf.usual_velocity import UsualVelocity
from vio_node.estimators.ekf.vision.cameras import FilterCameras
from vio_node.estimators.ekf.vision.observability import unobservable_rows
from vio_node.estimators.ekf.vision.view import camera_motion
from vio_node.estimators.interface import Estimate, Keyframe, RelativePose, Status
from vio_node.estimators.keyframes import further_keyframe
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.sensor_channels import Channel
from vio_node.estimators.start import Start
from vio_node.estimators.vision.arbitration import Evidence
from vio_node.estimators.vision.exposure_clock import Exposure
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.intrinsics import STILL_SHUTTER
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.integration import ProcessNoise, reading_at
from vio_node.inertial.navigation import POSE
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.inertial.time_shift import reach_ns
from vio_node.inertial.traces import RECENT_NS, ImuTraces
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# After a long coast, vision gets this long to correct position and heading.
RECOVERY_NS = 3 * SECOND_NS // 2


class Filter:
    """Starts at its first frame, at rest or in motion: stereo sees the velocity one frame later."""

    def __init__(
        self,
        form: LandmarkForm,
        rig: ImuRig,
        settings: Settings,
        frame_ns: int,
        imu: ImuSamples,
        start: Start | None = None,
        channels: Sequence[Channel] = (),
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        self.sensors = SensorModels(channels, start.navigation.stamp_ns)
        slots = settings.filter.max_landmarks if isinstance(rig, Rig) else 1
        self.state = FilterState(start, slots, form.size, self.sensors.blocks)
        self.cameras = FilterCameras(self.state, form, rig, settings.filter, start, frame_ns)
        self._model = self.cameras.model
        reading = reading_at(imu, start.navigation.stamp_ns)
        readout.pin_heading_at_stamp(self.state, reading)
        self._model.start(self.state)
        self._model.reset_relative_pose(self.state)
        self._predictor = Predictor(ProcessNoise.of(rig.imu_noise, settings.imu), reading)
        self._traces = ImuTraces()
        self._unobservable_rows = cache(partial(unobservable_rows, self.state))
        self.state.considered = unobservable_rows(self.state, self._traces.changing.tolist())
        self._usual_velocity = UsualVelocity()
        self._standstill = Standstill()
        self._ride = Ride()
        self._started_ns = frame_ns
        self._frame_ns = frame_ns
        self._exposure_ns = frame_ns  # the last frame's stamp, without its jitter
        self._keyframe_ns = frame_ns
        self._tracked_ns: int | None = None
        self._recovered_ns: int | None = None
        self._further_keyframes: list[Keyframe] = []  # that no estimate has brought yet
        self._knock_rad = 0.0  # the same

    @property
    def standing(self) -> bool:
        """Whether the rig stood still at the last frame."""
        return self._standstill.standing

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        delay_ns = max(nanoseconds(float(camera.delay.value[0])) for camera in self.state.cameras)
        advance_ns = max((camera.clock.max_advance_ns for camera in self.cameras.each), default=0)
        margin_ns = reach_ns(self.state.time_offset_sigma_s)
        return frame_ns + advance_ns + self.state.time_offset_ns + delay_ns + margin_ns

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, no earlier than the last, and the other measurements that are due.

        Only the frames of the first camera that is alive give estimates.
        """
        if self.cameras.hold_back(features, self._tracked_ns):
            return None
        elapsed_s = (features.stamp_ns - self._frame_ns) / SECOND_NS
        exposure = self.cameras.begin(features)
        self._predict(imu, features.stamp_ns, exposure)
        evidence = self._evidence(features.camera)
        self._update_with_features(features, imu, evidence)
        self.cameras.settle(features.camera)
        self.cameras.admit(features.camera)
        self.cameras.reconsider(features.camera, evidence, self._tracked_ns)
        self.sensors.update(self.state, self.motion, bool(self.cameras.tracking))
        self._follow_velocity(elapsed_s)
        self._recover_from_coast(features.stamp_ns)
        return self._conclude(features, evidence)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the IMU's position and heading, by moving the strapdown frame."""
        state = self.state
        before = self._model.settled_imu_motion(state)
        move = pose_reset.move_from(before.T_world_imu)
        state.T_world_frame = move @ state.T_world_frame
        by_old_error, noise = pose_reset.error_model(move)

        # The frame gets whatever error leaves the IMU, given its local pose, with the error that it should have.
        by_core = self._model.settled_imu_motion(state).by_core[POSE]
        frame_by_imu = np.linalg.inv(by_core[:, state.frame_pose.rows])
        by_core[:, state.frame_pose.rows] = 0.0
        wanted_by_core = by_old_error @ before.by_core[POSE]
        transform_rows(state.P, state.frame_pose.rows, frame_by_imu @ (wanted_by_core - by_core))
        state.P[state.frame_pose.square] += sandwich(frame_by_imu, noise)
        self.sensors.reset_pose()

    def covariance_from_intrinsics(self) -> Array:
        """The part (21, 21) of the last navigation state's covariance that known intrinsics would remove."""
        state = self.state
        rows = state.cameras[0].intrinsics.indices
        cross = readout.navigation_jacobian(state, self.motion()) @ state.P[state.core_rows, rows]
        return sandwich(cross, np.linalg.inv(state.P[np.ix_(rows, rows)] + 1e-18 * np.eye(len(rows))))

    def motion(self) -> ImuMotion:
        """The IMU's motion in a settled state, at its stamp."""
        return readout.at_stamp(self.state, self._model.settled_imu_motion(self.state), self._predictor.reading)

    def _predict(self, imu: ImuSamples, stamp_ns: int, exposure: Exposure) -> None:
        """Integrate the IMU up to a frame, and hold the rig there if it stands."""
        state = self.state
        last_ns = self._exposure_ns
        frame_ns = exposure.stamp_ns
        is_new = stamp_ns > self._frame_ns and frame_ns > last_ns
        self._frame_ns = stamp_ns
        if not is_new:
            return
        self._exposure_ns = frame_ns
        before = self._model.settled_imu_motion(state) if self.sensors.each else None
        offset_ns = state.time_offset_ns
        self._predictor.predict(state, imu, last_ns, frame_ns, self._model.composes)
        self._predictor.drift(state, (frame_ns - last_ns) / SECOND_NS)
        if exposure.step_variance:
            self._predictor.blur_time(state, exposure.step_variance)
        if before is not None:
            self.sensors.history.advance(before, imu_motion(state), frame_ns - last_ns, frame_ns + offset_ns)
        self._traces.observe(imu, last_ns + offset_ns, frame_ns + offset_ns)
        state.considered = self._unobservable_rows(tuple(self._traces.changing.tolist()))
        self._ride.predict(state, (frame_ns - last_ns) / SECOND_NS)
        if self.sensors.show_motion:
            self._standstill.standing = False
        else:
            confirmed = bool(self.cameras.tracking) or self.sensors.confirm_velocity
            self._standstill.update(state, self._traces, frame_ns, confirmed)

    def _evidence(self, number: int) -> Evidence:
        ids = self.state.ids_of(self.state.cameras[number])
        return Evidence(
            knocked=self._traces.knocked,
            borne_out=self.standing or self.sensors.confirm_velocity or bool(self.cameras.tracking - {number}),
            proven=self.cameras.each[number].records.proven(ids) if self.cameras.each else np.zeros(len(ids), bool),
        )

    def _update_with_features(self, features: StereoFeatures, imu: ImuSamples, evidence: Evidence) -> None:
        if not self.cameras.each:
            return
        state = self.state
        stamp_ns = self._exposure_ns + state.time_offset_ns
        motion = camera_motion(state, state.cameras[features.camera], imu, stamp_ns, self._predictor.reading)
        outcome = self.cameras.update(features, motion, evidence).outcome
        self._knock_rad = max(self._knock_rad, outcome.knock_rad)
        if not features.camera:
            self._standstill.watch(features.select(np.isin(np.arange(len(features)), outcome.rows[outcome.passed])))

    def _follow_velocity(self, elapsed_s: float) -> None:
        """Watch for a floor that moves. Learn the velocity's range, and lean on it while only the IMU is left."""
        if not elapsed_s:
            return
        tracking = bool(self.cameras.tracking)
        motion = self._model.settled_imu_motion(self.state)
        self._ride.watch(self.state, motion, self._traces, elapsed_s, tracking or self.sensors.confirm_velocity)
        if self.sensors.measure_travel:
            return
        if tracking:
            self._usual_velocity.learn(motion.velocity, elapsed_s)
        else:
            self._usual_velocity.update(self.state, motion, elapsed_s)

    def _recover_from_coast(self, frame_ns: int) -> None:
        """Some time after a long coast, drop the correlations of position and heading with the other states.

        Otherwise each refinement of tilt or bias, multiplied by the coast, would keep shaking the pose. A sensor that
        measures the travel needs those correlations, and keeps the coast's errors small.
        """
        if not self.cameras.tracking:
            return
        coasted_ns = frame_ns - (self._started_ns if self._tracked_ns is None else self._tracked_ns)
        if coasted_ns > RECENT_NS and not self.sensors.measure_travel:
            self._recovered_ns = frame_ns + RECOVERY_NS
        self._tracked_ns = frame_ns
        if self._recovered_ns is not None and frame_ns >= self._recovered_ns:
            self._recovered_ns = None
            motion = self._model.settled_imu_motion(self.state)
            self.reset_pose(PoseReset(motion.T_world_imu, self.state.covariance_of(motion.by_core[POSE])))

    def _conclude(self, features: StereoFeatures, evidence: Evidence) -> Estimate | None:
        """The frame's estimate, with what can be told only once, if its camera is the one that gives estimates."""
        update = self.cameras.last_update
        if features.keyframe and features.camera and update is not None:
            keyframe = further_keyframe(self._estimate(features), features.camera, update.view.motion)
            self._further_keyframes.append(keyframe)
        if not self.cameras.leads(features.camera):
            return None
        estimate = self.sensors.reported(self._estimate(features), self.state, self.motion)
        # Landmarks that have driven off count for nothing against a filter that something else bears out.
        if update is not None and (update.outcome.tracking or not evidence.borne_out):
            estimate = replace(estimate, outliers=update.outcome.outliers)
        self._further_keyframes = []
        self._knock_rad = 0.0
        T_keyframe_camera = estimate.relative_pose.T_then_now
        if features.resets_relative_pose:
            T_keyframe_camera = Pose.identity()
            self._keyframe_ns = features.stamp_ns
            self._model.reset_relative_pose(self.state)
        for camera in self.cameras.each:
            camera.T_keyframe_camera = T_keyframe_camera
        return estimate

    def _estimate(self, features: StereoFeatures) -> Estimate:
        state = self.state
        motion = self.motion()
        update = self.cameras.last_update
        # Without cameras, the other sensors are all that there is to track by.
        tracking = bool(self.cameras.tracking) if self.cameras.each else self.sensors.track
        if tracking:
            self._tracked_ns = self._frame_ns
        return Estimate(
            frame_ns=features.stamp_ns,
            navigation=readout.navigation_state(state, motion, self._exposure_ns),
            calibration=readout.online_calibration(state, state.cameras[0]),
            landmarks=self.cameras.landmarks_of(0, motion.T_world_imu),
            relative_pose=RelativePose(self._keyframe_ns, *self._model.relative_pose(state)),
            status=Status.of(tracking, self._tracked_ns is not None),
            features=len(features),
            inliers=update.outcome.inliers if update else 0,
            shutter=update.view.motion if update else STILL_SHUTTER,
            further_keyframes=tuple(self._further_keyframes),
            knock_rad=self._knock_rad,
            riding=self._ride.is_on or self._ride.is_level,
            missed_motion_m=update.outcome.missed_motion_m if update else 0.0,
            other_cameras=self.cameras.others(motion.T_world_imu),
        )
