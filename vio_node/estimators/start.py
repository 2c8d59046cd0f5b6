"""What an estimator knows before its first frame."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vio_node.estimators.interface import Estimate, OnlineCalibration
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import RATE_SPAN_NS
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings

# The readings that give the first guess of gravity go back this far.
START_SPAN_NS = SECOND_NS // 10
# With one camera, a disparity is only an inverse depth in other units.
NOMINAL_BASELINE_M = 0.1


@dataclass(frozen=True)
class Start:
    """A σ of zero holds a value for good. `nearness` has the inverse depths of features, by their ids."""

    navigation: NavigationState
    calibration: OnlineCalibration
    nearness: dict[int, float] = field(default_factory=dict)

    @staticmethod
    def level(rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples) -> Start:
        """From the accelerometer and the settings. Position and heading define the world, so they are certain."""
        stamp_ns, start, refine = frame_ns + round(rig.time_offset_s * SECOND_NS), settings.filter, settings.calibrate
        force = imu.mean(stamp_ns - START_SPAN_NS, stamp_ns + RATE_SPAN_NS)[3:]
        pose = Pose(rotations.level(force if force.any() else rotations.IDENTITY[2]), np.zeros(3))
        scale_sigma = refine.gyro_scale * refine.scale_sigma, refine.accel_scale * refine.scale_sigma
        sigma = np.repeat([0, 0, start.speed_sigma, start.gyro_bias_sigma, start.accel_bias_sigma, *scale_sigma], 3)
        sigma[3:5] = np.radians(start.tilt_sigma_deg)
        camera_sigma = [
            refine.time_offset * refine.time_offset_sigma_s,
            refine.rotation * np.radians(refine.rotation_sigma_deg),
            refine.translation * refine.translation_sigma_m,
            refine.stereo_rotation * rig.is_stereo * np.radians(refine.stereo_rotation_sigma_deg),
        ]
        return Start(
            NavigationState(stamp_ns, pose, np.zeros(3), np.zeros(6), rig.imu_scale, np.diag(sigma**2)),
            OnlineCalibration(rig.time_offset_s, rig.T_imu_rectified, np.eye(3), np.repeat(camera_sigma, [1, 3, 3, 3])),
        )

    @staticmethod
    def after(estimate: Estimate) -> Start:
        state, calibration, landmarks = estimate.navigation, estimate.calibration, estimate.landmarks
        depths = (state.T_world_imu @ calibration.T_imu_rectified).inverse().apply(landmarks.positions)[:, 2]
        return Start(state, calibration, dict(zip(landmarks.ids.tolist(), (1 / depths).tolist(), strict=True)))
