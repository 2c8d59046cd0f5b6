"""Three mechanisations of a monocular filter with Cartesian landmarks (Kleinert et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from vio_node.estimators.ekf.euclidean import Euclidean
from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.state import FREE_SLOT
from vio_node.estimators.supervisor import NUMERICAL_FAILURES
from vio_node.evaluation import pages
from vio_node.evaluation.studies.trials import Workers, interval, shown
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RUNS = 60
DURATION_S = 30.0
CAMERA_HZ = 20.0
TURN_S = 23.0
SIGHT = Sight(count=30, noise_px=1.0, loss_rate=0.005)
_PAPER = {
    **EXACT,
    "filter.max_landmarks": 30,
    "filter.first_depth_m": 8,
    "filter.triangulate": False,
    "filter.hold_scale": False,
}
VARIANTS: dict[str, dict[str, object]] = {
    "world-centric": {"filter.mechanisation": "world"},
    "sensor-centric": {"filter.mechanisation": "sensor"},
    "with composition": {},
    "and our two remedies": {"filter.triangulate": True, "filter.hold_scale": True},
}
COLUMNS = ("position error (m)", "position NEES", "scale ratio γ")


def trial(variant: str, seed: int, duration_s: float) -> Array:
    """One walk: the COLUMNS once a second. A filter that breaks down keeps its last figures."""
    settings = configure(_PAPER | VARIANTS[variant])
    rig = make_rig().left_only()
    simulation = Simulation(rig, Scenario("hallway", duration_s + 0.1, seed, CAMERA_HZ))
    start = known_start(simulation, settings, np.random.default_rng([seed, 5]))
    ekf = Filter(Euclidean(), rig, settings, start.navigation.stamp_ns, simulation.imu, start=start)
    rows = []
    frames = zip(simulate_features(simulation, rig, SIGHT), simulation.views(), strict=True)
    for count, ((features, points), view) in enumerate(frames):
        try:
            estimate = ekf.step(features, simulation.imu)
        except NUMERICAL_FAILURES:
            break
        if estimate is not None and count and count % CAMERA_HZ == 0:
            state = estimate.navigation
            error = view.T_world_imu.t - state.T_world_imu.t
            held = ekf.state.ids != FREE_SLOT
            true = points[features.ids.searchsorted(ekf.state.ids[held])]
            scale = pdist(ekf.state.landmarks[held]).sum() / pdist(true).sum()
            rows.append((np.linalg.norm(error), mahalanobis(error, state.covariance[:3, :3]), scale))
    return np.array(rows + rows[-1:] * (int(duration_s) - len(rows)))


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    jobs = [(trial, variant, seed, duration_s) for variant in VARIANTS for seed in range(runs)]
    found = np.reshape(workers(jobs), (len(VARIANTS), runs, -1, 3))
    results = {variant: interval(each, np.median) for variant, each in zip(VARIANTS, found, strict=True)}
    # All variants meet the same runs, so their ratios are surer than they are.
    ratios = {
        variant: interval(each[:, -1, 0] / found[0, :, -1, 0], np.median)
        for variant, each in zip(VARIANTS, found, strict=True)
    }
    return {"columns": COLUMNS, "each_second": results, "final_error_over_world_centric": ratios}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"One camera walks down a hallway and turns right after {TURN_S:g} s. Features have 1 px of noise, and start "
        "as Cartesian points 8 m away. γ is the landmarks' mean distance from each other over the true one. The last "
        "variant adds filter.triangulate and filter.hold_scale. Figures are medians, with 95% intervals; an honest "
        "NEES has 2.4."
    )
    series = results["each_second"]
    seconds = len(series["world-centric"]["value"])
    yield pages.table(
        "Before the turn and at the end",
        ("Variant", "Time, s", *COLUMNS, "Error over world-centric"),
        (
            (variant, second, *(shown(ours, (second - 1, k)) for k in range(3)))
            + (shown(results["final_error_over_world_centric"][variant]) if second == seconds else "",)
            for second in sorted({min(20, seconds), seconds})
            for variant, ours in series.items()
        ),
    )
    figure = pages.grid(1, 3, list(COLUMNS))
    for k, (variant, ours) in enumerate(series.items()):
        for column in range(3):
            band = ours["low"][:, column], ours["high"][:, column]
            pages.add_line(figure, column + 1, np.arange(seconds) + 1, ours["value"][:, column], variant, k, band=band)
    yield pages.plot("Along the walk", figure.update_yaxes(type="log", col=2))
