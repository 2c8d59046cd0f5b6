"""NEES over many simulated flights."""

from __future__ import annotations

from multiprocessing import Pool

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.evaluation.monte_carlo import nees_of_run

RUNS = 50


def monte_carlo(_: Bench) -> None:
    header("Input", "Runs", "Seconds each", "Position NEES", "Orientation NEES")
    with Pool() as pool:
        for label, rendered, seconds in (("features", False, 20.0), ("rendered images", True, 8.0)):
            nees = np.mean(pool.starmap(nees_of_run, [(seed, seconds, rendered) for seed in range(RUNS)]), axis=0)
            row(label, RUNS, f"{seconds:g}", f"{nees[0]:.2f}", f"{nees[1]:.2f}")
