"""Stereo visual odometry: the last frame's points in space against their images in this one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.cloning.inertial import PoseIncrement
from vio_node.estimators.cloning.shutter import Shutter, Step
from vio_node.estimators.ekf.landmarks.point_disparity import has_position, to_points, transfer
from vio_node.estimators.ekf.vision.consensus import distance_from_consensus
from vio_node.estimators.interface import Landmarks
from vio_node.estimators.vision.gate import adapted_noise, feature_gate
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, diagonal_covariance, sandwich, squared_norm, whitening
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS
from vio_node.settings import CalibrateSettings
from vio_node.tracking.features import StereoFeatures

MIN_MATCHES = 8
MATCH_GATE = float(feature_gate(stereo=True))
# The matches that a rolling shutter spoils say the most about it.
SHUTTER_GATE = 10 * MATCH_GATE
_ANY_MOTION = diagonal_covariance(0.5, 0.3)  # m, rad
_ANY_INFORMATION = np.linalg.inv(_ANY_MOTION)
# The share of a step's error that stays even where all its features go on, as their weights and depths change.
LASTING = 0.08
# RANSAC works on linearised residuals, so a wide step comes before it; two more refine its choice.
WIDE_STEPS = 1
GATED_STEPS = 2
TRIES = 24


@dataclass(frozen=True)
class _Fit:
    T_old_new: Pose  # of the camera
    covariance: Array  # (6, 6)
    chi2: Array  # of each match
    whitening: Array  # (n, 3, 3)


class VisualOdometry:
    """Finds the motion between consecutive frames. `inliers` and `outliers` count the latest frame's matches.

    Without `settings` it corrects no rolling shutter.
    """

    def __init__(self, rig: Rig, settings: CalibrateSettings | None = None) -> None:
        # Depth cameras' colour sensors mostly roll; a stereo pair is taken not to, unless its calibration says so.
        self._shutter = Shutter(rig, settings) if settings and (rig.has_depth or rig.readout_s) else None
        self._as_measured = np.zeros((0, 3))
        self._stamp_ns = 0
        self._baseline_m = rig.baseline_m
        self._mount = rig.T_imu_rectified
        self._seen: Observations | None = None
        self._motion = Pose.identity()
        self._noise_scale = 1.0
        self._used_ids = np.zeros(0, np.int64)
        self.inliers = 0
        self.outliers = 0

    def step(self, features: StereoFeatures) -> PoseIncrement | None:
        """The IMU's motion since the last frame, or None if too few features show it."""
        before = self._seen
        seen = Observations.of(features, rotations.IDENTITY, self._noise_scale)
        elapsed_s = (features.stamp_ns - self._stamp_ns) / SECOND_NS
        before_as_measured = self._as_measured
        self._seen = seen
        self._as_measured = seen.measured
        self._stamp_ns = features.stamp_ns
        self.inliers = 0
        self.outliers = 0
        if before is None:
            return None
        rows, matched = seen.find(before.ids)
        matched &= before.stereo
        if np.count_nonzero(matched) < MIN_MATCHES:
            return None
        rows = rows[matched]
        fit = self._fit(before.measured[matched], before.covariance[matched], seen, rows)
        if self._shutter is not None:
            seen = self._seen = self._shutter.straighten(seen, rotations.log(fit.T_old_new.R) / elapsed_s)
            fit = self._fit(before.measured[matched], before.covariance[matched], seen, rows)
            near = fit.chi2 < SHUTTER_GATE
            old = before_as_measured[matched][near]
            self._shutter.learn(Step(old, self._as_measured[rows[near]], fit.whitening[near], fit.T_old_new, elapsed_s))
        self._noise_scale = adapted_noise(self._noise_scale, fit.chi2, stereo=True)
        inliers = fit.chi2 < MATCH_GATE
        if np.count_nonzero(inliers) < MIN_MATCHES:
            self._motion = Pose.identity()
            return None
        self._motion = fit.T_old_new
        self.inliers = int(np.count_nonzero(inliers))
        self.outliers = len(rows) - self.inliers
        lasting = self._lasting_share(seen.ids[rows[inliers]], float(seen.drift[rows].mean()))
        return PoseIncrement(
            T_old_new=self._mount @ fit.T_old_new @ self._mount.inverse(),
            drift=self._at_imu(fit.T_old_new, lasting * fit.covariance),
            jitter=self._at_imu(fit.T_old_new, (1 - lasting) / 2 * fit.covariance),
        )

    def landmarks(self, T_world_imu: Pose) -> Landmarks:
        """The latest frame's stereo points in the world."""
        seen = self._seen
        if seen is None:
            return Landmarks.empty()
        placed = seen.stereo & has_position(seen.measured, seen.covariance)
        points, jacobians = to_points(seen.measured[placed], self._baseline_m)
        in_camera = Landmarks(seen.ids[placed], points, sandwich(jacobians, seen.covariance[placed]))
        return in_camera.moved(T_world_imu @ self._mount)

    def _fit(self, points: Array, point_covariances: Array, seen: Observations, rows: Array) -> _Fit:
        """Gauss-Newton steps from the last motion, for the last frame's points and their rows in this one."""
        motion = self._motion
        for stage in range(WIDE_STEPS + GATED_STEPS):
            expected = transfer(points, motion, self._baseline_m)
            if stage == 0:
                root = whitening(sandwich(expected.by_point, point_covariances) + seen.covariance[rows])
                root[~seen.stereo[rows], 2] = 0.0
            residuals = apply(root, seen.measured[rows] - expected.value)
            J = root @ expected.by_pose
            chi2 = squared_norm(residuals)
            if stage == WIDE_STEPS:
                unit = np.broadcast_to(rotations.IDENTITY, root.shape)
                chi2 = distance_from_consensus(residuals, J, unit, _ANY_MOTION, points[:, 2], TRIES)
            if stage < WIDE_STEPS:
                weights = 1 / (1 + chi2 / (np.median(chi2) + 1))
            else:
                weights = np.where(chi2 < MATCH_GATE, 1.0, 0.0)
            weighted = (J * weights[:, None, None]).reshape(-1, 6).T
            covariance = np.linalg.inv(weighted @ J.reshape(-1, 6) + _ANY_INFORMATION)
            motion = motion.plus(covariance @ weighted @ residuals.ravel())
        return _Fit(motion, covariance, chi2, root)

    def _lasting_share(self, used_ids: Array, mean_drift: float) -> float:
        """The share of this increment's error that the neighbouring ones do not cancel.

        A feature that also served the last increment has the opposite error there, unless it has slid.
        """
        used_before = len(set(self._used_ids.tolist()) & set(used_ids.tolist()))
        self._used_ids = used_ids
        return min(1 - used_before / len(used_ids) + mean_drift + LASTING, 1.0)

    def _at_imu(self, motion: Pose, covariance: Array) -> Array:
        """The covariance of the camera's motion as that of the IMU's."""
        return turn_covariance(
            self._mount.R, sandwich(lever_arm_jacobian(motion.R @ self._mount.inverse().t), covariance)
        )
