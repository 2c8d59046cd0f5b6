"""Landmarks as Cartesian points."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.forms import Linearised, into_frame, project
from vio_node.estimators.ekf.point_disparity import to_points
from vio_node.geometry.arrays import Array, transposed
from vio_node.geometry.pose import Pose, lever


class Euclidean:
    size, in_camera, finite = 3, False, True
    powers = np.ones(3)

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        rays = landmarks - T_frame_camera.t[..., None, :]
        measured, by_point, _, by_pose = project(rays, np.ones_like(rays[..., :1]), T_frame_camera, baseline_m)
        return measured, by_point, by_pose

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        points, by_measured = to_points(measured, baseline_m)
        arms = points @ transposed(T_frame_camera.R)
        return (
            arms + T_frame_camera.t[..., None, :],
            T_frame_camera.R[..., None, :, :] @ by_measured,
            lever(arms)[..., :3, :],
        )

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        return into_frame(landmarks, T_old_new)
