"""Landmarks as Cartesian points."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.landmarks.forms import Linearised, into_frame, project
from vio_node.estimators.ekf.landmarks.point_disparity import to_points
from vio_node.geometry.arrays import Array, transposed
from vio_node.geometry.pose import Pose, lever_arm_jacobian


class Euclidean:
    """A landmark is (x, y, z) in metres."""

    size = 3
    in_camera = False
    finite = True
    powers = np.ones(3)

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The measurements that a camera makes of the landmarks."""
        rays = landmarks - T_frame_camera.t[..., None, :]
        projection = project(rays, np.ones_like(rays[..., :1]), T_frame_camera, baseline_m)
        return Linearised(projection.measured, projection.by_ray, projection.by_pose)

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """Landmarks from a camera's measurements, whose disparities must be positive."""
        points, by_measured = to_points(measured, baseline_m)
        arms = points @ transposed(T_frame_camera.R)
        return Linearised(
            value=arms + T_frame_camera.t[..., None, :],
            by_point=T_frame_camera.R[..., None, :, :] @ by_measured,
            by_pose=lever_arm_jacobian(arms)[..., :3, :],
        )

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        """The same landmarks in a new strapdown frame."""
        return into_frame(landmarks, T_old_new)
