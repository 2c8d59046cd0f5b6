"""Landmarks as (x, y, d): normalised coordinates and disparity in the latest rectified left camera."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vio_node.estimators.ekf.landmarks import compiled
from vio_node.estimators.ekf.landmarks.forms import Linearised, divide, times
from vio_node.geometry.arrays import Array, apply, homogeneous, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew


def transfer(landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
    """Move point-disparity landmarks, shape (…, n, 3), from the old camera into the new one."""
    if compiled.LIBRARY is not None and landmarks.ndim == T_old_new.R.ndim == 2:
        return compiled.transfer(landmarks, T_old_new, baseline_m)
    R_new_old = transposed(T_old_new.R)
    # Scaled by inverse depth, so a point at infinity needs no special case: q is linear in (x, y, d).
    linear = R_new_old.copy()
    linear[..., 2] = apply(R_new_old, T_old_new.t) / -baseline_m
    q = landmarks @ transposed(linear) + R_new_old[..., None, :, 2]
    moved, by_q, reciprocal = divide(q, landmarks[..., 2:])
    by_landmark = times(by_q, linear)
    by_landmark[..., 2, 2:] += reciprocal
    # By the motion in the new camera's axes, and then in the old one's.
    by_motion = np.concatenate([by_q * (landmarks[..., 2:, None] / -baseline_m), by_q @ skew(q)], axis=-1)
    by_motion = times(by_motion.reshape(*q.shape[:-1], 6, 3), R_new_old).reshape(by_motion.shape)
    return Linearised(moved, by_landmark, by_motion)


class PointDisparity:
    """A landmark is (x, y, d), exactly as the latest camera would measure it."""

    size = 3
    in_camera = True
    finite = False
    powers = np.array([0.0, 0.0, -1.0])

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The measurements that a camera makes of the landmarks: the landmarks, moved into that camera."""
        return transfer(landmarks, T_frame_camera, baseline_m)

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The measurements themselves. The frame must be the camera's own."""
        return Linearised(measured, np.zeros((*measured.shape, 3)) + IDENTITY, np.zeros((*measured.shape, 6)))

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        """The same landmarks in a new camera."""
        return transfer(landmarks, T_old_new, baseline_m)


class StereoMeasurements(NamedTuple):
    """What pairs of rectified points measure. Whatever needs a missing right point is NaN."""

    measured: Array  # (n, 3): x, y and disparity
    epipolar: Array  # (n,): left y minus right y
    by_stereo_rotation: Array  # (n, 2, 3): of the corrected right point


def measure_pairs(left: Array, right: Array, R_stereo: Array) -> StereoMeasurements:
    """From rectified points (n, 2) in both cameras, with the right camera's rays turned by `R_stereo`."""
    rays = homogeneous(right) @ R_stereo.T
    x = rays[:, 0] / rays[:, 2]
    y = rays[:, 1] / rays[:, 2]
    measured = np.column_stack([left, left[:, 0] - x])
    jacobian = np.array([[-x * y, 1 + x * x, -y], [-1 - y * y, x * y, x]]).transpose(2, 0, 1)
    return StereoMeasurements(measured, left[:, 1] - y, jacobian)


def has_position(landmarks: Array, covariances: Array) -> Array:
    """Which landmarks (n, 3) have a disparity that stands 3σ clear of zero."""
    return landmarks[:, 2] > 3 * np.sqrt(abs(covariances[:, 2, 2]))


def to_points(landmarks: Array, baseline_m: float) -> tuple[Array, Array]:
    """Positions in the camera of landmarks with a positive disparity, and their Jacobians."""
    depth = baseline_m / landmarks[..., 2]
    points = homogeneous(landmarks[..., :2]) * depth[..., None]
    jacobians = np.zeros((*points.shape, 3))
    jacobians[..., 0, 0] = jacobians[..., 1, 1] = depth
    jacobians[..., 2] = -points / landmarks[..., 2:]
    return points, jacobians
