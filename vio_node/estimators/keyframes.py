"""What an estimator tells the mapper."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.estimators.interface import Estimate, Landmarks, Travel
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ATTITUDE


@dataclass(frozen=True)
class Keyframe:
    """The camera is the rectified left one, and `landmarks` are in its frame. The world is the estimator's."""

    frame_ns: int
    T_world_camera: Pose
    tilt_variance: float
    travel: Travel
    landmarks: Landmarks

    @staticmethod
    def of(estimate: Estimate) -> Keyframe:
        state, calibration = estimate.navigation, estimate.calibration
        T_world_camera = state.T_world_imu @ calibration.T_imu_rectified
        tilt = state.covariance[ATTITUDE, ATTITUDE].diagonal()[:2].mean() + (calibration.sigma[1:4] ** 2).mean()
        landmarks = estimate.landmarks.moved(T_world_camera.inverse())
        return Keyframe(estimate.frame_ns, T_world_camera, float(tilt), estimate.travel, landmarks)
