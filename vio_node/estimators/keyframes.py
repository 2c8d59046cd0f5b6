"""What an estimator tells the mapper."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.estimators.interface import Estimate, Landmarks, Travel
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import TILT


@dataclass(frozen=True)
class Keyframe:
    """An estimate as the mapper takes it. `landmarks` are in the rectified left camera; the world is the
    estimator's.
    """

    frame_ns: int
    T_world_camera: Pose
    tilt_variance: float
    travel: Travel
    landmarks: Landmarks

    @staticmethod
    def of(estimate: Estimate) -> Keyframe:
        """From the estimate of a frame that the tracker marked as a keyframe."""
        state = estimate.navigation
        calibration = estimate.calibration
        T_world_camera = state.T_world_imu @ calibration.T_imu_rectified
        tilt = state.covariance[TILT, TILT].diagonal().mean() + (calibration.rotation_sigma_rad**2).mean()
        landmarks = estimate.landmarks.moved(T_world_camera.inverse())
        return Keyframe(estimate.frame_ns, T_world_camera, float(tilt), estimate.travel, landmarks)
