"""A second opinion on what moves: the rigid motion that most of the scene shares over half a second.

A track's record compares it with the filter's own motion, so a filter that has followed a mover takes the world for
movers and is never contradicted. This check owes the filter nothing but its linearisation point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.vision.consensus import SUPPORT_GATE, distance_from_consensus
from vio_node.estimators.ekf.vision.view import CorrectedView
from vio_node.estimators.interface import MIN_CONSENSUS
from vio_node.estimators.vision.arbitration import spans_many_depths
from vio_node.estimators.vision.movers import PROOF_S, TrackClasses
from vio_node.geometry.arrays import Array, apply, homogeneous, sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.settings import FilterSettings

WIDE_SPREAD = 0.25  # the σ of normalised x, of points that span some 45°


@dataclass(frozen=True)
class Consensus:
    """The ids of the tracks that had a disparity when a span began."""

    inliers: Array  # have kept to the common motion
    outliers: Array  # have not
    lost: Array  # could not be followed to its end
    disparities: Array  # of the inliers
    is_wide: bool  # the inliers fill the view, as a wall does and a walker does not
    speed: float  # m/s: by how much their motion differs from the filter's

    @property
    def is_deep(self) -> bool:
        """Whether the inliers span too many depths to lie on one mover."""
        return spans_many_depths(self.disparities)

    def confirms(self, ids: Array, classes: TrackClasses) -> bool:
        """Whether the inliers can only be the world, and the filter trusts most of them."""
        trusted = np.count_nonzero(classes.trusted & np.isin(ids, self.inliers))
        return self.is_deep and self.is_wide and bool(2 * trusted > len(self.inliers))

    def outvotes(self, ids: Array, classes: TrackClasses, has_coasted: bool) -> bool:
        """Whether the tracks that seem to move are the world, and the trusted ones move. `ids` are the classes'.

        A lorry fills the view as a wall does, so that counts only against a filter that `has_coasted` for long.
        """
        inside = np.isin(ids, self.inliers)
        outside = np.isin(ids, self.outliers)
        if np.count_nonzero(classes.trusted & inside) > np.count_nonzero(classes.trusted & outside):
            return False
        # Far points fit a walker's motion as well as the world's, so only the depths of those in dispute count.
        disputed = self.disparities[np.isin(self.inliers, ids[classes.moving])]
        if len(disputed) < MIN_CONSENSUS:
            return False
        return spans_many_depths(disputed) or (self.is_wide and has_coasted)


class CommonMotion:
    """Compares one camera's frames, `PROOF_S` apart."""

    def __init__(self, baseline_m: float, settings: FilterSettings) -> None:
        self._baseline_m = baseline_m
        self._motion_sigma = PROOF_S * np.repeat([settings.speed_sigma, settings.gyro_bias_sigma], 3)
        self._first: CorrectedView | None = None
        self._T_first_now = Pose.identity()
        self._span_s = 0.0

    def add(self, view: CorrectedView, T_old_new: Pose, elapsed_s: float) -> Consensus | None:
        """Take a frame and the camera's motion since the last. Returns the consensus if this frame ends a span."""
        self._T_first_now = self._T_first_now @ T_old_new
        self._span_s += elapsed_s
        # The very first frame is not corrected for the rolling shutter, since the velocity is not known yet.
        if not elapsed_s or (self._first is not None and self._span_s < PROOF_S):
            return None
        consensus = None if self._first is None else self._consensus(self._first, view)
        self._first = view
        self._T_first_now = Pose.identity()
        self._span_s = 0.0
        return consensus

    def _consensus(self, first: CorrectedView, last: CorrectedView) -> Consensus | None:
        rows, present = last.seen.find(first.seen.ids)
        old = np.flatnonzero(present & first.seen.stereo)
        old = old[last.seen.stereo[rows[old]]]
        if len(old) < MIN_CONSENSUS:
            return None
        misfits, residual, by_motion = self._misfits(first, old, last, rows[old])
        agrees = misfits < SUPPORT_GATE
        if np.count_nonzero(agrees) < MIN_CONSENSUS:
            return None
        ids = first.seen.ids[old]
        lost = np.setdiff1d(first.seen.ids[first.seen.stereo], ids)
        x, _, disparities = first.seen.measured[old[agrees]].T
        motion = np.linalg.lstsq(by_motion[agrees].reshape(-1, 6), residual[agrees].ravel(), rcond=None)[0]
        speed = float(np.linalg.norm(motion[:3])) / self._span_s
        is_wide = bool(x.std() > WIDE_SPREAD)
        return Consensus(ids[agrees], ids[~agrees], lost, disparities, is_wide, speed)

    def _misfits(self, first: CorrectedView, old: Array, last: CorrectedView, new: Array) -> tuple[Array, Array, Array]:
        """The χ² of the tracks in these rows of the two frames, against the motion that most agree on.

        Then their residuals against the filter's motion, and the Jacobian of those by it.
        """
        points = (first.seen.measured + first.recalibrated())[old]
        measured = (last.seen.measured + last.recalibrated())[new]
        T_new_old = self._T_first_now.inverse()
        residual, by_point, by_measured, by_motion = scaled_residual(points, measured, T_new_old, self._baseline_m)
        by_calibration = by_point @ first.by_calibration(old, points)
        by_calibration += by_measured @ last.by_calibration(new, measured)
        by_shared = np.concatenate([by_motion, by_calibration], axis=2)

        # A filter that is wrong has bent its calibration too, so that is as unsure here as it was at the start.
        calibration_sigma = last.blocks.shared.dense({block: block.prior_sigma for block in last.blocks.shared.blocks})
        prior = np.diag(np.append(self._motion_sigma, calibration_sigma) ** 2)
        noise = sandwich(by_point, first.seen.covariance[old]) + sandwich(by_measured, last.seen.covariance[new])
        return distance_from_consensus(residual, by_shared, noise, prior, points[:, 2]), residual, by_motion


def scaled_residual(
    points: Array, measured: Array, T_new_old: Pose, baseline_m: float
) -> tuple[Array, Array, Array, Array]:
    """The reprojection error of points (n, 3) as (x, y, d), and its Jacobians by them, by `measured` and by the motion.

    It is scaled by the ratio of the depths, which makes it linear in the translation, however wrong that is. The
    motion's error is a shift and then a turn, both in the new camera.
    """
    inverse_depths = points[:, 2:] / baseline_m
    rays = homogeneous(points[:, :2]) @ T_new_old.R.T + inverse_depths * T_new_old.t
    by_ray = np.diag([1.0, 1.0, 0.0]) - measured[..., None] * IDENTITY[2]
    residual = apply(by_ray, rays) + points * IDENTITY[2]
    ray_by_point = np.column_stack([T_new_old.R[:, :2], T_new_old.t / baseline_m])
    by_point = by_ray @ ray_by_point + np.diag(IDENTITY[2])
    by_measured = -rays[:, 2, None, None] * IDENTITY
    by_motion = np.concatenate([by_ray * inverse_depths[..., None], -by_ray @ skew(rays)], axis=2)
    return residual, by_point, by_measured, by_motion
