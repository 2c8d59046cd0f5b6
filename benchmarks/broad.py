"""The orientation filter on the BROAD trials."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from benchmarks.tools import VIO, Bench, header, output_of, row
from vio_node.inertial.samples import ImuSamples
from vio_node.io.text.tables import format_rows
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.studies.romanovas import vector_filter

VQF_DEG = {"11": 0.90, "28": 4.04, "30": 2.57}  # version 2.1.2, causal


def write_trial(trial: dict[str, np.ndarray], folder: Path) -> None:
    """Write a trial's IMU and magnetometer as a recording folder."""
    stamps = [str(round(1e9 * (1 + k / trial["sampling_rate"]))) for k in range(len(trial["imu_gyr"]))]
    for name, values in (("imu0", np.hstack([trial["imu_gyr"], trial["imu_acc"]])), ("mag0", 1e-6 * trial["imu_mag"])):
        (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / name / "data.csv").write_text(format_rows(stamps, values, ","))


def errors_deg(trial: dict[str, np.ndarray], quaternions: np.ndarray) -> np.ndarray:
    """RMS over the movement: total, heading and tilt."""
    used = trial["movement"].astype(bool) & np.isfinite(trial["opt_quat"]).all(axis=1)
    turns = (
        Rotation.from_quat(quaternions[used]) * Rotation.from_quat(trial["opt_quat"][used][:, [1, 2, 3, 0]]).inv()
    ).as_rotvec()
    x, y, z = np.degrees(np.sqrt((turns**2).mean(axis=0)))
    return np.array([np.linalg.norm([x, y, z]), z, np.hypot(x, y)])


def broad(bench: Bench) -> None:
    """Print `vio attitude`'s errors on each trial, beside VQF's and those of the filter of Romanovas et al."""
    header("Trial", "RMS error, °", "Heading", "Tilt", "VQF", "Romanovas et al.", "With their gate")
    for file in sorted((bench.shared / "data/broad").glob("*.mat")):
        trial = loadmat(file, simplify_cells=True)
        folder = bench.cache / "results" / file.stem
        write_trial(trial, folder)
        output_of(*VIO, "attitude", folder, "--out", folder)
        errors = errors_deg(trial, np.loadtxt(folder / "attitude.txt")[:, 1:])
        figures = (
            *errors,
            VQF_DEG.get(file.stem[:2], np.nan),
            *(_baseline_deg(trial, each) for each in ("always", "gate")),
        )
        row(file.stem.replace("_", " "), *(f"{figure:.2f}" for figure in figures))


def _baseline_deg(trial: dict[str, np.ndarray], field: str) -> float:
    stamps_ns = np.round(1e9 * (1 + np.arange(len(trial["imu_gyr"])) / trial["sampling_rate"])).astype(np.int64)
    readings = np.hstack([trial["imu_gyr"], trial["imu_acc"]])
    imu = ImuSamples(stamps_ns, readings)
    fields = MagneticSamples(stamps_ns, 1e-6 * trial["imu_mag"])
    return errors_deg(trial, Rotation.from_matrix(vector_filter.attitudes(imu, fields, field)).as_quat())[0]
