"""Landmarks as the point from which they were first seen, azimuth and elevation from there, and inverse distance.

The angles have their poles on the y axis, which in every strapdown frame starts out pointing down.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.forms import Linearised, into_frame, project, times
from vio_node.geometry.arrays import Array, apply, homogeneous, squared_norm, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew


def direction_of(angles: Array) -> tuple[Array, Array]:
    """Unit vectors, and their Jacobians (…, 3, 2)."""
    sine, cosine = np.moveaxis(np.sin(angles), -1, 0), np.moveaxis(np.cos(angles), -1, 0)
    unit = np.stack([cosine[1] * sine[0], -sine[1], cosine[1] * cosine[0]], axis=-1)
    jacobian = np.zeros((*unit.shape, 2))
    jacobian[..., 0, 0], jacobian[..., 2, 0] = unit[..., 2], -unit[..., 0]
    jacobian[..., 0, 1], jacobian[..., 1, 1], jacobian[..., 2, 1] = -sine[1] * sine[0], -cosine[1], -sine[1] * cosine[0]
    return unit, jacobian


def angles_of(rays: Array) -> tuple[Array, Array]:
    """Of rays of any length, and their Jacobians (…, 2, 3)."""
    x, y, z = np.moveaxis(rays, -1, 0)
    level = np.hypot(x, z) + 1e-12
    by_azimuth = np.stack([z, 0 * z, -x], axis=-1) / (level**2)[..., None]
    by_elevation = np.stack([x * y / level, -level, z * y / level], axis=-1) / squared_norm(rays)[..., None]
    return np.stack([np.arctan2(x, z), np.arctan2(-y, level)], axis=-1), np.stack([by_azimuth, by_elevation], axis=-2)


class InverseDepth:
    size, in_camera, finite = 6, False, False
    powers = np.array([1.0, 1.0, 1.0, 0.0, 0.0, -1.0])

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        arms, nearness = landmarks[..., :3] - T_frame_camera.t[..., None, :], landmarks[..., 5:]
        unit, by_angles = direction_of(landmarks[..., 3:5])
        measured, by_ray, by_weight, by_pose = project(nearness * arms + unit, nearness, T_frame_camera, baseline_m)
        by_nearness = (apply(by_ray, arms) + by_weight)[..., None]
        return measured, np.concatenate([-by_pose[..., :3], by_ray @ by_angles, by_nearness], axis=-1), by_pose

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        rays = homogeneous(measured[..., :2]) @ transposed(T_frame_camera.R)
        (angles, by_ray), length2 = angles_of(rays), squared_norm(rays)[..., None]
        per_disparity = 1 / (baseline_m * np.sqrt(length2))
        nearness = measured[..., 2:] * per_disparity
        anchors = np.broadcast_to(T_frame_camera.t[..., None, :], rays.shape)
        by_measured, by_pose = np.zeros((*rays.shape[:-1], 6, 3)), np.zeros((*rays.shape[:-1], 6, 6))
        by_measured[..., 3:5, :2] = times(by_ray, T_frame_camera.R[..., :2])
        by_measured[..., 5, :2], by_measured[..., 5, 2:] = -nearness * measured[..., :2] / length2, per_disparity
        by_pose[..., :3, :3], by_pose[..., 3:5, 3:] = IDENTITY, -by_ray @ skew(rays)
        return np.concatenate([anchors, angles, nearness], axis=-1), by_measured, by_pose

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        by_landmark, by_pose = np.zeros((2, *landmarks.shape, 6))
        anchors, by_landmark[..., :3, :3], by_pose[..., :3, :] = into_frame(landmarks[..., :3], T_old_new)
        unit, by_angles = direction_of(landmarks[..., 3:5])
        angles, by_ray = angles_of(unit @ T_old_new.R)
        by_unit = times(by_ray, transposed(T_old_new.R))
        by_landmark[..., 3:5, 3:5], by_landmark[..., 5, 5] = by_unit @ by_angles, 1.0
        by_pose[..., 3:5, 3:] = by_unit @ skew(unit)
        return np.concatenate([anchors, angles, landmarks[..., 5:]], axis=-1), by_landmark, by_pose
