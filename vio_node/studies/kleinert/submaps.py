"""Sliding features, a limit on the tracks' length, and the edges between submaps (Kleinert and Stilla)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vio_node.estimators.smoothing.submap import Submaps
from vio_node.estimators.supervisor import NUMERICAL_FAILURES
from vio_node.evaluation import pages
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.settings import configure
from vio_node.simulation.features import known_start, simulate_features
from vio_node.studies.kleinert import efficiency
from vio_node.studies.trials import FAILED, Workers, medians, shown

RUNS = 12
DURATION_S = 30.0
DRIFT_PX = 0.3
# The paper's 25 frames are 0.9 s of its camera. Here they are keyframes, so a track lasts 6 s.
PAPER_FRAMES = 25
SHORT_FRAMES = 4
# The tracks' drift, and the settings.
CASES: dict[str, tuple[float, dict[str, object]]] = {
    "white noise": (0.0, {}),
    "white noise, edges with σ 0.001": (0.0, {"smoothing.transformation_sigma": 0.001}),
    "white noise, edges with σ 0.01": (0.0, {"smoothing.transformation_sigma": 0.01}),
    "sliding": (DRIFT_PX, {}),
    f"sliding, tracks of {PAPER_FRAMES} keyframes": (DRIFT_PX, {"smoothing.track_frames": PAPER_FRAMES}),
    f"sliding, tracks of {SHORT_FRAMES} keyframes": (DRIFT_PX, {"smoothing.track_frames": SHORT_FRAMES}),
}
COLUMNS = ("ATE (m)", "position NEES", "frames whose solve failed")
CHI2_EDGES = np.arange(0.0, 21.0)


def trial(case: str, seed: int, duration_s: float) -> tuple[Array, Array]:
    """One walk's COLUMNS, and the counts of its reprojections' χ² after each solve, between the CHI2_EDGES and past
    them.
    """
    drift_px, changes = CASES[case]
    settings = configure(efficiency.CHANGES | changes)
    simulation = efficiency.backward_walk(seed, duration_s)
    start = known_start(simulation, settings, np.random.default_rng([seed, 5]))
    estimator = Submaps(simulation.rig, settings, start.navigation.stamp_ns, simulation.imu, start)
    estimates = []
    counts = np.zeros(len(CHI2_EDGES))
    for features, _ in simulate_features(simulation, simulation.rig, replace(efficiency.SIGHT, drift_px=drift_px)):
        try:
            estimate = estimator.step(features, simulation.imu)
        except NUMERICAL_FAILURES:
            return np.full(len(COLUMNS), FAILED), counts
        assert estimate is not None
        estimates.append(estimate)
        counts += np.histogram(_newest_chi2(estimator), np.append(CHI2_EDGES, np.inf))[0]
    comparison = compare(estimates, simulation.truth)
    unsolved = sum(1 for estimate in estimates if estimate.detail)
    return np.array([comparison.ate_m(), comparison.nees((1e-6, 1e-6))[:, 0].mean(), unsolved]), counts


def _newest_chi2(estimator: Submaps) -> Array:
    """Of the newest frame's reprojections of older landmarks, by the true pixel noise. The gate has taken the worst."""
    graph = estimator.graph
    reprojections = graph.reprojections[graph.reprojections["frame"] == graph.newest]
    reprojections = reprojections[graph.landmarks["anchor"][reprojections["landmark"]] != graph.newest]
    return squared_norm(graph.reproject(reprojections).residuals) * estimator.variance_share


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = workers([(trial, case, seed, duration_s) for case in CASES for seed in range(runs)])
    figures, counts = (np.reshape(each, (len(CASES), runs, -1)) for each in zip(*found, strict=True))
    shares = counts.sum(axis=1) / counts.sum(axis=(1, 2))[:, None]
    return {
        "columns": COLUMNS,
        "errors": {case: medians(each) for case, each in zip(CASES, figures, strict=True)},
        "chi2_edges": CHI2_EDGES,
        "chi2_shares": dict(zip(CASES, shares, strict=True)),
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"The walk of the study efficiency. Sliding features take a random step of {DRIFT_PX:g} px at each keyframe, "
        "of which the estimator is not told. Figures are medians, with 95% intervals."
    )
    errors = results["errors"]
    rows = ((case, *(shown(ours, k) for k in range(len(COLUMNS))), ours["failed"]) for case, ours in errors.items())
    yield pages.table("Errors", ("Case", *COLUMNS, "Failed runs"), rows)
    figure = pages.grid(1, 1, ["share of the views"], "χ² of a view")
    for k, case in enumerate(case for case in CASES if "edges" not in case):
        pages.add_line(figure, 1, CHI2_EDGES, results["chi2_shares"][case], case, k, shape="hv")
    gaussian = -np.diff(np.append(np.exp(-CHI2_EDGES / 2), 0.0))
    pages.add_line(figure, 1, CHI2_EDGES, gaussian, "χ² with two degrees of freedom", 0, shape="hv", dash="dot")
    yield pages.plot("Histogram of the residuals", figure.update_yaxes(type="log"))
