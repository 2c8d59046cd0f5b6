"""Stereo visual odometry: the last frame's points in space against their images in this one."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.cloning.inertial import Step
from vio_node.estimators.ekf.consensus import distance_from_consensus
from vio_node.estimators.ekf.point_disparity import to_points, transfer
from vio_node.estimators.interface import Landmarks
from vio_node.estimators.observations import Observations, adapted_noise
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich, squared_norm, whitening
from vio_node.geometry.pose import Pose, lever, turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.tracking.features import StereoFeatures

MIN_INLIERS, GATE = 8, 16.3
_ANY_MOTION = np.diag(np.repeat([0.5, 0.3], 3) ** 2)  # m, rad
_ANY_INFORMATION = np.linalg.inv(_ANY_MOTION)
# The share of a step's error that stays even where all its features go on, as their weights and depths change.
LASTING = 0.08
# RANSAC works on linearised residuals, so a wide step comes before it; two more refine its choice.
APPROACH, REFINEMENTS, TRIES = 1, 2, 24


class VisualOdometry:
    def __init__(self, rig: Rig) -> None:
        self._baseline_m, self._mount = rig.baseline_m, rig.T_imu_rectified
        self._seen: Observations | None = None
        self._motion, self._noise_scale, self._used_ids = Pose.identity(), 1.0, np.zeros(0, np.int64)
        self.inliers = self.outliers = 0

    def step(self, features: StereoFeatures) -> Step | None:
        before, seen = self._seen, Observations.of(features, rotations.IDENTITY, self._noise_scale)
        self._seen, self.inliers, self.outliers = seen, 0, 0
        if before is None:
            return None
        rows, matched = seen.find(before.ids)
        matched &= before.stereo
        if np.count_nonzero(matched) < MIN_INLIERS:
            return None
        rows, points, spread = rows[matched], before.measured[matched], before.covariance[matched]
        used = np.where(seen.stereo[rows, None], 1.0, (1.0, 1.0, 0.0))[..., None]
        motion, weights = self._motion, np.ones(len(rows))
        for stage in range(APPROACH + REFINEMENTS):
            expected, by_point, by_motion = transfer(points, motion, self._baseline_m)
            if not stage:
                root = whitening(sandwich(by_point, spread) + seen.covariance[rows]) * used
            residuals, J = apply(root, seen.measured[rows] - expected), root @ by_motion
            chi2 = squared_norm(residuals)
            if stage == APPROACH:
                unit = np.broadcast_to(rotations.IDENTITY, root.shape)
                chi2 = distance_from_consensus(residuals, J, unit, _ANY_MOTION, points[:, 2], TRIES)
            weights = 1 / (1 + chi2 / (np.median(chi2) + 1)) if stage < APPROACH else (chi2 < GATE).astype(float)
            weighted = (J * weights[:, None, None]).reshape(-1, 6).T
            covariance = np.linalg.inv(weighted @ J.reshape(-1, 6) + _ANY_INFORMATION)
            motion = motion.plus(covariance @ weighted @ residuals.ravel())
        self._noise_scale, inliers = adapted_noise(self._noise_scale, chi2), weights > 0
        if np.count_nonzero(inliers) < MIN_INLIERS:
            self._motion = Pose.identity()
            return None
        self._motion, self.inliers, self.outliers = motion, int(inliers.sum()), int((~inliers).sum())
        # A feature that also served the last step takes its error back in this one, unless it has slid.
        last_ids, self._used_ids = self._used_ids, seen.ids[rows[inliers]]
        lasting = min(
            1
            - len(set(last_ids.tolist()) & set(self._used_ids.tolist())) / self.inliers
            + seen.slide[rows].mean()
            + LASTING,
            1.0,
        )
        return self._of_imu(motion, lasting * covariance, (1 - lasting) / 2 * covariance)

    def landmarks(self, T_world_imu: Pose) -> Landmarks:
        if (seen := self._seen) is None:
            return Landmarks(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3, 3)))
        placed = seen.stereo & (seen.measured[:, 2] > 3 * np.sqrt(seen.covariance[:, 2, 2]))
        points, jacobians = to_points(seen.measured[placed], self._baseline_m)
        return Landmarks(seen.ids[placed], points, sandwich(jacobians, seen.covariance[placed])).moved(
            T_world_imu @ self._mount
        )

    def _of_imu(self, motion: Pose, drift: Array, jitter: Array) -> Step:
        arm = lever(motion.R @ self._mount.inverse().t)
        covariances = (turn_covariance(self._mount.R, sandwich(arm, part)) for part in (drift, jitter))
        return Step(self._mount @ motion @ self._mount.inverse(), *covariances)
