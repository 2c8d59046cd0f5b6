"""What a run with a receiver adds to its output: fixes.csv, track.gpx and a plot."""

from __future__ import annotations

from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.evaluation import pages
from vio_node.evaluation.sensor_results import SensorResults, thinned
from vio_node.geometry.arrays import Array
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.table import Table
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.files import write_text
from vio_node.sensors.gnss.formats import FixLog
from vio_node.sensors.gnss.measurement import FixReport

_PLACE_ROW = np.dtype([("stamp_ns", "i8"), ("enu", "f8", 3), ("sigma", "f8", 2)])
_FIX_ROW = np.dtype([("enu", "f8", 3), ("used", "?")])
# A GPX point gets a time only if its stamp can be one since 1970.
_DATED_NS = 10**18


class GnssResults(SensorResults):
    """The fixes, and the IMU's place on the Earth."""

    def __init__(self) -> None:
        self._places = Table(np.zeros(0, _PLACE_ROW))
        self._fixes = Table(np.zeros(0, _FIX_ROW))
        self._datum: Datum | None = None

    def add(self, estimate: Estimate, report: FixReport) -> None:
        state = estimate.navigation
        for point, used in zip(report.points, report.used, strict=True):
            self._fixes.append(enu=point, used=used)
        if (earth := estimate.earth) is not None:
            self._datum = earth.datum
            widest = np.linalg.eigvalsh(earth.covariance[:2, :2])[-1]
            sigma = np.sqrt([widest, earth.covariance[2, 2]])
            self._places.append(stamp_ns=state.stamp_ns, enu=earth.T_enu_world.apply(state.T_world_imu.t), sigma=sigma)

    def write(self, folder: Path, notes: list[str]) -> dict[str, Any]:
        datum = self._datum
        stamps_ns = self._places["stamp_ns"]
        places = np.empty((0, 3)) if datum is None else datum.from_enu(self._places["enu"])
        write_text(folder / "fixes.csv", FixLog().text(stamps_ns, np.hstack([places, self._places["sigma"]])))
        write_text(folder / "track.gpx", gpx_text(stamps_ns, places))
        if datum is None:
            notes.append(
                "fixes.csv is empty: the robot never went far enough, with fixes that fit, to find its heading."
            )
        used = int(np.count_nonzero(self._fixes["used"]))
        place = None if datum is None else [datum.latitude_deg, datum.longitude_deg, datum.height_m]
        return {"used": used, "rejected": len(self._fixes) - used, "datum": place}

    def plots(self) -> dict[str, Any]:
        if not len(self._places):
            return {}
        figure = pages.grid(1, 1, [""])
        for name, used, colour in (("fixes used", True, pages.COLOURS[2]), ("fixes rejected", False, "red")):
            east, north, _ = thinned(self._fixes["enu"][self._fixes["used"] == used]).T
            figure.add_scatter(x=east, y=north, mode="markers", name=name, marker={"size": 5, "color": colour})
        east, north, _ = thinned(self._places["enu"]).T
        figure.add_scatter(x=east, y=north, mode="lines", name="estimate", line={"color": pages.COLOURS[0]})
        figure.update_yaxes(scaleanchor="x").update_layout(height=480)
        return {"On the Earth, in metres east and north of the datum": figure}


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
