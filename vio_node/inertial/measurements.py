"""What sensors other than the cameras and the IMU tell an estimator. Each has a type of its own."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose


@dataclass(frozen=True)
class Measurement:
    """The base of those types. The stamp is on the IMU's clock."""

    stamp_ns: int


@dataclass(frozen=True)
class OdometryPose(Measurement):
    """A pose from another odometer, such as a wheeled base. Like an image, each one gives an estimate.

    `twist_variances` (6,) are of the body's linear and angular velocity, in its own axes.
    """

    T_odom_body: Pose
    twist_variances: Array
    T_imu_body: Pose


@dataclass(frozen=True)
class WheelSpeed(Measurement):
    """The twist of a wheeled base, in its own axes. `T_imu_base` is None where nothing says how the IMU is mounted."""

    forward: float  # m/s
    sideways: float  # m/s, to the left
    turn_rate: float  # rad/s
    T_imu_base: Pose | None = None


@dataclass(frozen=True)
class GnssFix(Measurement):
    """What a receiver reports. Whatever it does not know is NaN: without a fix, that is the whole place."""

    place: Array  # latitude and longitude in degrees, and the height over the ellipsoid in metres
    sigma_m: Array  # horizontal, along each axis, and vertical
    antenna: Array  # in the IMU's frame

    @property
    def is_usable(self) -> bool:
        """Whether it names a place on the Earth. Receivers without a fix often send zeros."""
        latitude, longitude = self.place[:2]
        return bool(abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude))
