"""The submap estimator against the Cramér-Rao lower bound, on a walk down a hallway (Kleinert and Stilla)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vio_node.estimators.smoothing import batch
from vio_node.estimators.smoothing.beginning import first_graph
from vio_node.estimators.smoothing.factors.landmarks import Homogeneous
from vio_node.estimators.smoothing.factors.values import frame_states
from vio_node.estimators.smoothing.readout import Readout
from vio_node.estimators.smoothing.submap import Submaps
from vio_node.estimators.start import NOMINAL_BASELINE_M
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import POSITION
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.studies.trials import Task, Workers, interval, shown

# Every frame is a keyframe, so the estimator and the bound have the same data.
RUNS = 100
DURATION_S = 30
CAMERA_HZ = 4
PERIOD_S = 2
PLOTTED = 13
SIGHT = Sight(count=40, half_view=(1.6, 1.6), noise_px=0.5, layout=1)
CHANGES = {**EXACT, "estimator": "submap", "topics.mono": True, "smoothing.max_solve_s": 60}
SETTINGS = configure(CHANGES)


def backward_walk(seed: int, duration_s: float) -> Simulation:
    """One fisheye that looks backward."""
    rig = make_rig("fisheye")
    behind = Pose(rotations.exp(np.pi * rotations.IDENTITY[2]), np.zeros(3)) @ rig.T_imu_left
    return Simulation(
        replace(rig, T_imu_left=behind).left_only(), Scenario("hallway", duration_s + 0.2, seed, CAMERA_HZ)
    )


def trial(seed: int, duration_s: float) -> Array:
    """One walk: the position's error and the σ that the estimator claims, (times, 2, 3)."""
    simulation = backward_walk(seed, duration_s)
    start = known_start(simulation, SETTINGS, np.random.default_rng([seed, 5]))
    estimator = Submaps(simulation.rig, SETTINGS, start.navigation.stamp_ns, simulation.imu, start)
    rows = []
    frames = zip(simulate_features(simulation, simulation.rig, SIGHT), simulation.views(), strict=True)
    for (features, _), view in frames:
        estimate = estimator.step(features, simulation.imu)
        assert estimate is not None
        state = estimate.navigation
        rows.append((view.T_world_imu.t - state.T_world_imu.t, np.sqrt(state.covariance.diagonal()[POSITION])))
    return np.array(rows[CAMERA_HZ * PERIOD_S :: CAMERA_HZ * PERIOD_S])


def bound(duration_s: float) -> Array:
    """√CRLB (3,) of the last position: from the information of the whole run so far, at the true values."""
    simulation = backward_walk(0, duration_s)
    stamps, times, poses, _ = zip(*simulation.views(), strict=True)
    start = known_start(simulation, SETTINGS, np.random.default_rng(0))
    start = replace(start, navigation=replace(start.navigation, T_world_imu=poses[0]))
    graph = first_graph(start, stamps[0], Homogeneous(), NOMINAL_BASELINE_M, first_estimates=False)
    back = poses[0].inverse()
    R = back.R @ np.array([pose.R for pose in poses])
    positions = back.apply(np.array([pose.t for pose in poses]))
    states = frame_states(positions, simulation.velocities(np.array(times)) @ back.R.T, np.zeros((len(poses), 6)))
    graph.add_frames(np.array(stamps[1:]), states[1:], R[1:])
    graph.values = replace(graph.values, frames=states)
    batch.add_imu_factors(graph, simulation.ideal_imu, ProcessNoise.of(simulation.rig.imu_noise, SETTINGS.imu))
    features = []
    inverse_depths = []
    for (seen, points), pose in zip(simulate_features(simulation, simulation.rig, SIGHT), poses, strict=True):
        local = (pose @ simulation.rig.T_imu_left).inverse().apply(points)
        features.append(replace(seen, left=local[:, :2] / local[:, 2:]))
        inverse_depths.append(1 / local[:, 2])
    batch.add_tracks(graph, features, inverse_depths, 1.0)
    return np.sqrt(Readout(graph, graph.standing(), 0).navigation(np.zeros(3)).covariance.diagonal()[:3])


def run(runs: int, workers: Workers, duration_s: int = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    times = list(range(PERIOD_S, duration_s + 1, PERIOD_S))
    jobs: list[Task] = [(bound, time) for time in times]
    found = workers(jobs + [(trial, seed, duration_s) for seed in range(runs)])
    bounds = np.array(found[: len(times)])
    errors, claimed = np.moveaxis(np.array(found[len(times) :]), 2, 0)
    within = np.where(abs(errors) < bounds, 100.0, 0.0)
    return {
        "times_s": times,
        "root_crlb_m": bounds,
        "rms_error_m": np.sqrt((errors**2).mean(axis=0)),
        "claimed_sigma_m": claimed.mean(axis=0),
        "errors_m": errors[:PLOTTED],
        "percent_inside": interval(within.mean(axis=(1, 2))),
        "percent_inside_by_axis": interval(within.mean(axis=1)),
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        "One fisheye looks backward on a walk down a hallway and into a narrower one. All runs see the same landmarks. "
        "An efficient estimator has 68% of its errors inside the root of the Cramér-Rao lower bound."
    )
    shares = (shown(results["percent_inside_by_axis"], axis) for axis in range(3))
    yield pages.table("Errors inside √CRLB, per cent", ("All", *"xyz"), [(shown(results["percent_inside"]), *shares)])
    figure = pages.grid(1, 3, [f"error of {axis} (m)" for axis in "xyz"])
    times = results["times_s"]
    for axis in range(3):
        for errors in results["errors_m"]:
            pages.add_line(figure, axis + 1, times, abs(errors[:, axis]), "single runs", 0, width=0.6)
        pages.add_line(figure, axis + 1, times, results["rms_error_m"][:, axis], "RMS of all runs", 1, width=3)
        pages.add_line(figure, axis + 1, times, results["root_crlb_m"][:, axis], "√CRLB", 2, width=3, dash="dash")
    yield pages.plot("Position", figure)
