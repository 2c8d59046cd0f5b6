"""Every estimator side by side, and what only some of them promise."""

from __future__ import annotations

import json
import resource
from itertools import islice
from statistics import geometric_mean

import numpy as np

from benchmarks.scenes import SCENES
from benchmarks.tools import Bench, header, row
from vio_node.estimators.choice import ESTIMATORS
from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.evaluation.monte_carlo import compare
from vio_node.pipeline import Pipeline
from vio_node.sensors.magnetometer.simulation import field_samples
from vio_node.settings import configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig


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


def variants(bench: Bench) -> None:
    """Print the accuracy of the filter's iterations and mechanisations, and of the estimators for one camera."""
    mechanisations = [f"filter.mechanisation={name}" for name in ("triggered", "sensor", "world")]
    changes = ("filter.iterations=3", *mechanisations)
    header("ATE on `euroc_mh01`, m", *(f"`{change}`" for change in changes))
    for name in ("ekf", "ekf-inverse-depth", "ekf-euclidean"):
        runs = (
            bench.run("euroc_mh01", "--estimator", name, "--set", change)
            for change in changes[: 1 if name == "ekf" else None]
        )
        row(f"`{name}`", *(f"{ours['ate_m']:.4f}" for ours in runs))
    print()
    header("`euroc_mh05_mono`", "ATE, m", "Coverage", "NEES", "Restarts")
    cases = [("ekf-mono", change) for change in ("filter.mechanisation=composed", *mechanisations)]
    cases += [("submap", f"smoothing.track_frames={frames}") for frames in (0, 25)]
    for name, change in cases:
        ours = bench.run("euroc_mh05_mono", "--estimator", name, "--set", change)
        restarts = len(json.loads((ours["out"] / "summary.json").read_text())["restarts"])
        figures = f"{ours['ate_m']:.3f}", f"{ours['coverage']:.2f}", f"{ours['position_nees']:.0f}"
        row(f"`{name}`, `{change}`", *figures, restarts)


def keyframe(bench: Bench) -> None:
    """Print `keyframe`'s figures on the lit scenes."""
    header("Scene", "ATE, m", "NEES", "CPU, yardsticks")
    runs = [bench.run(name, "--estimator", "keyframe", timed=True) for name in SCENES]
    for name, ours in zip(SCENES, runs, strict=True):
        row(f"`{name}`", f"{ours['ate_m']:.4f}", f"{ours['position_nees']:.1f}", f"{ours['yardsticks']:.2f}")
    print(f"\nThe geometric mean of the ATE is {geometric_mean(ours['ate_m'] for ours in runs):.4f} m.")


def recovery(bench: Bench) -> None:
    """Print `keyframe`'s error with and without matching by descriptor."""
    header("Recording", "ATE with `tracker.recover`, m", "Without")
    for name in ("euroc_mh01", "room", "park"):
        runs = (bench.run(name, "--estimator", "keyframe", "--set", f"tracker.recover={on}") for on in (True, False))
        row(f"`{name}`", *(f"{ours['ate_m']:.4f}" for ours in runs))


def standstill(_: Bench) -> None:
    """Print how far `keyframe` wanders in ten minutes at rest."""
    rig = make_rig(halved=True)
    simulation = Simulation(rig, Scenario("rest", 600.0, camera_hz=5.0))
    positions = compare(
        Pipeline(rig, configure({"estimator": "keyframe"})).run(simulation.events()), simulation.truth
    ).estimate.positions
    print(f"In ten minutes at rest, `keyframe` stays within {1e3 * np.linalg.norm(positions, axis=1).max():.1f} mm.")


def length(_: Bench) -> None:
    """Print whether the optimising estimators' CPU and memory grow with a run's length."""
    header("Estimator", "CPU per frame after 200 s, over that after 20 s", "Peak memory grew by, MiB")
    simulation = Simulation(rig := make_rig(), Scenario(duration_s=200.0, camera_hz=10.0))
    for name in ("keyframe", "submap"):
        long, short = (estimate_from_features(simulation, rig, configure({"estimator": name})) for _ in range(2))
        peaks = []
        for run, count in ((short, 100), (long, 200), (long, 1700)):
            for _estimate in islice(run, count):
                pass
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        # In turns, so that both meet the same machine.
        late, early = np.sum([(a.estimator_ms, b.estimator_ms) for a, b in zip(long, short, strict=False)], axis=0)
        row(f"`{name}`", f"{late / early:.2f}", f"{peaks[2] - peaks[1]:.1f}")


def heading(_: Bench) -> None:
    """Print the compass's error over half an hour of walking past iron."""
    header("Seed", "Worst heading error after the first 20 s, °", "RMS")
    settings = configure({"filter.max_landmarks": 20, "magnetometer.use": True})
    for seed in (0, 1):
        simulation = Simulation(rig := make_rig(), Scenario("corridors", 1800.0, seed, 5.0, 100.0))
        estimates = estimate_from_features(simulation, rig, settings, measurements=field_samples(simulation))
        estimate = compare(estimates, simulation.truth).estimate[100:]
        errors = abs(np.degrees(Comparison(estimate, interpolate(simulation.truth, estimate.stamps_ns)).errors()[:, 5]))
        row(seed, f"{errors.max():.2f}", f"{np.sqrt((errors**2).mean()):.2f}")
