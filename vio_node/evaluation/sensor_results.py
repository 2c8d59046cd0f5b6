"""What a run with wheels or a receiver adds to its output."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from vio_node.estimators.interface import Estimate, Grip, WheelReport
from vio_node.evaluation import pages
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.table import Table
from vio_node.io.files import write_text
from vio_node.io.sensor_formats import fixes_text, gpx_text

_WHEEL_ROW = np.dtype([("stamp_ns", "i8"), ("speed", "f8"), ("grip", "i8")])
_PLACE_ROW = np.dtype([("stamp_ns", "i8"), ("enu", "f8", 3), ("sigma", "f8", 2)])
_FIX_ROW = np.dtype([("enu", "f8", 3), ("used", "?")])


class AidResults:
    """Collects the estimates' reports of the wheels and the fixes."""

    def __init__(self) -> None:
        self._wheels = Table(np.zeros(0, _WHEEL_ROW))
        self._places = Table(np.zeros(0, _PLACE_ROW))
        self._fixes = Table(np.zeros(0, _FIX_ROW))
        self._learnt: WheelReport | None = None
        self._datum: Datum | None = None
        self._has_receiver = False

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        state = estimate.navigation
        if estimate.wheels is not None:
            self._learnt = estimate.wheels
            self._wheels.append(
                stamp_ns=state.stamp_ns, speed=np.linalg.norm(state.velocity), grip=estimate.wheels.grip
            )
        if estimate.fixes is None:
            return
        self._has_receiver = True
        for point, used in zip(estimate.fixes.points, estimate.fixes.used, strict=True):
            self._fixes.append(enu=point, used=used)
        if (earth := estimate.earth) is not None:
            self._datum = earth.datum
            widest = np.linalg.eigvalsh(earth.covariance[:2, :2])[-1]
            sigma = np.sqrt([widest, earth.covariance[2, 2]])
            self._places.append(stamp_ns=state.stamp_ns, enu=earth.T_enu_world.apply(state.T_world_imu.t), sigma=sigma)

    def write(self, folder: Path, notes: list[str]) -> dict[str, Any]:
        """Write fixes.csv and track.gpx if there is a receiver. Returns the keys for the summary."""
        summary: dict[str, Any] = {}
        if self._learnt is not None:
            learnt = {key: np.asarray(value).tolist() for key, value in vars(self._learnt).items() if key != "grip"}
            shares = {grip.name.lower(): float(np.mean(self._wheels["grip"] == grip)) for grip in Grip}
            summary["wheels"] = {**learnt, "share_of_frames": shares}
        if not self._has_receiver:
            return summary
        places = np.empty((0, 3)) if self._datum is None else self._datum.from_enu(self._places["enu"])
        write_text(
            folder / "fixes.csv", fixes_text(self._places["stamp_ns"], np.hstack([places, self._places["sigma"]]))
        )
        write_text(folder / "track.gpx", gpx_text(self._places["stamp_ns"], places))
        used = int(np.count_nonzero(self._fixes["used"]))
        summary["gnss"] = {"used": used, "rejected": len(self._fixes) - used, "datum": None}
        if self._datum is None:
            notes.append(
                "fixes.csv is empty: the robot never went far enough, with fixes that fit, to find its heading."
            )
        else:
            summary["gnss"]["datum"] = [self._datum.latitude_deg, self._datum.longitude_deg, self._datum.height_m]
        return summary

    def plots(self) -> dict[str, Any]:
        """The report's plots, by their titles."""
        plots = {}
        if len(self._places):
            plots["On the Earth, in metres east and north of the datum"] = self._track()
        if len(self._wheels):
            plots["Speed, and what became of the wheels"] = self._grip()
        return plots

    def _track(self) -> Any:
        figure = pages.grid(1, 1, [""])
        for name, used, colour in (("fixes used", True, pages.COLOURS[2]), ("fixes rejected", False, "red")):
            east, north, _ = _thinned(self._fixes["enu"][self._fixes["used"] == used]).T
            figure.add_scatter(x=east, y=north, mode="markers", name=name, marker={"size": 5, "color": colour})
        east, north, _ = _thinned(self._places["enu"]).T
        figure.add_scatter(x=east, y=north, mode="lines", name="estimate", line={"color": pages.COLOURS[0]})
        return figure.update_yaxes(scaleanchor="x").update_layout(height=480)

    def _grip(self) -> Any:
        figure = pages.grid(1, 1, ["m/s over time in s"])
        for grip, colour in zip(Grip, ("grey", pages.COLOURS[0], "red", "black"), strict=True):
            rows = _thinned(self._wheels[self._wheels["grip"] == grip])
            times_s = (rows["stamp_ns"] - self._wheels["stamp_ns"][0]) * 1e-9
            name = grip.name.lower().replace("_", " ")
            figure.add_scatter(
                x=times_s, y=rows["speed"], mode="markers", name=name, marker={"size": 4, "color": colour}
            )
        return figure.update_layout(height=280)


def _thinned(rows: Any) -> Any:
    return rows[:: len(rows) // pages.MAX_PLOTTED + 1]
