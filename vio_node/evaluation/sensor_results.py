"""What a further sensor adds to a run's output."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Protocol

from vio_node.estimators.interface import Estimate
from vio_node.evaluation import pages


class SensorResults(Protocol):
    """Collects the reports of one sensor's model."""

    def add(self, estimate: Estimate, report: Any, /) -> None:
        """Take the next estimate, and the report that came with it."""

    def write(self, folder: Path, notes: list[str]) -> dict[str, Any]:
        """Write any files of its own. Returns its entry in the summary."""

    def plots(self) -> dict[str, Any]:
        """The report's plots, by their titles."""


def thinned(rows: Any) -> Any:
    """As many of these rows as a plot can take."""
    return rows[:: len(rows) // pages.MAX_PLOTTED + 1]
