"""Visual odometry alone, substitution and stochastic cloning, on a walk with dark stairs (Romanovas et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.evaluation import pages
from vio_node.geometry.arrays import Array
from vio_node.simulation.motion import STAIRS_S
from vio_node.studies.romanovas.walks import CAMERA_HZ, COLUMNS, METHODS, Walk
from vio_node.studies.trials import Workers, interval, shown

RUNS = 20
DURATION_S = 70.0
PLOTTED = ("cloning", "vo", "substitution", "paper's cloning, gate")


def trial(seed: int, duration_s: float) -> tuple[dict[str, Array], dict[str, Array]]:
    """One walk: each method's COLUMNS, and some paths to plot."""
    walk = Walk(seed, duration_s, dark=True)
    paths = {method: walk.fused(method) for method in METHODS}
    for method in ("substitution", "cloning"):
        paths[f"{method}, magnetometer"] = walk.aligned(paths[method], gyro_only=method == "substitution")
    plotted = {name: np.array([state.T_world_imu.t for state in paths[name][:: round(CAMERA_HZ)]]) for name in PLOTTED}
    plotted["truth"] = walk.simulation.truth.positions[::200]
    return {name: walk.score(states) for name, states in paths.items()}, plotted


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    scores, paths = zip(*workers([(trial, seed, duration_s) for seed in range(runs)]), strict=True)
    errors = {name: interval([each[name] for each in scores]) for name in scores[0]}
    return {"columns": COLUMNS, "errors": errors, "first_run": paths[0]}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"A walk down a hallway, up unlit stairs round a corner for {np.ptp(STAIRS_S):g} s, and on. Iron disturbs the "
        "magnetic field every half minute. Methods without the magnetometer are given their first heading. Ours with "
        "'magnetometer' have the compass behind them; 'update' and 'gate' take the field inside the filter."
    )
    rows = ((name, *(shown(ours, k) for k in range(len(COLUMNS)))) for name, ours in results["errors"].items())
    yield pages.table("Means, with 95% intervals", ("Method", *COLUMNS), rows)
    figure = pages.grid(1, 2, ["from above: y (m)", "from the side: z (m)"], "x (m)")
    for k, (name, path) in enumerate(results["first_run"].items()):
        for column in (1, 2):
            dash = "dot" if name == "truth" else "solid"
            pages.add_line(figure, column, path[:, 0], path[:, column], name, k, dash=dash)
    yield pages.plot("The first run", figure)
