"""What a receiver says, and what the filter reports of it."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial.measurements import Measurement


@dataclass(frozen=True)
class GnssFix(Measurement):
    """What a receiver reports. Whatever it does not know is NaN: without a fix, that is the whole place."""

    sensor = "gnss"
    place: Array  # latitude and longitude in degrees, and the height over the ellipsoid in metres
    sigma_m: Array  # horizontal, along each axis, and vertical
    antenna: Array  # in the IMU's frame

    @property
    def mounting(self) -> Pose | None:
        """The antenna's place on the IMU."""
        return Pose(IDENTITY, self.antenna)

    @property
    def is_usable(self) -> bool:
        """Whether it names a place on the Earth. Receivers without a fix often send zeros."""
        latitude, longitude = self.place[:2]
        return bool(abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude))


@dataclass(frozen=True)
class FixReport:
    """The fixes since the last estimate: east, north and up (n, 3), and which of them (n,) were used."""

    points: Array
    used: Array
    noise_ratio: float  # their real σ over their stated one
