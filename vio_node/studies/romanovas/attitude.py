"""`vio attitude` and the orientation filter of Romanovas et al., on the kinds of motion that are hard for them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, transposed
from vio_node.io.recording import interleave
from vio_node.sensors.magnetometer.attitude import attitudes
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.reader import FieldReader
from vio_node.settings import Settings
from vio_node.studies.romanovas import vector_filter
from vio_node.studies.romanovas.handling import KINDS, REST_S, handled
from vio_node.studies.trials import Workers, interval, shown

RUNS = 10
DURATION_S = 90.0
METHODS = ("vio attitude", "paper", "paper with its gate")
COLUMNS = ("RMS error (°)", "of the heading", "of the tilt")


def errors_deg(estimated: Array, true: Array) -> Array:
    """The COLUMNS of attitudes (n, 3, 3)."""
    x, y, z = np.degrees(np.sqrt((rotations.log(estimated @ transposed(true)) ** 2).mean(axis=0)))
    return np.array([np.linalg.norm([x, y, z]), z, np.hypot(x, y)])


def trial(kind: str, seed: int, duration_s: float) -> Array:
    """One run's figures while the sensor moves, (METHODS, COLUMNS)."""
    imu, fields, true = handled(KINDS[kind], seed, duration_s)
    compass = Compass(FieldReader.of(fields, Settings()), gyro_only=True)
    ours = np.concatenate([R for _, R in attitudes(interleave(imu, []), compass)])
    moving = slice(round(len(true) * REST_S / duration_s), None)
    estimates = ours, vector_filter.attitudes(imu, fields, "always"), vector_filter.attitudes(imu, fields, "gate")
    return np.array([errors_deg(each[moving], true[moving]) for each in estimates])


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = workers([(trial, kind, seed, duration_s) for kind in KINDS for seed in range(runs)])
    by_kind = zip(KINDS, np.reshape(found, (len(KINDS), runs, len(METHODS), -1)), strict=True)
    errors = {kind: {method: interval(each[:, k]) for k, method in enumerate(METHODS)} for kind, each in by_kind}
    return {"columns": COLUMNS, "errors": errors}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(f"An uncalibrated sensor rests for {REST_S:g} s, and is then moved by hand.")
    rows = (
        (kind, method, *(shown(ours, k) for k in range(len(COLUMNS))))
        for kind, methods in results["errors"].items()
        for method, ours in methods.items()
    )
    yield pages.table("Means, with 95% intervals", ("Kind", "Method", *COLUMNS), rows)
