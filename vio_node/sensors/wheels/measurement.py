"""What the wheels say, and what the filter reports of them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import Measurement


@dataclass(frozen=True)
class WheelSpeed(Measurement):
    """The twist of a wheeled base, in its own axes. `T_imu_base` is None where nothing says how the IMU is mounted."""

    sensor = "wheels"
    forward: float  # m/s
    sideways: float  # m/s, to the left
    turn_rate: float  # rad/s
    T_imu_base: Pose | None = None
    from_pose: bool = False  # the message's twist did not fit its pose, so it is taken from that

    @property
    def reading(self) -> tuple[float, ...]:
        """The twist, unless the base stands."""
        return (self.forward, self.turn_rate) if self.forward or self.turn_rate else ()

    @property
    def mounting(self) -> Pose | None:
        """The base's pose on the IMU, if it is known."""
        return self.T_imu_base


class Grip(IntEnum):
    """The health record's `Use`, in the words of the released message."""

    SILENT = 0
    GRIPPING = 1
    SLIPPING = 2  # or the robot is lifted or pushed
    LEFT_OUT = 3


@dataclass(frozen=True)
class WheelReport:
    """What the filter has learnt of the wheels. A scale is what they report over what is true; 0 until it is known."""

    grip: Grip
    speed_scale: float
    turn_scale: float
    veer: float  # the turn that they report in a metre of straight travel, in rad
    forward: Array  # (3,): the direction of travel in the IMU's axes
    base: Array  # (3,): the point that does not slide sideways, in the IMU's frame
    delay_s: float  # by which their stamps are late
