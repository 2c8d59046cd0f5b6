"""Every estimator side by side."""

from __future__ import annotations

import json

from benchmarks.tools import Bench, header, row
from vio_node.estimators.choice import ESTIMATORS


def family(bench: Bench) -> None:
    """Print every estimator's accuracy and CPU."""
    header("Estimator", "ATE on `euroc_mh01`, m", "On `room`", "NEES on `room`", "CPU on `room`, yardsticks")
    for name in ESTIMATORS:
        real = bench.run("euroc_mh01", "--estimator", name)
        room = bench.run("room", "--estimator", name, timed=True)
        row(
            f"`{name}`",
            f"{real['ate_m']:.4f}",
            f"{room['ate_m']:.4f}",
            f"{room['position_nees']:.1f}",
            f"{room['yardsticks']:.2f}",
        )


def one_camera(bench: Bench) -> None:
    """Print the accuracy of the estimators for one camera, on real images."""
    mechanisations = [f"filter.mechanisation={name}" for name in ("triggered", "sensor", "world")]
    header("`euroc_mh05_mono`", "ATE, m", "Coverage", "NEES", "Restarts")
    cases = [("ekf-mono", change) for change in ("filter.mechanisation=composed", *mechanisations)]
    cases += [("submap", f"smoothing.track_frames={frames}") for frames in (0, 25)]
    for name, change in cases:
        ours = bench.run("euroc_mh05_mono", "--estimator", name, "--set", change)
        restarts = len(json.loads((ours["out"] / "summary.json").read_text())["restarts"])
        figures = f"{ours['ate_m']:.3f}", f"{ours['coverage']:.2f}", f"{ours['position_nees']:.0f}"
        row(f"`{name}`, `{change}`", *figures, restarts)
