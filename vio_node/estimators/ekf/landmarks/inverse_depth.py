"""Landmarks as the point from which they were first seen, azimuth and elevation from there, and inverse distance.

The angles have their poles on the y axis, which in every strapdown frame starts out pointing down.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.landmarks.forms import Linearised, into_frame, project, times
from vio_node.geometry.arrays import Array, apply, homogeneous, squared_norm, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew

_ANCHOR = slice(0, 3)
_ANGLES = slice(3, 5)
_INVERSE_DISTANCE = slice(5, 6)


def direction_of(angles: Array) -> tuple[Array, Array]:
    """The unit vectors of azimuths and elevations (…, 2), and their Jacobians (…, 3, 2)."""
    sin_azimuth, sin_elevation = np.moveaxis(np.sin(angles), -1, 0)
    cos_azimuth, cos_elevation = np.moveaxis(np.cos(angles), -1, 0)
    unit = np.stack([cos_elevation * sin_azimuth, -sin_elevation, cos_elevation * cos_azimuth], axis=-1)
    jacobian = np.zeros((*unit.shape, 2))
    jacobian[..., 0, 0] = unit[..., 2]
    jacobian[..., 2, 0] = -unit[..., 0]
    jacobian[..., 0, 1] = -sin_elevation * sin_azimuth
    jacobian[..., 1, 1] = -cos_elevation
    jacobian[..., 2, 1] = -sin_elevation * cos_azimuth
    return unit, jacobian


def angles_of(rays: Array) -> tuple[Array, Array]:
    """The azimuth and elevation (…, 2) of rays of any length, and their Jacobians (…, 2, 3)."""
    x, y, z = np.moveaxis(rays, -1, 0)
    level = np.hypot(x, z) + 1e-12
    by_azimuth = np.stack([z, 0 * z, -x], axis=-1) / (level**2)[..., None]
    by_elevation = np.stack([x * y / level, -level, z * y / level], axis=-1) / squared_norm(rays)[..., None]
    return np.stack([np.arctan2(x, z), np.arctan2(-y, level)], axis=-1), np.stack([by_azimuth, by_elevation], axis=-2)


class InverseDepth:
    """A landmark is its anchor (3,) in metres, azimuth and elevation in radians, and the inverse distance in 1/m."""

    size = 6
    in_camera = False
    finite = False
    powers = np.array([1.0, 1.0, 1.0, 0.0, 0.0, -1.0])

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The measurements that a camera makes of the landmarks."""
        arms = landmarks[..., _ANCHOR] - T_frame_camera.t[..., None, :]
        inverse_distance = landmarks[..., _INVERSE_DISTANCE]
        unit, by_angles = direction_of(landmarks[..., _ANGLES])
        projection = project(inverse_distance * arms + unit, inverse_distance, T_frame_camera, baseline_m)
        by_anchor = -projection.by_pose[..., :3]
        by_inverse_distance = (apply(projection.by_ray, arms) + projection.by_weight)[..., None]
        by_landmark = np.concatenate([by_anchor, projection.by_ray @ by_angles, by_inverse_distance], axis=-1)
        return Linearised(projection.measured, by_landmark, projection.by_pose)

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """Landmarks from a camera's measurements, anchored at that camera."""
        rays = homogeneous(measured[..., :2]) @ transposed(T_frame_camera.R)
        angles, by_ray = angles_of(rays)
        squared_length = squared_norm(rays)[..., None]
        per_disparity = 1 / (baseline_m * np.sqrt(squared_length))
        inverse_distance = measured[..., 2:] * per_disparity
        anchors = np.broadcast_to(T_frame_camera.t[..., None, :], rays.shape)
        by_measured = np.zeros((*rays.shape[:-1], 6, 3))
        by_measured[..., _ANGLES, :2] = times(by_ray, T_frame_camera.R[..., :2])
        by_measured[..., -1, :2] = -inverse_distance * measured[..., :2] / squared_length
        by_measured[..., -1, 2:] = per_disparity
        by_pose = np.zeros((*rays.shape[:-1], 6, 6))
        by_pose[..., _ANCHOR, :3] = IDENTITY
        by_pose[..., _ANGLES, 3:] = -by_ray @ skew(rays)
        return Linearised(np.concatenate([anchors, angles, inverse_distance], axis=-1), by_measured, by_pose)

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        """The same landmarks in a new strapdown frame."""
        anchors = into_frame(landmarks[..., _ANCHOR], T_old_new)
        unit, by_angles = direction_of(landmarks[..., _ANGLES])
        angles, by_ray = angles_of(unit @ T_old_new.R)
        by_unit = times(by_ray, transposed(T_old_new.R))
        by_landmark = np.zeros((*landmarks.shape, 6))
        by_landmark[..., _ANCHOR, _ANCHOR] = anchors.by_point
        by_landmark[..., _ANGLES, _ANGLES] = by_unit @ by_angles
        by_landmark[..., _INVERSE_DISTANCE, _INVERSE_DISTANCE] = 1.0
        by_pose = np.zeros((*landmarks.shape, 6))
        by_pose[..., _ANCHOR, :] = anchors.by_pose
        by_pose[..., _ANGLES, 3:] = by_unit @ skew(unit)
        moved = np.concatenate([anchors.value, angles, landmarks[..., _INVERSE_DISTANCE]], axis=-1)
        return Linearised(moved, by_landmark, by_pose)
