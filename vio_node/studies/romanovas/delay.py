"""Substitution and stochastic cloning when vision is shifted in time against the IMU (Romanovas et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.evaluation import pages
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import nanoseconds
from vio_node.studies.romanovas.walks import COLUMNS, Walk
from vio_node.studies.trials import Workers, interval, shown

RUNS = 10
DURATION_S = 40.0
SHIFTS_MS = (-100, -30, 0, 30, 100)
COMPARED = ("paper's substitution", "paper's cloning", "substitution", "cloning")


def trial(seed: int, duration_s: float) -> Array:
    """One lit walk's figures, (COMPARED, SHIFTS_MS, COLUMNS)."""
    walk = Walk(seed, duration_s, dark=False)
    shifts_ns = [nanoseconds(shift / 1e3) for shift in SHIFTS_MS]
    return np.array([[walk.score(walk.fused(method, shift)) for shift in shifts_ns] for method in COMPARED])


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = np.array(workers([(trial, seed, duration_s) for seed in range(runs)]))
    errors = {method: interval(found[:, k]) for k, method in enumerate(COMPARED)}
    return {"shifts_ms": SHIFTS_MS, "columns": COLUMNS, "errors": errors}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note("Each image's stamp is late by the shift. No method is told so, and none estimates it.")
    figure = pages.grid(1, 2, list(COLUMNS[:2]), "shift (ms)")
    for column, title in enumerate(COLUMNS[:2]):
        rows = []
        for k, (method, ours) in enumerate(results["errors"].items()):
            rows.append((method, *(shown(ours, (shift, column)) for shift in range(len(SHIFTS_MS)))))
            band = ours["low"][:, column], ours["high"][:, column]
            pages.add_line(figure, column + 1, SHIFTS_MS, ours["value"][:, column], method, k, band=band)
        yield pages.table(f"{title}, with 95% intervals", ("Method", *(f"{shift} ms" for shift in SHIFTS_MS)), rows)
    yield pages.plot("Error against the shift", figure)
