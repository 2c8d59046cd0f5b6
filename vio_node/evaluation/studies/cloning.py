"""Visual odometry alone, substitution and stochastic cloning, on a walk with dark stairs (Romanovas et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.estimators.cloning.estimator import VisualFusion
from vio_node.estimators.cloning.loose import Cloning, DeadReckoning, Substitution
from vio_node.evaluation import pages
from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.evaluation.studies.trials import Workers, interval, shown
from vio_node.geometry.arrays import Array
from vio_node.inertial.compass import Compass
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.magnetic import NO_IRON
from vio_node.inertial.navigation import NavigationState, advance
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.trajectories import Trajectory
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.motion import STAIRS_S
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RUNS = 50
DURATION_S = 70.0
CAMERA_HZ = 10.0
LATE_NS = SECOND_NS // 5
SIGHT = Sight(count=60, noise_px=0.4, outlier_rate=0.02)
SETTINGS = configure({**EXACT, "cloning.step_error": 0})
COLUMNS = ("ATE (m)", "RMS heading error (°)", "RMS tilt error (°)", "orientation NEES")


def trial(seed: int, duration_s: float) -> dict[str, tuple[Array, Array]]:
    """One walk. For each method: its figures in the order of COLUMNS, and its path."""
    rig = make_rig()
    simulation = Simulation(rig, Scenario("stairs", duration_s, seed, CAMERA_HZ, dark=(STAIRS_S,), magnetometer=True))
    start = known_start(simulation, SETTINGS, np.random.default_rng([seed, 5]))
    imu = simulation.imu
    assert imu.magnetic is not None
    frames = [features for features, _ in simulate_features(simulation, rig, SIGHT)]
    paths = {}
    for name, fusion in (("vo", DeadReckoning), ("substitution", Substitution), ("cloning", Cloning)):
        estimator = VisualFusion(fusion, rig, SETTINGS, frames[0].stamp_ns, imu, start=start)
        paths[name] = [estimator.step(features, imu).navigation for features in frames]
    for name in ("substitution", "cloning"):
        compass = Compass(0.0, NO_IRON, gyro_only=name == "substitution")
        aligned = []
        for state in paths[name]:
            compass.add(imu.magnetic.between(state.stamp_ns - round(SECOND_NS / CAMERA_HZ), state.stamp_ns))
            aligned.append(compass.align(state, imu, state.stamp_ns))
        paths[f"{name}, magnetometer"] = aligned
    # A late increment is applied at its true time, and the IMU brings the result up to the present.
    noise = ProcessNoise.of(rig.imu_noise, SETTINGS.imu)
    paths["cloning, 200 ms late"] = [advance(state, imu, state.stamp_ns + LATE_NS, noise) for state in paths["cloning"]]
    scores = {name: _score(states, simulation.truth) for name, states in paths.items()}
    scores["truth"] = np.zeros(len(COLUMNS)), simulation.truth.positions[::200]
    return scores


def _score(states: list[NavigationState], truth: Trajectory) -> tuple[Array, Array]:
    estimate = Trajectory.of(states[1:])
    comparison = Comparison(estimate, interpolate(truth, estimate.stamps_ns))
    x, y, z = np.degrees(np.sqrt((comparison.errors()[:, 3:] ** 2).mean(axis=0)))
    figures = comparison.ate_m(), z, np.hypot(x, y), comparison.nees((1e-6, 1e-6))[:, 1].mean()
    return np.array(figures), estimate.positions[:: round(CAMERA_HZ)]


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = workers([(trial, seed, duration_s) for seed in range(runs)])
    errors = {name: interval([each[name][0] for each in found]) for name in found[0] if name != "truth"}
    late, prompt = (errors[name]["value"][0] for name in ("cloning, 200 ms late", "cloning"))
    paths = {name: path for name, (_, path) in found[0].items()}
    return {
        "columns": COLUMNS,
        "errors": errors,
        "cost_of_lateness_percent": 100 * (late / prompt - 1),
        "first_run": paths,
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"A walk down a hallway, up unlit stairs round a corner for {np.ptp(STAIRS_S):g} s, and on. Iron disturbs the "
        "magnetic field every half minute. Methods without the magnetometer are given their first heading. Increments "
        f"that come 200 ms late change the ATE by {results['cost_of_lateness_percent']:.1f}%."
    )
    rows = ((name, *(shown(ours, k) for k in range(len(COLUMNS)))) for name, ours in results["errors"].items())
    yield pages.table("Means, with 95% intervals", ("Method", *COLUMNS), rows)
    figure = pages.grid(1, 2, ["from above: y (m)", "from the side: z (m)"], "x (m)")
    for k, name in enumerate(("cloning", "vo", "substitution", "truth")):
        path = results["first_run"][name]
        for column in (1, 2):
            pages.add_line(
                figure, column, path[:, 0], path[:, column], name, k, dash="dot" if name == "truth" else "solid"
            )
    yield pages.plot("The first run", figure)
