"""Collects a run's estimates and writes its output folder."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from vio_node import __version__
from vio_node.diagnosis.finding import Finding
from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate, Landmarks
from vio_node.evaluation import report
from vio_node.evaluation.errors import Comparison
from vio_node.evaluation.map_results import Mapped
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.navigation import BIAS, SCALE
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.calibration import kalibr
from vio_node.io.files import write_text
from vio_node.io.trajectories import Trajectory, write_tum
from vio_node.mapping.path import Travels
from vio_node.settings import Settings, entries

# Covers summary.json and the trajectory files beside it, whose formats have no room for a version.
FORMAT_VERSION = 1
MAX_CLOUD_POINTS = 40_000
UNMAPPED_END_NS = 2 * SECOND_NS


class Results:
    """`frames` counts the stereo pairs fed in; those that gave no pose are dropped frames."""

    def __init__(self, name: str, rig: Rig, settings: Settings) -> None:
        self.name, self.frames = name, 0
        self.notes: list[str] = []
        self.findings: list[Finding] = []
        self._restarts = 0
        self._details: Counter[str] = Counter()
        self.extra: dict[str, Any] = {}
        self.last: Estimate | None = None
        self._rig, self._settings = rig, settings
        self._stamps: list[int] = []
        self._rows: list[Array] = []
        self._cloud: dict[int, list[float]] = {}
        self._travels = Travels()
        self.mapped: Mapped | None = None

    def add(self, estimate: Estimate) -> None:
        state = estimate.navigation
        if not estimate.from_image or (self._stamps and state.stamp_ns <= self._stamps[-1]):
            return
        counts = estimate.features, estimate.inliers, estimate.outliers, estimate.tracker_ms, estimate.estimator_ms
        pose = state.T_world_imu.t, state.T_world_imu.R.ravel(), state.covariance[:6, :6].ravel()
        self._rows.append(np.concatenate([*pose, state.bias, counts]))
        self._stamps.append(state.stamp_ns)
        self._restarts += estimate.is_restart(self.last)
        self._details[estimate.detail] += 1
        self.last = estimate
        self._remember(estimate.landmarks)
        if self._settings.map.wanted():
            self._travels.add(estimate)

    def trajectory(self) -> Trajectory:
        rows = self._table()
        attitudes, covariances = rows[:, 3:12].reshape(-1, 3, 3), rows[:, 12:48].reshape(-1, 6, 6)
        return Trajectory(np.array(self._stamps, np.int64), rows[:, :3], attitudes, covariances)

    def write(self, folder: Path, truth: Trajectory | None) -> dict[str, Any]:
        """Write every output file and return the summary."""
        trajectory, rows = self.trajectory(), self._table()
        write_tum(trajectory, folder / "trajectory.txt", folder / "covariance.txt")
        tracker_ms, estimator_ms = rows[:, 57:].sum(axis=0) / max(len(rows), 1)
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "vio_node_version": __version__,
            "recording": self.name,
            "frames": self.frames,
            "dropped_frames": self.frames - len(trajectory),
            "cpu_ms_per_frame": tracker_ms + estimator_ms,
            "tracker_ms_per_frame": tracker_ms,
            "estimator_ms_per_frame": estimator_ms,
            **self.extra,
            "findings": [asdict(finding) for finding in self.findings],
            "notes": self.notes,
        }
        if self._restarts:
            self.notes.append(f"The filter diverged and started again {self._restarts} times.")
        self.notes += [f"{n} frames fell back on the IMU: {cause}." for cause, n in self._details.items() if cause]
        comparison = None
        if truth is not None and len(trajectory):
            try:
                comparison = Comparison.of(trajectory, truth)
                summary["errors"] = comparison.figures()
            except InputError as error:
                self.notes.append(f"No errors are given: {error}")
        if self.last is not None:
            rig = refined_rig(self._rig, self.last)
            if not self._settings.topics.odometry:
                write_text(folder / "calibration.yaml", kalibr.dumps(rig))
            summary["calibration"] = _calibration_summary(self._rig, rig, self.last)
        path = None if self.mapped is None else self._write_path(folder, trajectory, self.mapped)
        if self.mapped and path is not None:
            summary["map"] = self.mapped.summary(path, truth)
        summary["settings"] = {entry.key: entry.value for entry in entries(self._settings)}
        try:
            cloud = np.array(list(self._cloud.values())).reshape(-1, 3)
            series = report.Series(trajectory, rows[:, 48:54], rows[:, 54:57], rows[:, 57:], cloud)
            plots = self.mapped.plots(path, self._settings.map) if self.mapped and path is not None else {}
            write_text(folder / "report.html", report.render(summary, series, comparison, plots))
        except InputError as error:
            self.notes.append(f"No report was written: {error}")
        write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        return summary

    def _write_path(self, folder: Path, odometry: Trajectory, mapped: Mapped) -> Trajectory:
        path = self._travels.in_map(odometry, mapped.keyframes, from_start=not self._settings.map.load)
        write_tum(path, folder / "trajectory_map.txt")
        if not len(path):
            self.notes.append(
                f"The robot never found itself in {self._settings.map.load}: trajectory_map.txt is empty."
            )
        elif len(mapped.keyframes) and odometry.stamps_ns[-1] - mapped.keyframes.stamps_ns.max() > UNMAPPED_END_NS:
            self.notes.append("The end of trajectory_map.txt is odometry alone: nothing joins it to the map.")
        return path

    def _table(self) -> Array:
        return np.array(self._rows).reshape(-1, 59)

    def _remember(self, landmarks: Landmarks) -> None:
        sharp = np.einsum("nii->n", landmarks.covariances) < 0.1**2
        self._cloud.update(zip(landmarks.ids[sharp].tolist(), landmarks.positions[sharp].tolist(), strict=True))
        if len(self._cloud) > MAX_CLOUD_POINTS:
            self._cloud = dict(list(self._cloud.items())[::2])


def refined_rig(rig: Rig, estimate: Estimate) -> Rig:
    online, T_rectified_imu = estimate.calibration, rig.T_imu_rectified.inverse()
    right = T_rectified_imu @ rig.T_imu_right
    refined = replace(
        rig,
        T_imu_left=online.T_imu_rectified @ T_rectified_imu @ rig.T_imu_left,
        T_imu_right=online.T_imu_rectified @ Pose(online.R_stereo @ right.R, right.t),
        time_offset_s=online.time_offset_s,
        imu_scale=estimate.navigation.scale,
    )
    return refined if rig.is_stereo else refined.left_only()


def _calibration_summary(given: Rig, refined: Rig, last: Estimate) -> dict[str, Any]:
    online, state = last.calibration, last.navigation
    sigma = np.sqrt(state.covariance.diagonal())
    change = rotations.log(refined.T_imu_left.R @ given.T_imu_left.R.T)
    parts: dict[str, tuple[Any, Any]] = {
        "time_offset_s": (online.time_offset_s, online.sigma[0]),
        "camera_rotation_change_deg": (np.degrees(change), np.degrees(online.sigma[1:4])),
        "camera_translation_m": (refined.T_imu_left.t, online.sigma[4:7]),
        "stereo_rotation_change_deg": (np.degrees(rotations.log(online.R_stereo)), np.degrees(online.sigma[7:])),
        "gyro_scale": (state.scale[:3], sigma[SCALE][:3]),
        "accel_scale": (state.scale[3:], sigma[SCALE][3:]),
        "gyro_bias": (state.bias[:3], sigma[BIAS][:3]),
        "accel_bias": (state.bias[3:], sigma[BIAS][3:]),
    }
    return {
        name: {"estimate": np.asarray(value).tolist(), "sigma": np.asarray(spread).tolist()}
        for name, (value, spread) in parts.items()
    }
