"""Landmarks as (x, y, d): normalised coordinates and disparity in the latest rectified left camera."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.forms import Linearised, divide, times
from vio_node.geometry.arrays import Array, apply, homogeneous, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew


def transfer(landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
    """Move landmarks from the old camera into the new one."""
    R_new_old = transposed(T_old_new.R)
    # Scaled by inverse depth, so a point at infinity needs no special case: q is linear in (x, y, d).
    linear = R_new_old.copy()
    linear[..., 2] = apply(R_new_old, T_old_new.t) / -baseline_m
    q = landmarks @ transposed(linear) + R_new_old[..., None, :, 2]
    moved, by_q, shrink = divide(q, landmarks[..., 2:])
    by_landmark = times(by_q, linear)
    by_landmark[..., 2, 2:] += shrink
    by_motion = np.concatenate([by_q * (landmarks[..., 2:, None] / -baseline_m), by_q @ skew(q)], axis=-1)
    return moved, by_landmark, times(by_motion.reshape(*q.shape[:-1], 6, 3), R_new_old).reshape(by_motion.shape)


class PointDisparity:
    size, in_camera, finite = 3, True, False
    powers = np.array([0.0, 0.0, -1.0])

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        return transfer(landmarks, T_frame_camera, baseline_m)

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The frame must be the camera's own."""
        return measured, np.zeros((*measured.shape, 3)) + IDENTITY, np.zeros((*measured.shape, 6))

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        return transfer(landmarks, T_old_new, baseline_m)


def observe(left: Array, right: Array, R_stereo: Array) -> tuple[Array, Array, Array]:
    """Measured (x, y, d) (n, 3), the epipolar error (n,), and the Jacobian (n, 2, 3) of the corrected
    right point by the stereo rotation. Whatever needs a missing right point is NaN."""
    rays = homogeneous(right) @ R_stereo.T
    x, y = rays[:, 0] / rays[:, 2], rays[:, 1] / rays[:, 2]
    measured = np.empty((len(left), 3))
    measured[:, :2], measured[:, 2] = left, left[:, 0] - x
    jacobian = np.array([[-x * y, 1 + x * x, -y], [-1 - y * y, x * y, x]]).transpose(2, 0, 1)
    return measured, left[:, 1] - y, jacobian


def to_points(landmarks: Array, baseline_m: float) -> tuple[Array, Array]:
    """Positions in the camera of landmarks with a positive disparity, and their Jacobians."""
    depth = baseline_m / landmarks[..., 2]
    points = homogeneous(landmarks[..., :2]) * depth[..., None]
    jacobians = np.zeros((*points.shape, 3))
    jacobians[..., 0, 0] = jacobians[..., 1, 1] = depth
    jacobians[..., 2] = -points / landmarks[..., 2:]
    return points, jacobians
