"""Three landmark forms, with and without an iterated update (Petersen, 7.1)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.evaluation import pages
from vio_node.studies.petersen import paths, thesis
from vio_node.studies.petersen.batch_filter import FORMS, IMAGE_NOISE
from vio_node.studies.trials import BOUNDS, Task, Workers, informativity, interval, shown

RUNS = 500
STEPS = 1000
BATCH = 50
SLOTS = 15
COUNTS = (8, 15, 23, 38)
# Set-up, landmarks, iterations, and the share of the runs, which keeps the whole study under ten minutes.
CASES = {
    "S1 EKF": ("S1", SLOTS, 1, 1.0),
    "S2 EKF": ("S2", SLOTS, 1, 1.0),
    "S1 IEKF": ("S1", SLOTS, 5, 0.2),
    "S2 IEKF": ("S2", SLOTS, 5, 0.2),
    "S1 EKF, nearer": ("S1, nearer", SLOTS, 1, 0.1),
}


def run(runs: int, workers: Workers, steps: int = STEPS) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    cases = CASES | {str(count): ("S1", count, 1, 0.1) for count in COUNTS if count != SLOTS}
    jobs: list[tuple[Any, str, Task]] = []
    for name, (set_up, landmarks, iterations, share) in cases.items():
        total = math.ceil(share * runs)
        for form in FORMS:
            for first in range(0, total, BATCH):
                job = paths.walk, form, set_up, landmarks, iterations, steps, first, min(BATCH, total - first)
                jobs.append((name, form, job))
    for doubted in (True, False):
        for arc in thesis.ARC:
            jobs += [((arc, doubted), form, (paths.arc, form, *arc, min(runs, RUNS), doubted)) for form in FORMS]
    found: dict[Any, dict[str, Any]] = defaultdict(lambda: defaultdict(list))
    for (case, form, _), batch in zip(jobs, workers([job[2] for job in jobs]), strict=True):
        found[case][form].append(batch)
    walks = {case: {form: _summary(batches) for form, batches in found[case].items()} for case in cases}
    return {
        "set_up": {"steps": steps, "noise": IMAGE_NOISE, "half_view": paths.HALF_VIEW, "set_ups": paths.SET_UPS},
        "walks": {case: walks[case] for case in CASES},
        "sweep": {str(count): walks.get(str(count), walks["S1 EKF"]) for count in COUNTS},
        "arcs": {_arc_name(arc): _arc_summary(found[arc, True]) for arc in thesis.ARC},
        "arcs_from_a_certain_pose": {_arc_name(arc): _arc_summary(found[arc, False]) for arc in thesis.ARC},
    }


def _arc_name(case: tuple[int, int, int]) -> str:
    return "{}°, {} steps, {} updates".format(*case)


def _arc_summary(batches: dict[str, Any]) -> dict[str, Any]:
    return {
        form: {
            "rmse": np.sqrt(batch["squared"].mean(axis=0)),
            "median_error": np.sqrt(np.median(batch["squared"], axis=0)),
            "informativity": informativity(batch["inside"].mean(axis=0)),
        }
        for form, (batch,) in batches.items()
    }


def _summary(batches: list[dict[str, Any]]) -> dict[str, Any]:
    each = {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return {
        "runs": len(each["rmse"]),
        "rmse": interval(each["rmse"]),
        "nees": each["nees"].mean(axis=0),
        "informativity": informativity(each["inside"].mean(axis=0)),
        "updates_per_landmark": each["updates"].mean(),
        "rms_x_along_path": np.sqrt(each["squared_x"].mean(axis=0)),
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    set_up = results["set_up"]
    walks = results["walks"]
    yield pages.note(
        f"A stereo camera walks {set_up['steps']} steps of 2 baselines with {SLOTS} landmarks in each update. "
        "A step's σ is 0.1 baselines and 0.1° in S1, 0.25 and 1° in S2. The thesis leaves out the rest: here the image "
        f"noise is {IMAGE_NOISE} focal lengths, the view ±{paths.HALF_VIEW}, and landmarks start 10 to "
        "35 baselines away, or 10 to 20 in the nearer case. So compare order and ratios. Brackets hold 95% intervals."
    )
    cases = [(case, k, form, walks[case][form]) for case in walks for k, form in enumerate(FORMS)]
    yield pages.table(
        "RMS error, in baselines and degrees",
        ("Case", "Runs", "Form", "x", "y, z", "Angles", "NEES (3 is ideal)", "Thesis: x, y, z", "Angles"),
        (
            (case, ours["runs"], form, shown(ours["rmse"], 0), *np.split(ours["rmse"]["value"][1:], [2]), ours["nees"])
            + ((thesis.RMSE[case][k][:3], thesis.RMSE[case][k][3:]) if case in thesis.RMSE else ())
            for case, k, form, ours in cases
        ),
    )
    theirs = thesis.INFORMATIVITY
    yield pages.table(
        "Informativity at 0.5, 1, 2 and 3 σ (0 is ideal, below it overconfident)",
        ("Case", "Form", "x", "z", "Thesis: x"),
        (
            (case, form, *np.round(ours["informativity"])[[0, 2]], theirs[case][k] if case in theirs else "")
            for case, k, form, ours in cases
        ),
    )
    yield from _plots(results)
    yield _arc_table("Landmarks after an arc around them", results["arcs"])
    yield _arc_table("The same if the filter is certain of its first pose", results["arcs_from_a_certain_pose"])


def _arc_table(title: str, arcs: dict[str, Any]) -> str:
    heading = ("Arc", "Form", "RMS error x, y, z", "Of the median run", "Informativity 1, 2, 3 σ", "Thesis: both")
    rows = []
    for arc, published in thesis.ARC.items():
        for theirs, (form, ours) in zip(published, arcs[_arc_name(arc)].items(), strict=True):
            figures = ours["rmse"], ours["median_error"], np.round(ours["informativity"][1:])
            rows.append((_arc_name(arc), form, *figures, theirs))
    return pages.table(title, heading, rows)


def _plots(results: dict[str, Any]) -> Iterator[str]:
    figure = pages.grid(1, 3, ["RMS error of x along the path", "Informativity of x", "RMS error of x"])
    for k, form in enumerate(FORMS):
        ours = results["walks"]["S1 EKF"][form]
        curve = ours["rms_x_along_path"]
        pages.add_line(
            figure, 1, np.linspace(0, results["set_up"]["steps"], len(curve), endpoint=False), curve, form, k
        )
        pages.add_line(figure, 2, BOUNDS, ours["informativity"][0], form, k)
        pages.add_line(figure, 2, BOUNDS, thesis.INFORMATIVITY["S1 EKF"][k], f"{form}, thesis", k, dash="dot")
        pages.add_line(
            figure, 3, COUNTS, [case[form]["rmse"]["value"][0] for case in results["sweep"].values()], form, k
        )
        pages.add_line(figure, 3, COUNTS, thesis.SWEEP[k], f"{form}, thesis", k, dash="dot")
    for column, across in enumerate(("step", "bound (σ)", "landmarks"), 1):
        figure.update_xaxes(title_text=across, col=column)
    yield pages.plot("S1 with the plain update", figure)
