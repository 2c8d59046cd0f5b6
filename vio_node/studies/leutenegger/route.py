"""The three couplings on a drive of some kilometres (Leutenegger et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vio_node.simulation.motion import TOWN_SCALE, WALKING_SPEED
from vio_node.studies.leutenegger import coupling
from vio_node.studies.trials import Workers

RUNS = 4
DURATION_S = 300.0


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    return coupling.compare_on("streets", TOWN_SCALE * WALKING_SPEED, runs, workers, duration_s)


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    return coupling.sections(results)
