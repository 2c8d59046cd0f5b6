"""The covariance over many simulated flights, and over one long one."""

from __future__ import annotations

from multiprocessing import Pool

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.estimators.interface import Status
from vio_node.evaluation.monte_carlo import nees_of_run
from vio_node.settings import configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RUNS = 50


def monte_carlo(_: Bench) -> None:
    """Print the mean NEES over many flights, from features and from rendered images."""
    header("Input", "Runs", "Seconds each", "Position NEES", "Orientation NEES")
    with Pool() as pool:
        for label, rendered, seconds in (("features", False, 20.0), ("rendered images", True, 8.0)):
            nees = np.mean(pool.starmap(nees_of_run, [(seed, seconds, rendered) for seed in range(RUNS)]), axis=0)
            row(label, RUNS, f"{seconds:g}", f"{nees[0]:.2f}", f"{nees[1]:.2f}")


def hours(_: Bench) -> None:
    """Three hours of flight from features, with a small state to keep it quick."""
    rig = make_rig()
    settings = configure({"filter.max_landmarks": 15})
    simulation = Simulation(rig, Scenario(duration_s=3 * 3600, camera_hz=5.0, imu_hz=50.0))
    asymmetry = 0.0
    least = 1.0
    lost = 0
    for count, estimate in enumerate(estimate_from_features(simulation, rig, settings)):
        if estimate.status == Status.LOST:
            lost += 1
        if count % 100 == 99:
            P = estimate.navigation.covariance
            correlation = P / np.sqrt(np.outer(P.diagonal(), P.diagonal()))
            asymmetry = max(asymmetry, abs(correlation - correlation.T).max())
            least = min(least, np.linalg.eigvalsh(correlation)[0])
    header("Hours", "Frames lost", "Worst asymmetry of the correlations", "Their least eigenvalue")
    row(3, lost, f"{asymmetry:.0e}", f"{least:.0e}")
