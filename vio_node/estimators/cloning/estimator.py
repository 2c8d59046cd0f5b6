"""The loosely coupled estimators: a source of pose increments, and a way to fuse them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vio_node.estimators.cloning.inertial import PoseIncrement
from vio_node.estimators.cloning.loose import Cloning, DeadReckoning, Fusion, Substitution
from vio_node.estimators.cloning.visual import VisualOdometry
from vio_node.estimators.interface import Estimate, Landmarks, RelativePose, Silence, Status
from vio_node.estimators.pose_reset import PoseReset, unseen_motion
from vio_node.estimators.sensor_channels import Channel
from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.geometry.arrays import diagonal_covariance, sandwich
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

FusionMaker = Callable[[NavigationState, ProcessNoise], Fusion]
# The least error of an increment from another odometer: wheels that stand still are not quite certain either.
_ODOMETRY_FLOOR = diagonal_covariance(1e-4, 1e-4)
MAX_ODOMETRY_VARIANCE = 0.01  # of one increment, in m² and rad²


class LooseEstimator:
    """What the two kinds share: fusing an increment, and counting the relative pose since the last keyframe."""

    def __init__(
        self,
        make_fusion: FusionMaker,
        rig: ImuRig,
        settings: Settings,
        frame_ns: int,
        start: Start,
        channels: Sequence[Channel],
    ) -> None:
        self._fusion = make_fusion(start.navigation, ProcessNoise.of(rig.imu_noise, settings.imu))
        if isinstance(self._fusion, Cloning):
            self._fusion.sensors = [channel.new_model() for channel in channels]
        self._calibration = start.calibration.fixed()
        self._offset_ns = start.navigation.stamp_ns - frame_ns
        self._step_error = settings.cloning.step_error
        self._has_tracked = False
        self._since_keyframe = RelativePose(frame_ns, Pose.identity(), np.zeros((6, 6)))
        self._unseen_ns = 0  # the time since the last keyframe that had no increments

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return frame_ns + self._offset_ns + RATE_SPAN_NS

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self._fusion.reset_pose(pose_reset)

    def _fuse(self, frame_ns: int, increment: PoseIncrement | None, imu: ImuSamples) -> Estimate:
        before = self._fusion.state
        stamp_ns = frame_ns + self._offset_ns
        if increment is not None:
            motion = increment.T_old_new
            sigmas = self._step_error * np.linalg.norm([motion.t, rotations.log(motion.R)], axis=1)
            increment = replace(increment, drift=increment.drift + diagonal_covariance(*sigmas))
            self._has_tracked = True
        missed_motion_m = self._fusion.advance(increment, imu, stamp_ns) if stamp_ns > before.stamp_ns else 0.0
        return Estimate(
            frame_ns=frame_ns,
            navigation=self._fusion.state,
            calibration=self._calibration,
            landmarks=Landmarks.empty(),
            relative_pose=self._relative_pose(increment, before),
            status=Status.of(increment is not None, self._has_tracked),
            missed_motion_m=missed_motion_m,
        )

    def _relative_pose(self, increment: PoseIncrement | None, before: NavigationState) -> RelativePose:
        """Chain the increments themselves, which hold no correction of earlier errors."""
        mount = self._calibration.T_imu_rectified
        drift = self._since_keyframe.covariance
        jitter = np.zeros((6, 6))
        if increment is None:
            motion = before.T_world_imu.inverse() @ self._fusion.state.T_world_imu
            self._unseen_ns += self._fusion.state.stamp_ns - before.stamp_ns
        else:
            motion = increment.T_old_new
            drift = drift + turn_covariance(mount.R.T, increment.drift)
            jitter = turn_covariance(mount.R.T, 2 * increment.jitter)
        T_then_now = self._since_keyframe.T_then_now @ mount.inverse() @ motion @ mount
        self._since_keyframe = RelativePose(self._since_keyframe.since_ns, T_then_now, drift)
        return replace(self._since_keyframe, covariance=drift + jitter + unseen_motion(self._unseen_ns))

    def _reset_relative_pose(self, frame_ns: int) -> None:
        self._since_keyframe = RelativePose(frame_ns, Pose.identity(), np.zeros((6, 6)))
        self._unseen_ns = 0


class VisualFusion(LooseEstimator):
    """The increments come from stereo visual odometry."""

    def __init__(
        self,
        make_fusion: FusionMaker,
        rig: Rig,
        settings: Settings,
        frame_ns: int,
        imu: ImuSamples,
        start: Start | None = None,
        channels: Sequence[Channel] = (),
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu if len(imu) else _as_if_level(rig, frame_ns))
        super().__init__(make_fusion, rig, settings, frame_ns, start, channels)
        self._odometry = VisualOdometry(rig, settings.calibrate)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate:
        """Take in a frame, later than the last."""
        estimate = self._fuse(features.stamp_ns, self._odometry.step(features), imu)
        if features.keyframe:
            self._reset_relative_pose(features.stamp_ns)
        return replace(
            estimate,
            landmarks=self._odometry.landmarks(estimate.navigation.T_world_imu),
            features=len(features),
            inliers=self._odometry.inliers,
            outliers=self._odometry.outliers,
        )


class OdometryFusion(LooseEstimator):
    """The increments are the differences of another odometer's poses. Wheels slip, so they never overrule the IMU."""

    def __init__(
        self,
        rig: ImuRig,
        settings: Settings,
        frame_ns: int,
        imu: ImuSamples,
        start: Start | None = None,
        channels: Sequence[Channel] = (),
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        super().__init__(partial(Cloning, overrule=False), rig, settings, frame_ns, start, channels)
        self._last: OdometryPose | None = None

    def step(self, frame: OdometryPose | Silence, imu: ImuSamples) -> Estimate:
        """Take in a pose, later than the last, or the lack of one."""
        last = self._last
        self._last = frame if isinstance(frame, OdometryPose) else None
        increment = _increment_between(last, self._last) if last and self._last else None
        # A slip is no sign that the filter has diverged.
        return replace(self._fuse(frame.stamp_ns, increment, imu), missed_motion_m=0.0)


vision_only = partial(VisualFusion, DeadReckoning)
substitution = partial(VisualFusion, Substitution)
cloning = partial(VisualFusion, Cloning)


def _increment_between(last: OdometryPose, now: OdometryPose) -> PoseIncrement:
    motion = last.T_odom_body.inverse() @ now.T_odom_body
    variances = now.twist_variances * ((now.stamp_ns - last.stamp_ns) / SECOND_NS) ** 2
    # Planar odometers mark what they do not measure with huge variances, but a robot does not leap sideways.
    variances[:3] = np.minimum(variances[:3], motion.t @ motion.t)
    T_body_imu = now.T_imu_body.inverse()
    drift = sandwich(lever_arm_jacobian(motion.R @ T_body_imu.t), np.diag(np.minimum(variances, MAX_ODOMETRY_VARIANCE)))
    return PoseIncrement(
        T_old_new=now.T_imu_body @ motion @ T_body_imu,
        drift=turn_covariance(now.T_imu_body.R, drift + _ODOMETRY_FLOOR),
        jitter=np.zeros((6, 6)),
    )


def _as_if_level(rig: Rig, frame_ns: int) -> ImuSamples:
    """Without an IMU, the top of the first image is taken for up."""
    force = GRAVITY[2] * rig.T_imu_rectified.R[:, 1]
    return ImuSamples(np.array([frame_ns]), np.append(np.zeros(3), force)[None])
