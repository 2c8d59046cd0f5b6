"""Three mechanisations of a monocular filter with Cartesian landmarks (Kleinert et al.)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.ekf.landmarks.euclidean import Euclidean
from vio_node.estimators.ekf.state import FREE_SLOT
from vio_node.estimators.supervisor import NUMERICAL_FAILURES
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.inertial.navigation import NavigationState
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.recording import Scenario, Simulation, TrueView
from vio_node.simulation.sensors import make_rig
from vio_node.studies.trials import FAILED, Workers, medians, shown

RUNS = 30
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
    "composition on the paper's trigger": {"filter.mechanisation": "triggered"},
    "with composition": {},
    "and our two remedies": {"filter.triangulate": True, "filter.hold_scale": True},
}
COLUMNS = ("position error (m)", "position NEES", "scale ratio γ")
STATES = ("position (m)", "attitude (rad)", "velocity (m/s)", "gyro bias (rad/s)", "accelerometer bias (m/s²)")
# A run that ends further off than the walk is long has run away, if it has not broken down.
LOST_M = 40.0


def trial(variant: str, seed: int, duration_s: float) -> tuple[Array, Array, Array]:
    """One walk, once a second: the COLUMNS, and the errors and the σ of the STATES."""
    settings = configure(_PAPER | VARIANTS[variant])
    rig = make_rig().left_only()
    simulation = Simulation(rig, Scenario("hallway", duration_s + 0.1, seed, CAMERA_HZ))
    start = known_start(simulation, settings, np.random.default_rng([seed, 5]))
    ekf = Filter(Euclidean(), rig, settings, start.navigation.stamp_ns, simulation.imu, start=start)
    figures = np.full((int(duration_s), len(COLUMNS)), FAILED)
    errors = np.full((len(figures), 3 * len(STATES)), FAILED)
    sigmas = np.zeros_like(errors)
    frames = zip(simulate_features(simulation, rig, SIGHT), simulation.views(), strict=True)
    for count, ((features, points), view) in enumerate(frames):
        try:
            estimate = ekf.step(features, simulation.imu)
        except NUMERICAL_FAILURES:
            break
        if estimate is None or not count or count % CAMERA_HZ:
            continue
        state = estimate.navigation
        row = round(count / CAMERA_HZ) - 1
        errors[row] = _errors(state, simulation, view)
        sigmas[row] = np.sqrt(abs(state.covariance.diagonal()[: errors.shape[1]]))
        held = ekf.state.ids != FREE_SLOT
        true = points[features.ids.searchsorted(ekf.state.ids[held])]
        scale = pdist(ekf.state.landmarks[held]).sum() / pdist(true).sum() if len(true) > 1 else FAILED
        figures[row] = np.linalg.norm(errors[row, :3]), mahalanobis(errors[row, :3], state.covariance[:3, :3]), scale
    return figures, errors, sigmas


def _errors(state: NavigationState, simulation: Simulation, view: TrueView) -> Array:
    true = view.T_world_imu
    velocity = simulation.velocities(np.array([view.time_s]))[0] @ true.R
    bias = simulation.biases[simulation.imu.stamps_ns.searchsorted(state.stamp_ns)]
    turn = rotations.log(true.R @ state.T_world_imu.R.T)
    return np.concatenate([true.t - state.T_world_imu.t, turn, velocity - state.velocity, bias - state.bias])


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = workers([(trial, variant, seed, duration_s) for variant in VARIANTS for seed in range(runs)])
    figures, errors, sigmas = (
        np.reshape(each, (len(VARIANTS), runs, int(duration_s), -1)) for each in zip(*found, strict=True)
    )
    # All variants meet the same runs, so their ratios are surer than they are. Two runs that both failed are even.
    final_m = np.minimum(figures[:, :, -1, 0], LOST_M)
    inside = (abs(errors) < 3 * sigmas).reshape(len(VARIANTS), -1, len(STATES), 3)
    return {
        "columns": COLUMNS,
        "each_second": _by_variant(map(medians, figures)),
        "lost_runs": _by_variant(np.count_nonzero(final_m >= LOST_M, axis=1)),
        "final_error_over_world_centric": _by_variant(medians(each / final_m[0]) for each in final_m),
        "states": STATES,
        "percent_inside_3_sigma": _by_variant(100 * inside.mean(axis=(1, 3))),
        "first_run": _by_variant({"errors": e, "sigmas": s} for e, s in zip(errors[:, 0], sigmas[:, 0], strict=True)),
    }


def _by_variant(values: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(VARIANTS, values, strict=True))


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"One camera walks down a hallway and turns right after {TURN_S:g} s. Features have 1 px of noise, and start "
        "as Cartesian points 8 m away. γ is the landmarks' mean distance from each other over the true one. The last "
        "variant adds filter.triangulate and filter.hold_scale. Figures are medians, with 95% intervals; an honest "
        "NEES has 2.4. A run that breaks down ranks as the worst from then on."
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
    yield pages.table(
        "Runs that failed, and the per cent of each state's errors that are inside 3σ",
        ("Variant", "Broke down", f"Or ended {LOST_M:g} m off", *STATES),
        (
            (
                variant,
                ours["failed"],
                results["lost_runs"][variant],
                *results["percent_inside_3_sigma"][variant].round(),
            )
            for variant, ours in series.items()
        ),
    )
    figure = pages.grid(1, 3, list(COLUMNS))
    for k, (variant, ours) in enumerate(series.items()):
        for column in range(3):
            band = ours["low"][:, column], ours["high"][:, column]
            pages.add_line(figure, column + 1, np.arange(seconds) + 1, ours["value"][:, column], variant, k, band=band)
    yield pages.plot("Along the walk", figure.update_yaxes(type="log", col=2))
    for variant, first in results["first_run"].items():
        yield pages.plot(f"Errors (solid) and 3σ (dotted) of the first run: {variant}", _bounds(**first))


def _bounds(errors: Array, sigmas: Array) -> Any:
    figure = pages.grid(1, len(STATES), list(STATES))
    times = np.arange(len(errors)) + 1
    for entry in range(errors.shape[1]):
        state, axis = divmod(entry, 3)
        pages.add_line(figure, state + 1, times, abs(errors[:, entry]), "xyz"[axis], axis)
        pages.add_line(figure, state + 1, times, 3 * sigmas[:, entry], "xyz"[axis], axis, dash="dot")
    return figure.update_yaxes(type="log").update_layout(height=280)
