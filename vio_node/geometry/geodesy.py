"""Places on the WGS 84 ellipsoid: latitude and longitude in degrees and height in metres, and frames tangent to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose

EQUATOR_RADIUS_M = 6378137.0
FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)


def to_earth(places: Array) -> Array:
    """Earth-centred, Earth-fixed points (…, 3) of places (…, 3)."""
    latitude = np.radians(places[..., 0])
    longitude = np.radians(places[..., 1])
    normal_m = _normal_radius(latitude)
    from_axis = (normal_m + places[..., 2]) * np.cos(latitude)
    z = (normal_m * (1 - _ECCENTRICITY_SQUARED) + places[..., 2]) * np.sin(latitude)
    return np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), z], axis=-1)


def from_earth(points: Array) -> Array:
    """The places (…, 3) of Earth-centred points (…, 3) near the surface."""
    from_axis = np.hypot(points[..., 0], points[..., 1])
    z = points[..., 2]
    latitude = np.arctan2(z, from_axis * (1 - _ECCENTRICITY_SQUARED))
    for _ in range(3):  # each round gains two digits, and the first guess is exact on the surface
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * _normal_radius(latitude) * np.sin(latitude), from_axis)
    height = from_axis * np.cos(latitude) + z * np.sin(latitude) - EQUATOR_RADIUS_M**2 / _normal_radius(latitude)
    return np.stack([np.degrees(latitude), np.degrees(np.arctan2(points[..., 1], points[..., 0])), height], axis=-1)


def _normal_radius(latitude_rad: Array) -> Array:
    return EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude_rad) ** 2)


@dataclass(frozen=True)
class Datum:
    """The origin of an east-north-up frame."""

    latitude_deg: float
    longitude_deg: float
    height_m: float

    @staticmethod
    def from_text(text: str, setting: str) -> Datum | None:
        """The datum in a setting's text, or None if that is empty."""
        if not text:
            return None
        try:
            latitude, longitude, height = map(float, text.strip("[]").replace(",", " ").replace("'", " ").split())
            if abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e5:
                return Datum(latitude, longitude, height)
        except ValueError:
            pass
        raise InputError(f"setting {setting} must be 'latitude longitude height' in ° and m, not {text[:60]!r}")

    @cached_property
    def T_earth_enu(self) -> Pose:
        """That frame in the Earth-centred one."""
        latitude, longitude = np.radians([self.latitude_deg, self.longitude_deg])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        origin = to_earth(np.array([self.latitude_deg, self.longitude_deg, self.height_m]))
        return Pose(np.column_stack([east, np.cross(up, east), up]), origin)

    def to_enu(self, places: Array) -> Array:
        """East, north and up (…, 3) of places, in metres."""
        return (to_earth(places) - self.T_earth_enu.t) @ self.T_earth_enu.R

    def from_enu(self, points: Array) -> Array:
        """The places (…, 3) of such points."""
        return from_earth(self.T_earth_enu.apply(points))
