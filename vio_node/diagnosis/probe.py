"""The camera's motion from vision alone: the reference that the IMU is checked against."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import measure_pairs, transfer
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.settings import TrackerSettings
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import Frame, Masks
from vio_node.tracking.tracker import StereoTracker

PROBE_FEATURES = 45
MIN_PROBE_INLIERS = 12
INLIER_PX = 1.5


@dataclass(frozen=True)
class CameraMotion:
    """The left camera's motion T_old_new between two image stamps, in its own axes."""

    start_ns: int
    end_ns: int
    motion: Pose
    disparity_px: float  # the median of the features that showed it


class Probe:
    """A small visual odometer. It has a tracker of its own, because the main one follows the gyro, which is under
    suspicion.
    """

    def __init__(self, rig: Rig, swap: bool, settings: TrackerSettings, masks: Masks) -> None:
        self._tracker = StereoTracker(rig, replace(settings, max_features=PROBE_FEATURES), masks)
        self._baseline_m = rig.baseline_m
        self._swap = swap
        self._T_left_rectified = rig.T_imu_left.inverse() @ rig.T_imu_rectified
        self._previous = StereoFeatures.empty(0)

    def add(self, frame: Frame) -> CameraMotion | None:
        """The camera's motion since the last frame, or None if too few features show it."""
        old = self._previous
        new = self._tracker.track(Frame(frame.stamp_ns, frame.right, frame.left) if self._swap else frame)
        self._previous = new
        _, before, after = np.intersect1d(old.ids, new.ids, assume_unique=True, return_indices=True)
        landmarks = measure_pairs(old.left[before], old.right[before], rotations.IDENTITY).measured
        known = np.isfinite(landmarks[:, 2])
        if known.sum() < MIN_PROBE_INLIERS:
            return None
        motion = self._solve(landmarks[known], new.left[after][known])
        if motion is None:
            return None
        T_old_new = self._T_left_rectified @ motion @ self._T_left_rectified.inverse()
        disparity_px = float(np.median(landmarks[known, 2])) * self._tracker.focal_px
        return CameraMotion(old.stamp_ns, new.stamp_ns, T_old_new, disparity_px)

    def _solve(self, landmarks: Array, seen: Array) -> Pose | None:
        motion = Pose.identity()
        tolerance = (INLIER_PX / self._tracker.focal_px) ** 2
        for widening in (1e4, 100, 10, 1, 1):
            expected, _, by_motion = transfer(landmarks, motion, self._baseline_m)
            errors = seen - expected[:, :2]
            weights = np.repeat(1 / (1 + squared_norm(errors) / (widening * tolerance)) ** 2, 2)
            A = by_motion[:, :2].reshape(-1, 6)
            step = np.linalg.solve((A.T * weights) @ A + 1e-9 * np.eye(6), (A.T * weights) @ errors.ravel())
            motion = Pose(rotations.exp(step[3:]) @ motion.R, motion.t + step[:3])
        return (
            motion
            if np.count_nonzero(squared_norm(errors) < tolerance) >= max(MIN_PROBE_INLIERS, len(seen) / 2)
            else None
        )
