"""Notices a diverged estimator, starts a new one from the last good pose, and says why."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.choice import Starter
from vio_node.estimators.interface import MIN_CONSENSUS, Estimate, Restart, Silence, Status
from vio_node.estimators.pose_reset import PoseReset, unseen_motion
from vio_node.estimators.start import Start
from vio_node.estimators.vision.offset_search import NEAR_S, OffsetSearch
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.integration import RATE_SPAN_NS
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# Vision that is there but keeps disagreeing for this long means that the state is wrong.
MAX_DISAGREEMENT_NS = 4 * SECOND_NS // 10
MIN_LIFE_NS = 2 * SECOND_NS
MAX_IMU_GAP_NS = SECOND_NS // 2
MAX_MISSED_MOTION_M = 0.015
# A jump of this size in one frame is past any linearisation, and leaves the biases bent.
MAX_JUMP_M = 0.5
MAX_SPEED = 200.0  # m/s
MAX_OFFSET_STEP_NS = SECOND_NS // 5
# What a diverged estimator may raise. Anything else is a bug, and must not be hidden.
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError)


class Supervisor:
    """An estimator that outlives divergence."""

    def __init__(self, start: Starter, rig: ImuRig, settings: Settings, frame_ns: int, imu: ImuSamples) -> None:
        self._start = start
        self._rig = rig
        self._settings = settings
        self._estimator = start(frame_ns, imu, None)
        self._searches = _offset_searches(rig, settings)
        self._found_s: dict[int, float] = {}
        self._restart_cause = ""  # set if the next frame must restart
        self._good: Estimate | None = None
        self._was_reset = False  # since the last good estimate
        self._restarted_ns: int | None = None
        self._disagreeing_since_ns: int | None = None
        self._reached_ns = self.imu_needed_until(frame_ns)
        self._lost_since: Restart | None = None
        self._unreported: list[Restart] = []

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        if self._restart_cause:
            return frame_ns + nanoseconds(self._rig.time_offset_s) + RATE_SPAN_NS
        return self._estimator.imu_needed_until(frame_ns)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self._estimator.reset_pose(pose_reset)
        self._was_reset = True

    def step(self, frame: StereoFeatures | OdometryPose | Silence, imu: ImuSamples) -> Estimate | None:
        """The estimator's estimate for a frame, or that of a new one if it has diverged."""
        last_ns = self._reached_ns
        self._reached_ns = self.imu_needed_until(frame.stamp_ns)
        if self._restart_cause:
            return self._restart(frame, imu, self._restart_cause)
        # Several cameras' frames can share a stamp, and then any refinement of the offset may move the IMU's time back.
        has_one_camera = not (isinstance(self._rig, Rig) and self._rig.others)
        if (
            has_one_camera
            and len(imu)
            and self._reached_ns < last_ns
            and not len(imu.around(last_ns, self._reached_ns))
        ):
            return self._restart(frame, imu, "the time offset jumped back by more than a frame")
        gap_ns = _longest_gap_ns(imu, min(last_ns, self._reached_ns), self._reached_ns)
        if gap_ns > MAX_IMU_GAP_NS:
            self._restarted_ns = None  # what the estimator has learnt is not to blame
            return self._restart(frame, imu, f"the IMU has a gap of {gap_ns / SECOND_NS:.2f} s")
        estimate, flaw = self._guarded_step(frame, imu, self._reached_ns)
        if flaw:
            return self._restart(frame, imu, flaw)
        if estimate is None:
            self._check_time_offset(frame, imu, self._good)
            return None
        self._check_time_offset(frame, imu, estimate)
        if disagreement := self._lasting_disagreement(estimate):
            return self._restart(frame, imu, disagreement, estimate.navigation)
        return self._reported(estimate)

    def _guarded_step(
        self, frame: StereoFeatures | OdometryPose | Silence, imu: ImuSamples, expected_ns: int
    ) -> tuple[Estimate | None, str]:
        """The estimator's estimate, or else what has gone wrong, if anything has."""
        try:
            with np.errstate(all="ignore"):
                estimate = self._estimator.step(frame, imu)
        except NUMERICAL_FAILURES as error:
            return None, f"a numerical failure ({error})"
        flaw = "" if estimate is None else _flaw(estimate, expected_ns)
        return None if flaw else estimate, flaw

    def _check_time_offset(
        self, frame: StereoFeatures | OdometryPose | Silence, imu: ImuSamples, estimate: Estimate | None
    ) -> None:
        """If the estimator is far from a camera's true offset, a new one starts there, at the next frame."""
        if not isinstance(frame, StereoFeatures) or frame.camera not in self._searches or estimate is None:
            return
        found_s = self._searches[frame.camera].add(frame, imu, self._reached_ns)
        if found_s is None:
            return
        self._found_s[frame.camera] = found_s
        calibration = estimate.other_cameras[frame.camera - 1].calibration if frame.camera else estimate.calibration
        if abs(found_s - calibration.time_offset_s) <= 2 * NEAR_S:
            return
        assert isinstance(self._rig, Rig)
        given_s = self._rig.cameras[frame.camera].time_offset_s
        self._restart_cause = f"the time offset is {1e3 * found_s:.0f} ms, not {1e3 * given_s:.0f} ms"
        # A camera whose own offset is not yet found is taken to share the first one's error.
        change_s = 0.0 if frame.camera else found_s - given_s
        first, *others = (
            replace(camera, time_offset_s=self._found_s.get(number, camera.time_offset_s + change_s))
            for number, camera in enumerate(self._rig.cameras)
        )
        self._rig = replace(first, others=tuple(others))

    def _lasting_disagreement(self, estimate: Estimate) -> str:
        """How vision disagrees with the IMU, once it has done so for too long."""
        if estimate.outliers >= max(MIN_CONSENSUS, 2 * estimate.inliers):
            disagreement = f"{estimate.outliers} of {estimate.outliers + estimate.inliers} landmarks were rejected"
        elif estimate.missed_motion_m >= MAX_MISSED_MOTION_M:
            disagreement = f"they were {estimate.missed_motion_m:.3f} m apart in one frame"
        else:
            self._disagreeing_since_ns = None
            self._note_good(estimate)
            if estimate.status == Status.TRACKING:
                self._lost_since = None
            return ""
        if self._disagreeing_since_ns is None:
            self._disagreeing_since_ns = estimate.frame_ns
        lasted_ns = estimate.frame_ns - self._disagreeing_since_ns
        if lasted_ns < MAX_DISAGREEMENT_NS:
            return ""
        return f"vision and the IMU disagreed for {lasted_ns / SECOND_NS:.1f} s; at the end {disagreement}"

    def _restart(
        self,
        frame: StereoFeatures | OdometryPose | Silence,
        imu: ImuSamples,
        cause: str,
        diverged: NavigationState | None = None,
    ) -> Estimate | None:
        """The heading comes from the `diverged` state where that is sane, since the gyro has kept it best."""
        self._lost_since = Restart(frame.stamp_ns, cause)
        self._unreported.append(self._lost_since)
        self._disagreeing_since_ns = None
        self._estimator = self._start(frame.stamp_ns, imu, self._what_is_known(frame.stamp_ns, imu))
        self._restarted_ns = frame.stamp_ns
        if self._good is not None and not self._was_reset:
            good = self._good.navigation
            gap_ns = self._estimator.imu_needed_until(frame.stamp_ns) - good.stamp_ns
            pose = Pose((diverged or good).T_world_imu.R, good.T_world_imu.t)
            unseen = unseen_motion(gap_ns, float(np.linalg.norm(good.velocity)))
            self._estimator.reset_pose(PoseReset(pose, good.pose_covariance + unseen))
        # If the new one fails at once, the next frame starts another.
        estimate, self._restart_cause = self._guarded_step(frame, imu, self._estimator.imu_needed_until(frame.stamp_ns))
        if estimate is None:
            return None
        self._note_good(estimate)
        return self._reported(estimate)

    def _what_is_known(self, frame_ns: int, imu: ImuSamples) -> Start | None:
        """What a new estimator takes over. If the last one failed soon, what it took over may be the cause."""
        if not self._settings.topics.inertial:
            return None
        start = Start.level(self._rig, self._settings, frame_ns, imu)
        failed_soon = self._restarted_ns is not None and frame_ns - self._restarted_ns < MIN_LIFE_NS
        if self._good is None or self._restart_cause or failed_soon:
            return start
        return start.keeping(self._good)

    def _note_good(self, estimate: Estimate) -> None:
        self._good = estimate
        self._was_reset = False

    def _reported(self, estimate: Estimate) -> Estimate:
        """The estimate is `LOST` from a restart until vision has confirmed a pose again."""
        if self._lost_since is not None:
            estimate = replace(estimate, status=Status.LOST, detail=str(self._lost_since))
        if self._unreported:
            estimate = replace(estimate, restarts=tuple(self._unreported))
            self._unreported.clear()
        return estimate


