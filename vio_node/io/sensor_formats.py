"""The folders of wheels and receivers, and the files that a run with a receiver writes."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import yaml

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import GnssFix, WheelSpeed
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.text import columns
from vio_node.io.text.documents import read_document
from vio_node.io.text.tables import format_rows, read_numbers

WHEELS_HEADER = "#timestamp [ns],v_x [m s^-1],v_y [m s^-1],w_z [rad s^-1]\n"
GNSS_HEADER = "#timestamp [ns],latitude [deg],longitude [deg],altitude [m],sigma_horizontal [m],sigma_vertical [m]\n"
# A GPX point gets a time only if its stamp can be one since 1970.
_DATED_NS = 10**18


def read_wheels(folder: Path, notes: list[str]) -> list[WheelSpeed]:
    """A `wheel0` folder."""
    stamps_ns, rows = read_numbers(folder / "data.csv", columns.WHEELS, notes=notes)
    T_imu_base = _mounting(folder)
    return [
        WheelSpeed(stamp_ns, forward, sideways, turn_rate, T_imu_base)
        for stamp_ns, (forward, sideways, turn_rate) in zip(stamps_ns.tolist(), rows.tolist(), strict=True)
    ]


def read_fixes(folder: Path, notes: list[str]) -> list[GnssFix]:
    """A `gnss0` folder."""
    stamps_ns, rows = read_numbers(folder / "data.csv", columns.GNSS, notes=notes)
    if placeless := np.count_nonzero(np.isnan(rows[:, :2]).any(axis=1)):
        notes.append(f"{folder}: {placeless} of {len(rows)} rows have no number for a place, and count as no fix")
    antenna = (_mounting(folder) or Pose.identity()).t
    return [
        GnssFix(stamp_ns, row[:3], row[3:], antenna) for stamp_ns, row in zip(stamps_ns.tolist(), rows, strict=True)
    ]


def write_wheels(folder: Path, speeds: Sequence[WheelSpeed]) -> None:
    """Write a new `wheel0` folder."""
    rows = np.array([(speed.forward, speed.sideways, speed.turn_rate) for speed in speeds])
    text = WHEELS_HEADER + format_rows([str(speed.stamp_ns) for speed in speeds], rows, ",", digits=17)
    _write(folder, text, "wheel", speeds[0].T_imu_base)


def write_fixes(folder: Path, fixes: Sequence[GnssFix]) -> None:
    """Write a new `gnss0` folder."""
    rows = np.array([np.append(fix.place, fix.sigma_m) for fix in fixes])
    text = fixes_text(np.array([fix.stamp_ns for fix in fixes]), rows)
    _write(folder, text, "gnss", Pose(np.eye(3), fixes[0].antenna))


def fixes_text(stamps_ns: Array, rows: Array) -> str:
    """The table of places with their two σ (n, 5)."""
    return GNSS_HEADER + format_rows(list(map(str, stamps_ns.tolist())), rows, ",", digits=15)


def gpx_text(stamps_ns: Array, places: Array) -> str:
    """A GPX 1.1 track of places (n, 3). Its heights are over the ellipsoid."""
    lines = []
    for stamp_ns, (latitude, longitude, height) in zip(stamps_ns.tolist(), places.tolist(), strict=True):
        time = ""
        if stamp_ns >= _DATED_NS:
            moment = datetime.fromtimestamp(stamp_ns / SECOND_NS, timezone.utc).replace(tzinfo=None)
            time = f"<time>{moment.isoformat(timespec='milliseconds')}Z</time>"
        lines.append(f'<trkpt lat="{latitude:.9f}" lon="{longitude:.9f}"><ele>{height:.3f}</ele>{time}</trkpt>\n')
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<gpx version="1.1" creator="vio_node" xmlns="http://www.topografix.com/GPX/1/1">\n'
        f"<trk><trkseg>\n{''.join(lines)}</trkseg></trk>\n</gpx>\n"
    )


def _mounting(folder: Path) -> Pose | None:
    """The sensor's pose on the IMU, if its sensor.yaml has one."""
    files = folder / "sensor.yaml", folder.parent / "imu0/sensor.yaml"
    documents = [read_document(file) if file.exists() else None for file in files]
    own, imu = (document["T_BS"].pose() if document and "T_BS" in document else None for document in documents)
    return own if own is None or imu is None else imu.inverse() @ own


def _write(folder: Path, table: str, kind: str, T_imu_sensor: Pose | None) -> None:
    folder.mkdir()
    (folder / "data.csv").write_text(table)
    if T_imu_sensor is not None:
        pose = {"cols": 4, "rows": 4, "data": T_imu_sensor.matrix().ravel().tolist()}
        (folder / "sensor.yaml").write_text(
            yaml.safe_dump({"sensor_type": kind, "T_BS": pose}, default_flow_style=None)
        )
