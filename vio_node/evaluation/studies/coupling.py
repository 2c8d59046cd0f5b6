"""Tightly coupled, loosely coupled and vision-only estimation from the same features (Leutenegger et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from vio_node.estimators.cloning.inertial import InertialFilter, PoseIncrement
from vio_node.estimators.interface import Estimate
from vio_node.estimators.smoothing.keyframe import KeyframeWindow
from vio_node.evaluation import pages
from vio_node.evaluation.studies.trials import Workers, interval, shown
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose, turn_covariance
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.motion import WALKING_SPEED
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RUNS = 20
DURATION_S = 70.0
CAMERA_HZ = 10.0
BINS = 8
SIGHT = Sight(count=50, noise_px=0.5)
SETTINGS = configure({**EXACT, "estimator": "keyframe", "smoothing.keyframes": 7, "smoothing.max_solve_s": 60})
METHODS = ("tightly coupled", "loosely coupled", "vision only")
COLUMNS = ("translation error (m)", "heading error (°)", "tilt error (°)")
# With noise densities this many times too large, the IMU's terms weigh nothing.
DEAF = 1000.0


def trial(seed: int, duration_s: float) -> Array:
    """One walk's errors, (METHODS, distances, starts, COLUMNS)."""
    rig = make_rig()
    simulation = Simulation(rig, Scenario("corridors", duration_s, seed, CAMERA_HZ))
    start = known_start(simulation, SETTINGS, np.random.default_rng([seed, 5]))
    imu = simulation.imu
    frames = [features for features, _ in simulate_features(simulation, rig, SIGHT)]
    truth = [view.T_world_imu for view in simulation.views()]

    def estimates_with(noise: ImuNoise) -> list[Estimate]:
        estimator = KeyframeWindow(replace(rig, imu_noise=noise), SETTINGS, frames[0].stamp_ns, imu, start)
        return [estimate for features in frames if (estimate := estimator.step(features, imu))]

    densities = {name: DEAF * value for name, value in vars(rig.imu_noise).items() if "density" in name}
    tight = estimates_with(rig.imu_noise)
    alone = estimates_with(replace(rig.imu_noise, **densities))
    loose = list(_fused(alone, InertialFilter(start.navigation, ProcessNoise.of(rig.imu_noise, SETTINGS.imu)), imu))
    paths = ([each.navigation.T_world_imu for each in tight], loose, [each.navigation.T_world_imu for each in alone])
    return np.array([_errors(path, truth) for path in paths])


def _fused(vision: list[Estimate], ekf: InertialFilter, imu: ImuSamples) -> Iterator[Pose]:
    """Half of the uncertainty that vision gives for its travel is taken for drift, and half for jitter."""
    yield ekf.state.T_world_imu
    for before, now in pairwise(vision):
        half = turn_covariance(now.calibration.T_imu_rectified.R, now.travel.covariance) / 2
        share = (now.frame_ns - before.frame_ns) / (now.frame_ns - now.travel.since_ns)
        ekf.predict(imu, now.navigation.stamp_ns)
        motion = before.navigation.T_world_imu.inverse() @ now.navigation.T_world_imu
        ekf.follow(PoseIncrement(motion, drift=share * half, jitter=half), overrules=True)
        yield ekf.state.T_world_imu


def _lags(frames: int) -> Array:
    return np.arange(1, BINS + 1) * (frames // (BINS + 3))


def _errors(path: list[Pose], truth: list[Pose]) -> Array:
    """From many starts, at each of which the estimate is laid onto the truth. The first tenth is left to settle."""
    R = np.array([pose.R for pose in path])
    t = np.array([pose.t for pose in path])
    R_true = np.array([pose.R for pose in truth])
    t_true = np.array([pose.t for pose in truth])
    starts = np.arange(len(t) // 10, len(t) - _lags(len(t))[-1])
    ends = starts + _lags(len(t))[:, None]
    onto = R_true[starts] @ transposed(R[starts])
    shift = t_true[ends] - t_true[starts] - apply(onto, t[ends] - t[starts])
    turn = np.degrees(rotations.log(R_true[ends] @ transposed(onto @ R[ends])))
    return np.stack([np.linalg.norm(shift, axis=2), abs(turn[..., 2]), np.linalg.norm(turn[..., :2], axis=2)], axis=2)


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    found = np.array(workers([(trial, seed, duration_s) for seed in range(runs)]))
    return {
        "distances_m": _lags(round(duration_s * CAMERA_HZ)) * WALKING_SPEED / CAMERA_HZ,
        "columns": COLUMNS,
        "errors": {
            method: {"mean": interval(each.mean(axis=2)), "percentiles": np.percentile(each, (5, 95), axis=(0, 2))}
            for method, each in zip(METHODS, found.swapaxes(0, 1), strict=True)
        },
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    distances = results["distances_m"]
    errors = results["errors"]
    yield pages.note(
        "A walk through corridors. The keyframe estimator runs with the IMU, and with the IMU's terms at a millionth "
        "of their weight; an inertial EKF then takes the second one's poses. Bands run from the 5th to the 95th "
        "percentile."
    )
    rows = ((method, *(shown(ours["mean"], (-1, k)) for k in range(3))) for method, ours in errors.items())
    yield pages.table(f"Mean after {distances[-1]:.0f} m, with 95% intervals", ("Method", *COLUMNS), rows)
    figure = pages.grid(1, 3, list(COLUMNS), "distance travelled (m)")
    for k, (method, ours) in enumerate(errors.items()):
        for column in range(3):
            low, high = ours["percentiles"][..., column]
            pages.add_line(figure, column + 1, distances, ours["mean"]["value"][:, column], method, k, band=(low, high))
    yield pages.plot("Error against distance", figure)
