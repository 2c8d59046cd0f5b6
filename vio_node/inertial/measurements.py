"""What sensors other than the cameras and the IMU tell an estimator. Each has a type of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose


@dataclass(frozen=True)
class Measurement:
    """The base of those types. The stamp is on the IMU's clock."""

    sensor: ClassVar[str]  # the name in its description
    stamp_ns: int

    @property
    def reading(self) -> tuple[float, ...]:
        """The values by which a frozen sensor shows. Empty where a sound one may repeat itself too."""
        return ()

    @property
    def mounting(self) -> Pose | None:
        """The sensor's pose on the IMU, if that matters and is known."""
        return None


@dataclass(frozen=True)
class OdometryPose(Measurement):
    """A pose from another odometer, such as a wheeled base. Like an image, each one gives an estimate.

    `twist_variances` (6,) are of the body's linear and angular velocity, in its own axes.
    """

    sensor = "odometry"
    T_odom_body: Pose
    twist_variances: Array
    T_imu_body: Pose

    @property
    def mounting(self) -> Pose | None:
        """The body's pose on the IMU."""
        return self.T_imu_body
