"""Landmarks as (x, y, d): normalised coordinates and disparity in the latest rectified left camera."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, homogeneous
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew

# A landmark whose depth shrinks below this share of what it was has gone past the camera.
MIN_DEPTH_RATIO = 0.05


def camera_motion(T_local: Pose, T_imu_camera: Pose) -> tuple[Pose, Array]:
    """T_old_new of the camera, and the Jacobian (6, 15) of its (translation, rotation) by the SHARED states."""
    R_camera_imu, arm = T_imu_camera.R.T, T_local.R @ T_imu_camera.t
    shift, turned = arm + T_local.t - T_imu_camera.t, T_local.R - IDENTITY
    jacobian = np.zeros((2, 3, 15))
    jacobian[0, :, 0:3], jacobian[0, :, 12:15] = skew(shift), -skew(arm)
    jacobian[0, :, 3:6] = jacobian[1, :, 0:3] = turned
    jacobian[0, :, 9:12] = jacobian[1, :, 12:15] = IDENTITY
    T_old_new = Pose(R_camera_imu @ T_local.R @ T_imu_camera.R, R_camera_imu @ shift)
    return T_old_new, (R_camera_imu @ jacobian).reshape(6, 15)


def transfer(landmarks: Array, T_old_new: Pose, baseline_m: float) -> tuple[Array, Array, Array]:
    """Move landmarks (n, 3) from the old camera into the new one.

    Also gives the Jacobians by the landmark (n, 3, 3) and by the motion's (translation, rotation) (n, 3, 6).
    """
    R_new_old = T_old_new.R.T
    # Scaled by inverse depth, so a point at infinity needs no special case: q is linear in (x, y, d).
    linear = R_new_old.copy()
    linear[:, 2] = R_new_old @ T_old_new.t / -baseline_m
    q = landmarks @ linear.T + R_new_old[:, 2]
    shrink = 1 / np.maximum(q[:, 2:], MIN_DEPTH_RATIO)
    moved = q * shrink
    moved[:, 2:] = landmarks[:, 2:] * shrink

    by_q = np.zeros((len(q), 3, 3))
    by_q[:, 0, 0] = by_q[:, 1, 1] = shrink[:, 0]
    by_q[:, :, 2] = -moved * shrink
    by_landmark = (by_q.reshape(-1, 3) @ linear).reshape(-1, 3, 3)
    by_landmark[:, 2, 2:] += shrink
    by_motion = np.concatenate([by_q * (landmarks[:, 2, None, None] / -baseline_m), by_q @ skew(q)], axis=2)
    return moved, by_landmark, (by_motion.reshape(-1, 3) @ R_new_old).reshape(-1, 3, 6)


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
    """Positions in the camera (n, 3) of landmarks with a positive disparity, and their Jacobians."""
    depth = baseline_m / landmarks[:, 2]
    points = homogeneous(landmarks[:, :2]) * depth[:, None]
    jacobians = np.zeros((len(points), 3, 3))
    jacobians[:, 0, 0] = jacobians[:, 1, 1] = depth
    jacobians[:, :, 2] = -points / landmarks[:, 2:]
    return points, jacobians
