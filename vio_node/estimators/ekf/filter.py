"""One frame of the EKF, whatever its landmark form, mechanisation, cameras and sources."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf import readout
from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm
from vio_node.estimators.ekf.mechanisation import MECHANISATION_TYPES, imu_motion
from vio_node.estimators.ekf.prediction import Predictor
from vio_node.estimators.ekf.sensor_models import Aids
from vio_node.estimators.ekf.standstill import MAX_SPEED_SIGMA, StandstillSource
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.estimators.ekf.update import ImuMotion, gated_update
from vio_node.estimators.ekf.usual_velocity import UsualVelocity
from vio_node.estimators.ekf.vision.camera import FilterCamera, FrameUpdate, share_slots
from vio_node.estimators.ekf.vision.observability import unobservable_rows
from vio_node.estimators.ekf.vision.view import camera_motion
from vio_node.estimators.interface import Estimate, Keyframe, Landmarks, OtherCamera, RelativePose, Status
from vio_node.estimators.keyframes import further_keyframe
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.sensor_channels import Aiding
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.estimators.vision.arbitration import Evidence
from vio_node.estimators.vision.exposure_clock import Exposure
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.intrinsics import STILL_SHUTTER, IntrinsicsCorrection
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.integration import ProcessNoise, reading_at
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.navigation import POSE
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.inertial.time_shift import reach_ns
from vio_node.inertial.traces import RECENT_NS, ImuTraces
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# After a long coast, vision gets this long to correct position and heading.
RECOVERY_NS = 3 * SECOND_NS // 2
# A camera that has sent nothing for this long gives up its slots, and the next one's frames give the estimates.
SILENT_CAMERA_NS = SECOND_NS // 5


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
        aiding: Aiding | None = None,
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        self._aiding = aiding or Aiding(settings)
        self._sources = self._aiding.new_sources()
        self._aids = Aids(self._aiding, settings, start.navigation.stamp_ns)
        mechanisation = MECHANISATION_TYPES[settings.filter.mechanisation]
        camera_rigs = rig.cameras if isinstance(rig, Rig) else ()
        models = [mechanisation(form, camera.baseline_m or NOMINAL_BASELINE_M) for camera in camera_rigs]
        intrinsics = [
            IntrinsicsCorrection(camera, model.baseline_m) for camera, model in zip(camera_rigs, models, strict=True)
        ]
        self._cameras = [
            FilterCamera(camera, model, settings.filter, start, intrinsics)
            for camera, model in zip(camera_rigs, models, strict=True)
        ]
        self._settings = settings.filter
        self._model = self._cameras[0].model if self._cameras else mechanisation(form, NOMINAL_BASELINE_M)
        blocks = [*self._aids.blocks, *(block for each in self._sources for block in each.blocks)]
        self.state = FilterState(start, settings.filter.max_landmarks if self._cameras else 1, form.size, blocks)
        reading = reading_at(imu, start.navigation.stamp_ns)
        readout.pin_heading_at_stamp(self.state, reading)
        self._model.start(self.state)
        self._model.reset_relative_pose(self.state)
        self._predictor = Predictor(ProcessNoise.of(rig.imu_noise, settings.imu), reading)
        self._traces = ImuTraces()
        self.state.considered = unobservable_rows(self.state, self._traces.changing)
        self._usual_velocity = UsualVelocity()
        self._standstill = StandstillSource()
        self.look: FrameUpdate | None = None  # what the last frame has shown
        self._started_ns = frame_ns
        self._frame_ns = frame_ns
        self._exposure_ns = frame_ns  # the last frame's stamp, without its jitter
        self._keyframe_ns = frame_ns
        self._tracked_ns: int | None = None
        self._recovered_ns: int | None = None
        self._tracking_cameras: set[int] = set()
        self._further_keyframes: list[Keyframe] = []  # that no estimate has brought yet
        self._knock_rad = 0.0  # the same

    @property
    def standing(self) -> bool:
        """Whether the rig stood still at the last frame."""
        return self._standstill.standing

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        delay_ns = max(nanoseconds(float(camera.delay.value[0])) for camera in self.state.cameras)
        advance_ns = max((camera.clock.max_advance_ns for camera in self._cameras), default=0)
        margin_ns = reach_ns(self.state.time_offset_sigma_s)
        return frame_ns + advance_ns + self.state.time_offset_ns + delay_ns + margin_ns

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, no earlier than the last, and the other measurements that are due.

        Only the frames of the first camera that is alive give estimates.
        """
        elapsed_s = (features.stamp_ns - self._frame_ns) / SECOND_NS
        self._level_rows(features)
        self._predict(imu, features)
        evidence = self._evidence(features.camera)
        self._look(features, imu, evidence)
        self._settle(features)
        self._admit(features.camera)
        self._reconsider(features.camera, evidence)
        self._aids.update(self.state, self._motion, bool(self._tracking_cameras))
        self._follow_usual_velocity(elapsed_s)
        self._recover_from_coast(features.stamp_ns)
        self._note_further_keyframe(features)
        if not all(map(self._is_silent, self._cameras[: features.camera])):
            return None
        estimate = self._reported(self._estimate(features), evidence)
        self._close_frame(features, estimate.relative_pose)
        return estimate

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
        if self._aids.gnss:
            self._aids.gnss.forget()

    def covariance_from_intrinsics(self) -> Array:
        """The part (21, 21) of the last navigation state's covariance that known intrinsics would remove."""
        state = self.state
        rows = state.intrinsics.indices
        cross = readout.navigation_jacobian(state, self._motion()) @ state.P[state.core_rows, rows]
        return sandwich(cross, np.linalg.inv(state.P[np.ix_(rows, rows)] + 1e-18 * np.eye(len(rows))))

    def _motion(self) -> ImuMotion:
        """Of a settled state, at its stamp."""
        return readout.at_stamp(self.state, self._model.settled_imu_motion(self.state), self._predictor.reading)

    def _awaits_velocity(self) -> bool:
        """Whether the velocity is still unsure, and the first camera is likely to show it soon."""
        is_unsure = self.state.sigma(self.state.velocity).max() > MAX_SPEED_SIGMA
        untracked_ns = self._frame_ns - (self._tracked_ns or self._started_ns)
        return bool(is_unsure and untracked_ns <= SILENT_CAMERA_NS and not self._is_silent(self._cameras[0]))

    def _is_silent(self, camera: FilterCamera) -> bool:
        return self._frame_ns - (self._started_ns if camera.frame_ns is None else camera.frame_ns) > SILENT_CAMERA_NS

    def _level_rows(self, features: StereoFeatures) -> None:
        if self._cameras:
            self.state.look_through(features.camera)
            self._cameras[features.camera].level_rows(self.state, features)

    def _predict(self, imu: ImuSamples, features: StereoFeatures) -> None:
        """Integrate the IMU up to a frame, and hold the rig there if it stands."""
        exposure = Exposure(features.stamp_ns)
        if self._cameras:
            exposure = self._cameras[features.camera].clock.add(features.stamp_ns)
        last_ns = self._exposure_ns
        frame_ns = exposure.stamp_ns
        is_new = features.stamp_ns > self._frame_ns and frame_ns > last_ns
        self._frame_ns = features.stamp_ns
        if not is_new:
            return
        self._exposure_ns = frame_ns
        way = self._aids.way
        before = None if way is None else self._model.settled_imu_motion(self.state)
        offset_ns = self.state.time_offset_ns
        self._integrate(imu, last_ns, frame_ns)
        self._predictor.drift(self.state, (frame_ns - last_ns) / SECOND_NS)
        if exposure.step_variance:
            self._predictor.blur_time(self.state, exposure.step_variance)
        if way is not None and before is not None:
            way.advance(before, imu_motion(self.state), frame_ns - last_ns, frame_ns + offset_ns)
        self._traces.observe(imu, last_ns + offset_ns, frame_ns + offset_ns)
        self.state.considered = unobservable_rows(self.state, self._traces.changing)
        if self._aids.wheels_roll:
            self._standstill.standing = False
        else:
            confirmed = bool(self._tracking_cameras) or self._aids.wheels_agree
            self._standstill.update(self.state, self._traces, frame_ns, confirmed)

    def _integrate(self, imu: ImuSamples, reached_ns: int, frame_ns: int) -> None:
        """Stop on the way to update with each measurement of an added source."""
        offset_ns = self.state.time_offset_ns
        from_frame = self._model.composes
        for measurement in self._aiding.others.take(reached_ns + offset_ns, frame_ns + offset_ns):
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
                    gated_update(self.state, residual)

    def _evidence(self, number: int) -> Evidence:
        ids = self.state.own_ids
        return Evidence(
            knocked=self._traces.knocked,
            borne_out=self.standing or self._aids.wheels_agree or bool(self._tracking_cameras - {number}),
            proven=self._cameras[number].records.proven(ids) if self._cameras else np.zeros(len(ids), bool),
        )

    def _look(self, features: StereoFeatures, imu: ImuSamples, evidence: Evidence) -> None:
        if not self._cameras:
            return
        motion = camera_motion(self.state, imu, self._exposure_ns + self.state.time_offset_ns, self._predictor.reading)
        self.look = self._cameras[features.camera].look(self.state, features, motion, evidence)
        self._knock_rad = max(self._knock_rad, self.look.outcome.knock_rad)
        self._tracking_cameras = {
            number for number in self._tracking_cameras if not self._is_silent(self._cameras[number])
        }
        self._tracking_cameras.discard(features.camera)
        if self.look.outcome.tracking:
            self._tracking_cameras.add(features.camera)

    def _settle(self, features: StereoFeatures) -> None:
        """Move every camera's landmarks on, and let go of those that are lost."""
        state = self.state
        leaving = state.ids == FREE_SLOT
        for number, camera in reversed(list(enumerate(self._cameras))):
            state.look_through(number)
            if number == features.camera and self.look is not None:
                leaving |= (state.owners == number) & ~self.look.staying
            else:
                camera.follow_step(state)
                leaving |= (state.owners == number) & self._is_silent(camera)
            if number:
                camera.model.carry_landmarks(state)
        self._model.settle(state)
        state.release(leaving)

    def _admit(self, number: int) -> None:
        # A further camera is corrected for its delay by the velocity, so it waits until the first has shown that.
        if number > 0 and self._awaits_velocity():
            return
        if self.look is None:
            return
        state = self.state
        usable = [0 if self._is_silent(camera) else camera.usable for camera in self._cameras]
        if self._frame_ns == self._started_ns:
            usable = [len(state.ids)] * len(usable)
        allowance = share_slots(len(state.ids), usable)[number]
        state.look_through(number)
        owned = state.own_ids != FREE_SLOT
        state.release(owned & (np.cumsum(owned) > allowance))
        self._cameras[number].admission.admit(
            state, self.look.view, self.look.classes, self.look.recalibrated, allowance
        )
        state.look_through(0)

    def _follow_usual_velocity(self, elapsed_s: float) -> None:
        """Learn the velocity's range while tracking, and lean on it while the IMU is all that is left."""
        if not elapsed_s or self._aids.way is not None:
            return
        motion = self._model.settled_imu_motion(self.state)
        if self._tracking_cameras:
            self._usual_velocity.learn(motion.velocity, elapsed_s)
        else:
            self._usual_velocity.update(self.state, motion, elapsed_s)

    def _recover_from_coast(self, frame_ns: int) -> None:
        """Some time after a long coast, drop the correlations of position and heading with the other states.

        Otherwise each refinement of tilt or bias, multiplied by the coast, would keep shaking the pose. Wheels and a
        receiver need those correlations, and keep the coast's errors small.
        """
        if not self._tracking_cameras:
            return
        coasted_ns = frame_ns - (self._started_ns if self._tracked_ns is None else self._tracked_ns)
        if coasted_ns > RECENT_NS and self._aids.way is None:
            self._recovered_ns = frame_ns + RECOVERY_NS
        self._tracked_ns = frame_ns
        if self._recovered_ns is not None and frame_ns >= self._recovered_ns:
            self._recovered_ns = None
            motion = self._model.settled_imu_motion(self.state)
            self.reset_pose(PoseReset(motion.T_world_imu, self.state.covariance_of(motion.by_core[POSE])))

    def _note_further_keyframe(self, features: StereoFeatures) -> None:
        if features.keyframe and features.camera and self.look is not None:
            keyframe = further_keyframe(self._estimate(features), features.camera, self.look.view.motion)
            self._further_keyframes.append(keyframe)

    def _close_frame(self, features: StereoFeatures, relative_pose: RelativePose) -> None:
        self._further_keyframes = []
        self._knock_rad = 0.0
        for camera in self._cameras:
            camera.T_keyframe_camera = Pose.identity() if features.resets_relative_pose else relative_pose.T_then_now
        if features.resets_relative_pose:
            self._keyframe_ns = features.stamp_ns
            self._model.reset_relative_pose(self.state)

    def _reported(self, estimate: Estimate, evidence: Evidence) -> Estimate:
        """The estimate with what can be told only once: the aids' news."""
        aids = self._aids
        return replace(
            estimate,
            outliers=self._outliers(self.look, evidence) if self.look else 0,
            wheels=aids.wheels.report() if aids.wheels else None,
            fixes=aids.gnss.report(self.state, self._motion()) if aids.gnss else None,
        )

    def _outliers(self, look: FrameUpdate, evidence: Evidence) -> int:
        """The landmarks that count against the filter."""
        return 0 if evidence.borne_out and not look.outcome.tracking else look.outcome.outliers

    def _reconsider(self, number: int, evidence: Evidence) -> None:
        """If what seems to move is the world, the filter has followed a mover. Then it finds its velocity anew."""
        look = self.look
        if look is None or look.consensus is None or evidence.borne_out:
            return
        if not look.consensus.outvotes(look.view.seen.ids, look.classes):
            return
        state = self.state
        state.release(state.ids != FREE_SLOT)
        tilt = state.attitude.indices[:2]
        state.P[tilt, tilt] += np.radians(self._settings.tilt_sigma_deg) ** 2
        state.P[state.velocity.indices, state.velocity.indices] += self._settings.speed_sigma**2
        for camera in self._cameras:
            camera.records.forget()
        self._cameras[number].records.bar(look.consensus.outliers)

    def _landmarks_of(self, number: int, motion: ImuMotion) -> Landmarks:
        if not self._cameras:
            return Landmarks.empty()
        T_world_camera = motion.T_world_imu @ self.state.T_imu_camera
        return readout.placed_landmarks(self.state, self._cameras[number].model, T_world_camera)

    def _other_cameras(self, motion: ImuMotion) -> tuple[OtherCamera, ...]:
        others = []
        for number in range(1, len(self._cameras)):
            self.state.look_through(number)
            others.append(OtherCamera(readout.online_calibration(self.state), self._landmarks_of(number, motion)))
        self.state.look_through(0)
        return tuple(others)

    def _estimate(self, features: StereoFeatures) -> Estimate:
        state = self.state
        motion = self._motion()
        aids = self._aids
        look = self.look
        # Without cameras, the other sensors are all that there is to track by.
        aided = not self._cameras and (aids.wheels_agree or bool(aids.gnss and aids.gnss.is_aligned))
        if aided:
            self._tracked_ns = self._frame_ns
        return Estimate(
            frame_ns=features.stamp_ns,
            navigation=readout.navigation_state(state, motion, self._exposure_ns),
            calibration=readout.online_calibration(state),
            landmarks=self._landmarks_of(0, motion),
            relative_pose=RelativePose(self._keyframe_ns, *self._model.relative_pose(state)),
            status=Status.of(aided or bool(self._tracking_cameras), self._tracked_ns is not None),
            features=len(features),
            inliers=look.outcome.inliers if look else 0,
            shutter=look.view.motion if look else STILL_SHUTTER,
            further_keyframes=tuple(self._further_keyframes),
            knock_rad=self._knock_rad,
            missed_motion_m=look.outcome.missed_motion_m if look else 0.0,
            other_cameras=self._other_cameras(motion),
        )
