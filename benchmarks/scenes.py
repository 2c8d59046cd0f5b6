"""Accuracy, consistency and CPU on the rendered scenes and the real recordings."""

from __future__ import annotations

from dataclasses import replace
from statistics import geometric_mean, mean

import numpy as np
import yaml

from benchmarks.tools import Bench, header, row
from vio_node.evaluation.errors import Comparison
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum

SCENES = ("room", "hall", "agile", "fisheye")


def accuracy(bench: Bench) -> None:
    """Print ATE, NEES and CPU on each recording, beside OpenVINS's."""
    header("Recording", "ATE, m", "OpenVINS", "Coverage", "NEES", "OpenVINS", "CPU, yardsticks", "OpenVINS")
    runs = {}
    for name in ("euroc_mh01", *SCENES, "blackout"):
        ours, theirs = runs[name] = bench.run(name, timed=True), bench.openvins(name)
        cells = "{0[ate_m]:.4f} {1[ate_m]} {0[coverage]:.2f} {0[position_nees]:.1f} {1[position_nees]:g}"
        row(f"`{name}`", *cells.format(ours, theirs).split(), f"{ours['yardsticks']:.2f}", theirs["yardsticks"])
    ate, cpu = (
        geometric_mean(runs[name][0][key] / runs[name][1][key] for name in SCENES) for key in ("ate_m", "yardsticks")
    )
    nees = mean(runs[name][0]["position_nees"] for name in SCENES)
    print(f"\nOver the four lit scenes: {ate:.2f} of OpenVINS's ATE, {cpu:.2f} of its CPU, mean NEES {nees:.1f}.")
    positions = read_tum(bench.run("euroc_v101_rest")["out"] / "trajectory.txt").positions
    moved_mm = 1e3 * np.linalg.norm(positions - positions[0], axis=1).max()
    print(f"On `euroc_v101_rest` the position stays within {moved_mm:.1f} mm.")


def presets(bench: Bench) -> None:
    """Print what the presets and the compiled kernel do to accuracy and CPU."""
    header("Settings", "ATE on `room`, m", "ATE on `euroc_mh01`, m", "CPU on `room`, yardsticks")
    for change in ("preset=default", "preset=fast", "filter.max_landmarks=90", "tracker.compiled=false"):
        room = bench.run("room", "--set", change, timed=True)
        real = bench.run("euroc_mh01", "--set", change)
        row(f"`{change}`", f"{room['ate_m']:.4f}", f"{real['ate_m']:.4f}", f"{room['yardsticks']:.2f}")


def wrong_calibration(bench: Bench) -> None:
    """Print how well `room` recovers from a wrong mounting or time offset."""
    true = load_rig([bench.recording("room")])
    axis = np.array([1.0, -1.0, 1.0]) / 3**0.5
    turn = rotations.exp(np.radians(6) * axis)
    wrong = Pose(turn, true.T_imu_left.t + 0.03 * axis - turn @ true.T_imu_left.t)
    starts = {
        "true": true,
        "6° and 3 cm off": replace(true, T_imu_left=wrong @ true.T_imu_left, T_imu_right=wrong @ true.T_imu_right),
        "30 ms early": replace(true, time_offset_s=-0.03),
        "30 ms late": replace(true, time_offset_s=0.03),
    }
    header("Start", "ATE, m", "Rotation error, °", "Translation error, mm", "Offset error, ms")
    for label, rig in starts.items():
        (bench.cache / "start.yaml").write_text(kalibr.dumps(rig))
        ours = bench.run("room", "--calibration", bench.cache / "start.yaml")
        found = load_rig([ours["out"] / "calibration.yaml"])
        left = true.T_imu_left.inverse() @ found.T_imu_left
        errors = rotations.angle_deg(left.R), 1e3 * np.linalg.norm(left.t), 1e3 * found.time_offset_s
        row(label, f"{ours['ate_m']:.4f}", *(f"{error:.2f}" for error in errors))


def blackout(bench: Bench) -> None:
    """Print the error at the end of each dark spell, and how tracking resumes."""
    scene = yaml.safe_load((bench.shared / "bench/scenes/blackout.yaml").read_text())
    ours = bench.run("blackout")
    estimate = read_tum(ours["out"] / "trajectory.txt", ours["out"] / "covariance.txt")
    comparison = Comparison.of(estimate, open_ground_truth(bench.recording("blackout")))
    times = (comparison.estimate.stamps_ns - comparison.estimate.stamps_ns[0]) * 1e-9 + scene.get("start", 0.1)
    errors = comparison.errors()[:, :3]
    covariances = comparison.estimate.covariances
    assert covariances is not None
    relative = 1e3 * np.linalg.norm(comparison.relative_errors()[:, :3], axis=1)
    header(
        "Dark spell",
        "Error at its end, m",
        "Worst axis, σ",
        "Error per second 2 to 5 s later, mm",
        "In the 10 s before, mm",
    )
    for start, end in scene["look"]["dark"]:
        last = times.searchsorted(end - 0.05) - 1
        after = times.searchsorted([end + 2, end + 5])
        before = times.searchsorted([start - 11, start - 1])
        sigmas = abs(errors[last]) / np.sqrt(covariances[last].diagonal()[:3])
        figures = (
            np.linalg.norm(errors[last]),
            sigmas.max(),
            relative[slice(*after)].mean(),
            relative[slice(*before)].mean(),
        )
        row(f"{end - start} s", *(f"{figure:.2f}" for figure in figures))
    lag_ms = -1e3 * ours["calibration"]["time_offset_s"]["estimate"]
    print(
        f"\n{ours['dropped_frames']} frames lack a pose. "
        f"The {1e3 * scene['camera_stamp_lag']:g} ms lag is found as {lag_ms:.1f} ms."
    )
