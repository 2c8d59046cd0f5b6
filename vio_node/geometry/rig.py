"""The calibration of one or two cameras and their IMU."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose

DEPTH_BASELINE_M = 0.08


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities in SI units. The defaults suit a consumer MEMS IMU."""

    gyroscope_noise_density: float = 2.5e-4
    accelerometer_noise_density: float = 2.5e-3
    gyroscope_random_walk: float = 2.0e-5
    accelerometer_random_walk: float = 2.0e-3


@dataclass(frozen=True, kw_only=True)
class ImuRig:
    """A rig's IMU. It is the whole rig where odometry from elsewhere takes the cameras' place.

    A frame stamped t was taken at t + `time_offset_s` on the IMU's clock. `imu_scale` (6,) multiplies the raw gyro
    and accelerometer readings, once `imu_misalignment` (12,) is taken out; see inertial/misalignment.py.
    """

    time_offset_s: float = 0.0
    imu_noise: ImuNoise = ImuNoise()
    imu_scale: Array = field(default_factory=lambda: np.ones(6))
    imu_misalignment: Array = field(default_factory=lambda: np.zeros(12))


@dataclass(frozen=True)
class Rig(ImuRig):
    """An IMU and its cameras. A rig of one camera has it on both sides.

    `readout_s` is the time from the first row's exposure to the last's: zero for a global shutter, None if unknown.
    A camera that `has_depth` is its own right camera, a nominal baseline away: a depth counts as a disparity.
    `others` are the rig's further cameras, each described as a rig of its own on the same IMU.
    """

    left: Camera
    right: Camera
    T_imu_left: Pose
    T_imu_right: Pose
    readout_s: float | None = None
    has_depth: bool = False
    others: tuple[Rig, ...] = ()

    @property
    def cameras(self) -> tuple[Rig, ...]:
        """This rig's own stereo pair, depth camera or camera, and then the others."""
        return self, *self.others

    def with_depth(self) -> Rig:
        """This rig's left camera as one that measures depth."""
        T_imu_right = self.T_imu_left @ Pose(np.eye(3), np.array([DEPTH_BASELINE_M, 0.0, 0.0]))
        return replace(self, right=self.left, T_imu_right=T_imu_right, has_depth=True)

    @property
    def baseline_m(self) -> float:
        """The distance between the cameras; zero with one camera."""
        return float(np.linalg.norm(self.T_imu_right.t - self.T_imu_left.t))

    @property
    def is_stereo(self) -> bool:
        """Whether there are two cameras."""
        return self.baseline_m > 0

    def lenses(self) -> list[tuple[Camera, Pose]]:
        """Each lens of the first camera with its T_imu_camera, the left one first."""
        if not self.is_stereo or self.has_depth:
            return [(self.left, self.T_imu_left)]
        return [(self.left, self.T_imu_left), (self.right, self.T_imu_right)]

    def left_only(self) -> Rig:
        """This rig without its right camera."""
        return replace(self, right=self.left, T_imu_right=self.T_imu_left)

    @property
    def T_imu_rectified(self) -> Pose:
        """The rectified left camera: x along the baseline, z between the optical axes."""
        if not self.is_stereo:
            return self.T_imu_left
        x = (self.T_imu_right.t - self.T_imu_left.t) / self.baseline_m
        y = np.cross(self.T_imu_left.R[:, 2] + self.T_imu_right.R[:, 2], x)
        y /= np.linalg.norm(y)
        return Pose(np.column_stack([x, y, np.cross(x, y)]), self.T_imu_left.t)
