"""A camera's pose from landmarks and the points at which it sees them."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.estimators.ekf.landmarks.forms import Linearised
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, dot, inverse_2x2, sandwich, transposed
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose

INLIER_GATE = chi2_gate(2, 0.9975)
_MEDIAN_CHI2 = chi2_gate(2, 0.5)
# The most by which the residuals may scale the points' variances.
MAX_SPREAD = 16.0
MIN_ROUGH_INLIERS = 7
# Where the landmarks say nothing, the pose stays at its guess.
_STAY = np.diag(np.repeat([0.5, 0.03], 3) ** -2.0)
_ANNEALING = (1000.0, 100.0, 20.0, 6.0, 6.0, 6.0)


@dataclass(frozen=True)
class Resection:
    """A camera's pose, its covariance (6, 6), and the mask of the points that fit it."""

    pose: Pose
    covariance: Array
    inliers: Array


def reproject(points: Array, pose: Pose) -> Linearised:
    """Where a camera at `pose` sees points (n, 3), and the Jacobians by them and by its (position, rotation)."""
    rays = points - pose.t
    local = rays @ pose.R
    inverse = 1 / np.maximum(local[:, 2:], 1e-3)
    flat = local[:, :2] * inverse
    by_point = (pose.R.T[:2] - flat[..., None] * pose.R.T[2]) * inverse[..., None]
    return Linearised(flat, by_point, np.concatenate([-by_point, by_point @ rotations.skew(rays)], axis=2))


def rough_pose(points: Array, seen: Array, tolerance: float) -> Pose | None:
    """The pose of a camera that sees points (n, 3) at normalised coordinates (n, 2), by RANSAC and without a guess."""
    if len(points) < MIN_ROUGH_INLIERS:
        return None
    middle = points.mean(axis=0)  # OpenCV works in single precision
    try:
        found, turn, shift, inliers = cv2.solvePnPRansac(
            points - middle, seen, np.eye(3), np.zeros(4), iterationsCount=150, reprojectionError=tolerance,
            flags=cv2.SOLVEPNP_AP3P,
        )  # fmt: skip
        if not found or len(inliers) < MIN_ROUGH_INLIERS:
            return None
        kept = inliers[:, 0].astype(np.intp)
        turn, shift = cv2.solvePnPRefineLM(points[kept] - middle, seen[kept], np.eye(3), np.zeros(4), turn, shift)
    except cv2.error:  # degenerate points
        return None
    pose = Pose(rotations.exp(turn[:, 0]), shift[:, 0]).inverse()
    return Pose(pose.R, pose.t + middle) if np.isfinite(pose.t).all() else None


def resect(points: Array, point_covariances: Array, seen: Array, noise: Array, guess: Pose) -> Resection:
    """Refine a guess of that pose by reweighted least squares, whose loss narrows with each step.

    `noise` (n, 2, 2) is the covariance of where each point is seen.
    """
    pose = guess
    moved = np.zeros(6)
    information = inverse_2x2(noise + sandwich(reproject(points, pose).by_point, point_covariances))
    for scale in _ANNEALING:
        expected, _, J = reproject(points, pose)
        error = seen - expected
        pull = apply(information, error)
        chi2 = dot(error, pull)
        # Blur and the lens leave errors on real images that no patch reveals.
        spread = min(max(float(np.median(chi2)) / _MEDIAN_CHI2, 1.0), MAX_SPREAD)
        weights = 1 / (1 + chi2 / (scale * spread))
        H = np.tensordot(weights, transposed(J) @ information @ J, 1) + _STAY
        step = np.linalg.solve(H, weights @ apply(transposed(J), pull) - _STAY @ moved)
        pose = pose.plus(step)
        moved = moved + step
    inliers = chi2 < INLIER_GATE * spread
    spread = max(chi2[inliers].sum() / max(2 * np.count_nonzero(inliers) - 6, 1), 1.0)
    return Resection(pose, spread * np.linalg.inv(H), inliers)
