"""Tightly coupled, loosely coupled and vision-only estimation from the same features (Leutenegger et al.)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from vio_node.estimators.cloning.inertial import InertialFilter, PoseIncrement
from vio_node.estimators.interface import Estimate
from vio_node.estimators.smoothing.keyframe import KeyframeWindow
from vio_node.estimators.smoothing.vision_only import VisionWindow
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose, turn_covariance
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.motion import WALKING_SPEED
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.studies.trials import Workers, interval, shown

RUNS = 12
DURATION_S = 70.0
CAMERA_HZ = 10.0
BINS = 8
SIGHT = Sight(count=50, noise_px=0.5)
SETTINGS = configure({**EXACT, "estimator": "keyframe", "smoothing.keyframes": 7, "smoothing.max_solve_s": 60})
METHODS = ("tightly coupled", "loosely coupled", "vision only")
COLUMNS = ("translation error (m)", "heading error (°)", "tilt error (°)")


def trial(motion: str, seed: int, duration_s: float) -> tuple[Array, Array]:
    """One run's errors, (METHODS, distances, starts, COLUMNS), and the frames (METHODS,) whose solve failed."""
    rig = make_rig()
    simulation = Simulation(rig, Scenario(motion, duration_s, seed, CAMERA_HZ))
    start = known_start(simulation, SETTINGS, np.random.default_rng([seed, 5]))
    imu = simulation.imu
    frames = [features for features, _ in simulate_features(simulation, rig, SIGHT)]
    truth = [view.T_world_imu for view in simulation.views()]
    window = KeyframeWindow(rig, SETTINGS, frames[0].stamp_ns, imu, start)
    tight = [estimate for features in frames if (estimate := window.step(features, imu))]
    vision = VisionWindow(rig, SETTINGS, frames[0].stamp_ns, start)
    alone = [estimate for features in frames if (estimate := vision.see(features))]
    loose = list(_fused(alone, InertialFilter(start.navigation, ProcessNoise.of(rig.imu_noise, SETTINGS.imu)), imu))
    paths = ([each.navigation.T_world_imu for each in tight], loose, [each.navigation.T_world_imu for each in alone])
    unsolved = [sum(1 for estimate in estimates if estimate.detail) for estimates in (tight, alone, alone)]
    return np.array([_errors(path, truth) for path in paths]), np.array(unsolved)


def _fused(vision: list[Estimate], ekf: InertialFilter, imu: ImuSamples) -> Iterator[Pose]:
    """Half of the uncertainty that vision gives for a step is taken for drift, and half for jitter."""
    yield ekf.state.T_world_imu
    for before, now in pairwise(vision):
        half = turn_covariance(now.calibration.T_imu_rectified.R, now.relative_pose.covariance) / 2
        ekf.predict(imu, now.navigation.stamp_ns)
        motion = before.navigation.T_world_imu.inverse() @ now.navigation.T_world_imu
        ekf.follow(PoseIncrement(motion, drift=half, jitter=half), overrules=True)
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
    return compare_on("corridors", WALKING_SPEED, runs, workers, duration_s)


def compare_on(motion: str, speed: float, runs: int, workers: Workers, duration_s: float) -> dict[str, Any]:
    """The same for any motion, whose speed in m/s is given."""
    errors, unsolved = zip(*workers([(trial, motion, seed, duration_s) for seed in range(runs)]), strict=True)
    return {
        "motion": motion,
        "length_m": speed * duration_s,
        "distances_m": _lags(round(duration_s * CAMERA_HZ)) * speed / CAMERA_HZ,
        "columns": COLUMNS,
        "errors": {
            method: {"mean": interval(each.mean(axis=2)), "percentiles": np.percentile(each, (5, 95), axis=(0, 2))}
            for method, each in zip(METHODS, np.swapaxes(errors, 0, 1), strict=True)
        },
        "unsolved_frames": dict(zip(METHODS, np.sum(unsolved, axis=0), strict=True)),
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    distances = results["distances_m"]
    errors = results["errors"]
    yield pages.note(
        f"{results['length_m']:.0f} m through {results['motion']}. The keyframe window runs with the IMU and without; "
        "an inertial EKF then takes the second one's poses. Bands run from the 5th to the 95th percentile."
    )
    rows = (
        (method, *(shown(ours["mean"], (-1, k)) for k in range(3)), results["unsolved_frames"][method])
        for method, ours in errors.items()
    )
    heading = ("Method", *COLUMNS, "Frames whose solve failed")
    yield pages.table(f"Mean after {distances[-1]:.0f} m, with 95% intervals", heading, rows)
    figure = pages.grid(1, 3, list(COLUMNS), "distance travelled (m)")
    for k, (method, ours) in enumerate(errors.items()):
        for column in range(3):
            low, high = ours["percentiles"][..., column]
            pages.add_line(figure, column + 1, distances, ours["mean"]["value"][:, column], method, k, band=(low, high))
    yield pages.plot("Error against distance", figure)
