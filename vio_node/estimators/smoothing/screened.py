"""The keyframe window behind a filter, which keeps movers from it, corrects its features and finds the standstills."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.landmarks.point_disparity import PointDisparity
from vio_node.estimators.interface import Estimate
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.smoothing.keyframe import KeyframeWindow
from vio_node.estimators.start import Start
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import READOUT, STILL_SHUTTER, IntrinsicsCorrection
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

MIN_CHANGE_PX = 0.15


class ScreenedWindow:
    """Pose and biases are the window's own. The intrinsics are the filter's, which says what their errors add."""

    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        composed = replace(settings, filter=replace(settings.filter, mechanisation="composed"))
        self._filter = Filter(PointDisparity(), rig, composed, frame_ns, imu, start)
        self._misalignment = rig.imu_misalignment
        self._intrinsics = IntrinsicsCorrection(rig, rig.baseline_m)
        self._focal_px = rig.left.fx
        # What the window's reprojections are corrected by, and what the next frame's features will be.
        self._calibration = (start or Start.level(rig, settings, frame_ns, imu)).calibration
        self._next_calibration = self._calibration
        self._window = KeyframeWindow(rig, settings, frame_ns, imu, start)

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return max(self._filter.imu_needed_until(frame_ns), self._window.imu_needed_until(frame_ns))

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self._filter.reset_pose(pose_reset)
        self._window.reset_pose(pose_reset)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, later than the last."""
        screened = self._filter.step(features, imu)
        update = self._filter.cameras.last_update
        assert screened is not None and update is not None
        self._follow_calibration()
        self._next_calibration = screened.calibration
        if self._filter.standing:
            self._window.hold_still()
        estimate = self._window.step(_as_features(features, update.view.seen, update.classes.likely_static), imu)
        if estimate is None:
            return None
        calibration = replace(
            estimate.calibration,
            R_stereo=estimate.calibration.R_stereo @ screened.calibration.R_stereo,
            misalignment=self._misalignment,
            intrinsics=screened.calibration.intrinsics,
            intrinsics_sigma=screened.calibration.intrinsics_sigma,
        )
        outliers = estimate.outliers if screened.inliers else max(estimate.outliers, screened.outliers)
        covariance = estimate.navigation.covariance + self._filter.covariance_from_intrinsics()
        return replace(
            estimate,
            navigation=replace(estimate.navigation, covariance=covariance),
            calibration=calibration,
            knock_rad=screened.knock_rad,
            features=len(features),
            outliers=outliers,
            shutter=screened.shutter,
        )

    def _follow_calibration(self) -> None:
        """Correct the window's reprojections as the newest features are, once the two have grown apart."""
        old = self._calibration
        new = self._next_calibration
        change = new.intrinsics - old.intrinsics
        turn = rotations.log(new.R_stereo @ old.R_stereo.T)
        if self._focal_px * max(abs(np.delete(change, READOUT)).max(), abs(turn[1])) < MIN_CHANGE_PX:
            return
        self._calibration = new
        reprojections = self._window.graph.reprojections
        if len(reprojections):
            shift = self._intrinsics.jacobian(reprojections["measured"], STILL_SHUTTER) @ change
            shift[:, 2] -= reprojections["by_stereo"] @ turn
            self._window.shift_reprojections(shift)


def _as_features(features: StereoFeatures, seen: Observations, static: Array) -> StereoFeatures:
    """The features that a mask marks, at their corrected places."""
    left = seen.measured[:, :2]
    right = left - np.column_stack([seen.measured[:, 2], seen.epipolar])
    right[~seen.stereo] = np.nan
    return replace(features, left=left, right=right).select(static)
