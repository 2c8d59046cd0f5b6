"""The time of a filter step against the number of landmarks, in each form (Petersen, 7.1.1)."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.evaluation import pages
from vio_node.geometry.arrays import Array
from vio_node.studies.petersen import paths
from vio_node.studies.petersen.batch_filter import FORMS
from vio_node.studies.trials import Workers, medians, shown

RUNS = 10
STEPS = 20
COUNTS = (8, 15, 23, 38, 75)
# Walks that go at once, so that Python's own cost for a step does not hide the algebra's.
BATCH = 10


def trial(seed: int, steps: int) -> Array:
    """CPU times (FORMS, COUNTS), over that of the first form with the fewest landmarks."""
    spent_s = np.zeros((len(FORMS), len(COUNTS)))
    for column, count in enumerate(COUNTS):
        for row, form in enumerate(FORMS):
            began_s = time.process_time()
            paths.walk(form, "S1", count, 1, steps, seed, BATCH)
            spent_s[row, column] = time.process_time() - began_s
    return spent_s / spent_s[0, 0]


def run(runs: int, workers: Workers, steps: int = STEPS) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = np.array(workers([(trial, seed, steps) for seed in range(runs)]))
    return {"landmarks": COUNTS, "relative_time": {form: medians(found[:, k]) for k, form in enumerate(FORMS)}}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        "The walk S1 of the study parametrisation, with the same dense algebra for every form. A step is prediction, "
        f"new landmarks, the update and any change of frame. 1 is the Euclidean form's time with {COUNTS[0]} landmarks."
    )
    times = results["relative_time"]
    rows = ((form, *(shown(ours, k) for k in range(len(COUNTS)))) for form, ours in times.items())
    yield pages.table("Medians, with 95% intervals", ("Form", *(f"{count} landmarks" for count in COUNTS)), rows)
    figure = pages.grid(1, 1, ["relative time"], "landmarks")
    for k, (form, ours) in enumerate(times.items()):
        pages.add_line(figure, 1, COUNTS, ours["value"], form, k, band=(ours["low"], ours["high"]))
    yield pages.plot("Time for a step", figure.update_yaxes(type="log"))
