"""A receiver's messages and log, and the datum in the settings."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose
from vio_node.io.sensor_formats import LogFormat, MessageFormat, Mounts
from vio_node.io.text.columns import Column
from vio_node.io.text.units import LENGTHS, PLACE_ANGLES
from vio_node.sensors.gnss.measurement import GnssFix
from vio_node.settings import Settings

# Any other status will do. Since Jazzy, one that a driver does not set is -2.
NO_FIX = -1


class FixMessages(MessageFormat):
    """NavSatFix. An antenna that tf does not place is taken to be at the IMU."""

    written_type = "sensor_msgs/NavSatFix"
    frame = "antenna"

    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> GnssFix:
        place = np.array([message.latitude, message.longitude, message.altitude])
        place[~(abs(place) < 1e6) | (message.status.status == NO_FIX)] = np.nan
        east, north, up = np.reshape(message.position_covariance, (3, 3)).diagonal()
        variances = np.array([max(east, north), up])
        stated = (variances > 0) & (variances < 1e12)
        T_imu_antenna = mounts.T_imu(message.header.frame_id) or Pose.identity()
        return GnssFix(stamp_ns, place, np.sqrt(np.where(stated, variances, np.nan)), T_imu_antenna.t)

    def fill(self, message: Any, fix: GnssFix) -> None:
        message.status.status = message.status.STATUS_FIX if fix.is_usable else message.status.STATUS_NO_FIX
        message.latitude, message.longitude, message.altitude = fix.place.tolist()
        message.position_covariance = np.diag(np.nan_to_num(fix.sigma_m[[0, 0, 1]]) ** 2).ravel()
        message.position_covariance_type = message.COVARIANCE_TYPE_DIAGONAL_KNOWN


class FixLog(LogFormat):
    """A place and its two σ."""

    titles = "latitude [deg],longitude [deg],altitude [m],sigma_horizontal [m],sigma_vertical [m]"
    columns = (
        Column(r".*lat(itude)?", 1e10, PLACE_ANGLES, optional=True),
        Column(r".*(lon|lng)(gitude)?", 1e10, PLACE_ANGLES, optional=True),
        Column(r".*(alt(itude)?|height)", 1e8, LENGTHS, optional=True),
        Column(r"sigmah(orizontal)?|hacc|eph", 1e8, LENGTHS, optional=True),
        Column(r"sigmav(ertical)?|vacc|epv", 1e8, LENGTHS, optional=True),
    )

    def read(self, folder: Path, notes: list[str]) -> list[Any]:
        fixes: list[Any] = super().read(folder, notes)
        if placeless := sum(np.isnan(fix.place[:2]).any() for fix in fixes):
            notes.append(f"{folder}: {placeless} of {len(fixes)} rows have no number for a place, and count as no fix")
        return fixes

    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> GnssFix:
        return GnssFix(stamp_ns, row[:3], row[3:], np.zeros(3) if T_imu_sensor is None else T_imu_sensor.t)

    def row_of(self, fix: GnssFix) -> Sequence[float]:
        return *fix.place, *fix.sigma_m


def datum_of(settings: Settings) -> Datum | None:
    """The datum that the settings fix, if they do."""
    return Datum.from_text(settings.gnss.datum, "gnss.datum")
