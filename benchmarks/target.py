"""Calibration from a target: on a real AprilGrid run, and in a simulated trial that the tests repeat."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.calibration.alignment import CAMERAS, OFFSET
from vio_node.calibration.camera_imu import Given, calibrate
from vio_node.calibration.corners import read_corners, table_of
from vio_node.calibration.detection import detect
from vio_node.calibration.poses import rms_px, shots_of
from vio_node.calibration.targets import aprilgrid
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.io.calibration.loading import load_rig
from vio_node.io.datasets.folders import read_imu
from vio_node.io.images import read_image
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.simulation.target import simulate_corners

TARGET = aprilgrid(6, 6, 0.088, 0.3)


def published(folder: Path) -> Rig:
    """The calibration that EuRoC's authors published."""
    return load_rig([folder / f"{name}_sensor.yaml" for name in ("cam0", "cam1", "imu0")])


def off(pose: Pose, degrees: float, rng: np.random.Generator) -> Pose:
    """By that angle and 10 cm, in random directions."""
    shift, axis = (each / np.linalg.norm(each) for each in rng.standard_normal((2, 3)))
    return pose.plus(np.r_[0.1 * shift, np.radians(degrees) * axis])


def errors_of(found: Pose, true: Pose) -> Array:
    """The true pose minus the one found (6,): position, then rotation."""
    return np.r_[true.t - found.t, rotations.log(true.R @ found.R.T)]


def real(bench: Bench) -> None:
    """Print how far `vio calibrate` lands from the published calibration on EuRoC's real run."""
    folder = bench.shared / "data/euroc_aprilgrid"
    rng = np.random.default_rng(0)
    true = published(folder)
    began = time.process_time()
    corners = read_corners(folder / "corners.csv.gz", TARGET)
    imu = read_imu(folder)
    reading_s = time.process_time() - began
    lenses = Given({0: true.left, 1: true.right}, noise=true.imu_noise)
    starts = [("40° and 10 cm off", replace(lenses, T_imu_left=off(true.T_imu_left, 40, rng))) for _ in range(2)]
    starts += [("no guess", lenses), ("no guess, no lenses", Given(sizes=dict.fromkeys((0, 1), (752, 480))))]
    header("Start", "Rotation, °", "Translation, mm", "Time offset, ms", "CPU, s")
    for label, given in starts:
        began = time.process_time()
        rig = calibrate(TARGET, corners, imu, given).rig
        errors = [errors_of(ours[1], theirs[1]) for ours, theirs in zip(rig.lenses(), true.lenses(), strict=True)]
        metres, radians = np.linalg.norm(np.reshape(errors, (2, 2, 3)), axis=2).max(axis=0)
        spent_s = time.process_time() - began + reading_s
        row(
            label,
            f"{np.degrees(radians):.2f}",
            f"{1e3 * metres:.1f}",
            f"{1e3 * rig.time_offset_s:.2f}",
            f"{spent_s:.0f}",
        )
    share, rms = detection(folder)
    print(f"\nIn its twelve images, {share:.1%} of the tags in full view are found, and fit to {rms:.2f} px RMS.")


def detection(folder: Path) -> tuple[float, float]:
    """The share of the tags found in the real images, and their corners' RMS error in pixels."""
    rig = published(folder)
    shots = []
    found = 0
    visible = 0
    for file in sorted((folder / "images").glob("*.jpg")):
        camera = rig.lenses()[int(file.stem[-1])][0]
        indices, pixels = detect(TARGET, read_image(file))
        shots += shots_of([table_of(0, 0, pixels, TARGET.points[indices])], camera)
        expected = camera.project(shots[-1].T_board_camera.inverse().apply(np.pad(TARGET.points, [(0, 0), (0, 1)])))
        visible += (
            ((expected >= 0) & (expected <= (camera.width - 1, camera.height - 1))).reshape(-1, 8).all(axis=1).sum()
        )
        found += len(indices) // 4
    return found / visible, rms_px(shots)


def trial(seed: int, duration_s: float = 20.0) -> Array:
    """The errors of the left camera and the time offset, then their NEES. NaN if it was refused."""
    rng = np.random.default_rng([seed, 8])
    rig = make_rig()
    rig = replace(rig, time_offset_s=rng.normal(0, 0.02), imu_scale=rng.normal(1, 0.005, 6))
    simulation = Simulation(rig, Scenario("waving", duration_s, seed, camera_hz=10.0))
    given = Given({0: rig.left, 1: rig.right}, T_imu_left=off(rig.T_imu_left, 40 * rng.random() ** (1 / 3), rng))
    try:
        found = calibrate(TARGET, simulate_corners(simulation, TARGET), simulation.imu, given)
    except InputError:
        return np.full(10, np.nan)
    errors = np.r_[rig.time_offset_s - found.rig.time_offset_s, errors_of(found.rig.T_imu_left, rig.T_imu_left)]
    P = found.run.covariance[OFFSET : CAMERAS + 6, OFFSET : CAMERAS + 6]
    return np.r_[errors, [mahalanobis(errors[k], P[k, k]) for k in (slice(0, 1), slice(1, 4), slice(4, 7))]]