def _offset_searches(rig: ImuRig, settings: Settings) -> dict[int, OffsetSearch]:
    wanted = settings.topics.inertial and settings.calibrate.time_offset and settings.estimator != "vo"
    cameras = rig.cameras if wanted and isinstance(rig, Rig) else ()
    return {number: OffsetSearch(camera) for number, camera in enumerate(cameras) if camera.is_stereo}


def _longest_gap_ns(imu: ImuSamples, start_ns: int, end_ns: int) -> int:
    """The longest time without a sample in an interval. A rig without an IMU has no gaps."""
    if not len(imu):
        return 0
    stamps = imu.around(start_ns, end_ns).stamps_ns
    if not len(stamps):
        return max(abs(end_ns - start_ns), 2 * MAX_IMU_GAP_NS)
    return int((stamps[1:] - stamps[:-1]).max(initial=stamps[0] - start_ns))


def _flaw(estimate: Estimate, expected_ns: int) -> str:
    """What makes an estimate impossible, or "" if nothing does."""
    state = estimate.navigation
    landmarks = estimate.landmarks
    parts = (
        state.covariance,
        state.T_world_imu.t,
        landmarks.positions,
        landmarks.covariances,
        estimate.calibration.sigma,
    )
    if not np.isfinite(sum(part.sum() for part in parts)):
        return "the state is not finite"
    if not abs(state.velocity).max() < MAX_SPEED:
        return f"the speed is over {MAX_SPEED:g} m/s"
    if estimate.missed_motion_m > MAX_JUMP_M:
        return f"vision and the IMU were {estimate.missed_motion_m:.1f} m apart in one frame"
    if state.covariance.diagonal().min() < 0:
        return "a variance is negative"
    if abs(state.stamp_ns - expected_ns) > MAX_OFFSET_STEP_NS:
        return f"the time offset jumped by {abs(state.stamp_ns - expected_ns) / SECOND_NS:.2f} s"
    return ""
