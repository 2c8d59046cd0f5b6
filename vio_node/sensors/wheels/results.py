"""What a run with wheels adds to its summary and its report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.evaluation import pages
from vio_node.evaluation.sensor_results import SensorResults, thinned
from vio_node.geometry.table import Table
from vio_node.sensors.wheels.measurement import Grip, WheelReport

_ROW = np.dtype([("stamp_ns", "i8"), ("speed", "f8"), ("grip", "i8")])


class WheelResults(SensorResults):
    """What the filter has learnt of the wheels, and how they gripped."""

    _learnt: WheelReport

    def __init__(self) -> None:
        self._wheels = Table(np.zeros(0, _ROW))

    def add(self, estimate: Estimate, report: WheelReport) -> None:
        state = estimate.navigation
        self._learnt = report
        self._wheels.append(stamp_ns=state.stamp_ns, speed=np.linalg.norm(state.velocity), grip=report.grip)

    def write(self, folder: Path, notes: list[str]) -> dict[str, Any]:
        learnt = {key: np.asarray(value).tolist() for key, value in vars(self._learnt).items() if key != "grip"}
        shares = {grip.name.lower(): float(np.mean(self._wheels["grip"] == grip)) for grip in Grip}
        return {**learnt, "share_of_frames": shares}

    def plots(self) -> dict[str, Any]:
        figure = pages.grid(1, 1, ["m/s over time in s"])
        for grip, colour in zip(Grip, ("grey", pages.COLOURS[0], "red", "black"), strict=True):
            rows = thinned(self._wheels[self._wheels["grip"] == grip])
            times_s = (rows["stamp_ns"] - self._wheels["stamp_ns"][0]) * 1e-9
            name = grip.name.lower().replace("_", " ")
            figure.add_scatter(
                x=times_s, y=rows["speed"], mode="markers", name=name, marker={"size": 4, "color": colour}
            )
        return {"Speed, and what became of the wheels": figure.update_layout(height=280)}
