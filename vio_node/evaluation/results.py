"""Collects a run's estimates and writes its output folder."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vio_node import __version__
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.outcome import OutcomeChecks
from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate, Landmarks, Restart, Status
from vio_node.estimators.refined_rig import refined_rig
from vio_node.evaluation import report
from vio_node.evaluation.errors import Comparison
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.sensor_results import SensorResults
from vio_node.evaluation.troubles import Troubles
from vio_node.geometry import rotations
from vio_node.geometry.arrays import traces
from vio_node.geometry.intrinsics import BASELINE, CENTRE, DISPARITY_OFFSET, FOCAL, RADIAL, READOUT
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.geometry.table import Table
from vio_node.inertial.navigation import ACCEL_SCALE, BIAS, GYRO_SCALE
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.calibration import kalibr
from vio_node.io.files import write_text
from vio_node.io.text.trajectories import Trajectory, write_tum
from vio_node.mapping.path import RelativePoses
from vio_node.sensors import SENSORS_BY_NAME
from vio_node.settings import Settings, entries

# Covers summary.json and the trajectory files beside it, whose formats have no room for a version.
FORMAT_VERSION = 1
MAX_CLOUD_POINTS = 40_000
MAX_CLOUD_SIGMA_M = 0.1
LARGE_OFFSET_S = 0.02
UNMAPPED_END_NS = 2 * SECOND_NS
_POSE_ROW = np.dtype(
    [
        ("stamp_ns", "i8"),
        ("t", "f8", 3),
        ("R", "f8", (3, 3)),
        ("covariance", "f8", (6, 6)),
        ("bias", "f8", 6),
        ("status", "i1"),
        ("counts", "i8", 3),  # features, inliers, outliers
        ("cpu_ms", "f8", 2),  # tracker, estimator
    ]
)


class Results:
    """`frames` counts the stereo pairs fed in; those that gave no pose are dropped frames."""

    def __init__(self, name: str, rig: ImuRig, settings: Settings) -> None:
        self.name = name
        self.frames = 0
        self.notes: list[str] = []
        self.findings: list[Finding] = []
        self.extra: dict[str, Any] = {}  # further keys of the summary
        self.last: Estimate | None = None
        self.mapped: Mapped | None = None
        self.troubles = Troubles()
        self._rig = rig
        self._settings = settings
        self._poses = Table(np.zeros(0, _POSE_ROW))
        self._restarts: list[Restart] = []
        self._fallbacks: Counter[str] = Counter()
        self._cloud: dict[int, list[float]] = {}
        self._relative_poses = RelativePoses()
        self._checks = OutcomeChecks(rig, settings)
        self._sensors: dict[str, SensorResults] = {}

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate. Only those of an image, at a later time than the last, give a pose."""
        self._restarts += estimate.restarts
        self._add_reports(estimate)
        self._checks.add(estimate)
        self.troubles.add(estimate)
        state = estimate.navigation
        if not estimate.from_image or (self.last is not None and state.stamp_ns <= self.last.navigation.stamp_ns):
            return
        self._poses.append(
            stamp_ns=state.stamp_ns,
            t=state.T_world_imu.t,
            R=state.T_world_imu.R,
            covariance=state.pose_covariance,
            bias=state.bias,
            status=estimate.status,
            counts=(estimate.features, estimate.inliers, estimate.outliers),
            cpu_ms=(estimate.tracker_ms, estimate.estimator_ms),
        )
        if estimate.detail and estimate.status != Status.LOST:
            self._fallbacks[estimate.detail] += 1
        self.last = estimate
        self._remember(estimate.landmarks)
        for camera in estimate.other_cameras:
            self._remember(camera.landmarks)
        if self._settings.map.wanted():
            self._relative_poses.add(estimate)

    def trajectory(self) -> Trajectory:
        """The poses so far, with their covariances."""
        poses = self._poses
        return Trajectory(poses["stamp_ns"], poses["t"], poses["R"], poses["covariance"])

    def write(self, folder: Path, truth: Trajectory | None) -> dict[str, Any]:
        """Write every output file and return the summary."""
        trajectory = self.trajectory()
        self.findings = distinct([*self.findings, *self._checks.findings(self.frames, len(self._poses))])
        write_tum(trajectory, folder / "trajectory.txt", folder / "covariance.txt")
        # Without cameras the frames are the poses, and a further camera may fill in for the first.
        self.frames = max(self.frames, len(self._poses))
        summary = self._summary() | {name: each.write(folder, self.notes) for name, each in self._sensors.items()}
        comparison = self._compare(trajectory, truth)
        if comparison is not None:
            summary["errors"] = comparison.figures()
        if self.last is not None:
            summary["calibration"] = _calibration_summary(self._rig, self.last)
            if isinstance(self._rig, Rig):
                write_text(folder / "calibration.yaml", kalibr.dumps(refined_rig(self._rig, self.last)))
        path = None
        if self.mapped is not None:
            path = self._write_path(folder, trajectory, self.mapped)
            summary["map"] = self.mapped.summary(path, truth)
        summary["settings"] = {entry.key: entry.value for entry in entries(self._settings)}
        self._write_report(folder, summary, comparison, path)
        write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        return summary

    def _add_reports(self, estimate: Estimate) -> None:
        for name, sensor_report in estimate.reports.items():
            sensor = SENSORS_BY_NAME[name]
            if sensor.results:
                if name not in self._sensors:
                    self._sensors[name] = sensor.load(sensor.results)()
                self._sensors[name].add(estimate, sensor_report)

    def _summary(self) -> dict[str, Any]:
        tracker_ms, estimator_ms = self._poses["cpu_ms"].sum(axis=0) / max(len(self._poses), 1)
        if self._restarts:
            times = len(self._restarts)
            self.notes.append(f"The filter diverged and started again {times} times. It first {self._restarts[0]}.")
        self._note_large_offset()
        self.notes += [f"{count} frames fell back on the IMU: {cause}." for cause, count in self._fallbacks.items()]
        return {
            "format_version": FORMAT_VERSION,
            "vio_node_version": __version__,
            "recording": self.name,
            "frames": self.frames,
            "dropped_frames": self.frames - len(self._poses),
            "cpu_ms_per_frame": tracker_ms + estimator_ms,
            "tracker_ms_per_frame": tracker_ms,
            "estimator_ms_per_frame": estimator_ms,
            **self.extra,
            "sensors": self._checks.health.summary(),
            "restarts": [{"time_s": each.frame_ns / SECOND_NS, "cause": each.cause} for each in self._restarts],
            "findings": [asdict(finding) for finding in self.findings],
            "notes": self.notes,
        }

    def _note_large_offset(self) -> None:
        found_s = self._rig.time_offset_s if self.last is None else self.last.calibration.time_offset_s
        # Under a wrong geometry the estimate means nothing.
        misled = any(finding.fault and not finding.code.startswith(("time-", "imu-gaps")) for finding in self.findings)
        if abs(found_s - self._rig.time_offset_s) > LARGE_OFFSET_S and not misled:
            self.notes.append(
                f"The camera-IMU time offset is {1e3 * found_s:.0f} ms, where the calibration has "
                f"{1e3 * self._rig.time_offset_s:.0f} ms. Set timeshift_cam_imu to {found_s:.3f}."
            )

    def _compare(self, trajectory: Trajectory, truth: Trajectory | None) -> Comparison | None:
        if truth is None or not len(trajectory):
            return None
        try:
            return Comparison.of(trajectory, truth)
        except InputError as error:
            self.notes.append(f"No errors are given: {error}")
            return None

    def _write_path(self, folder: Path, odometry: Trajectory, mapped: Mapped) -> Trajectory:
        path = self._relative_poses.in_map(odometry, mapped.keyframes, from_start=not self._settings.map.load)
        write_tum(path, folder / "trajectory_map.txt")
        if not len(path):
            self.notes.append(
                f"The robot never found itself in {self._settings.map.load}: trajectory_map.txt is empty."
            )
        elif len(mapped.keyframes) and odometry.stamps_ns[-1] - mapped.keyframes.stamps_ns.max() > UNMAPPED_END_NS:
            self.notes.append("The end of trajectory_map.txt is odometry alone: nothing joins it to the map.")
        return path

    def _write_report(
        self, folder: Path, summary: dict[str, Any], comparison: Comparison | None, path: Trajectory | None
    ) -> None:
        series = report.Series(
            trajectory=self.trajectory(),
            biases=self._poses["bias"],
            statuses=self._poses["status"],
            troubles=self.troubles,
            counts=self._poses["counts"],
            cpu_ms=self._poses["cpu_ms"],
            cloud=np.array(list(self._cloud.values())).reshape(-1, 3),
        )
        try:
            plots = self.mapped.plots(path, self._settings.map) if self.mapped and path is not None else {}
            for each in self._sensors.values():
                plots |= each.plots()
            write_text(folder / "report.html", report.render(summary, series, comparison, plots))
        except InputError as error:
            self.notes.append(f"No report was written: {error}")

    def _remember(self, landmarks: Landmarks) -> None:
        sharp = traces(landmarks.covariances) < MAX_CLOUD_SIGMA_M**2
        self._cloud.update(zip(landmarks.ids[sharp].tolist(), landmarks.positions[sharp].tolist(), strict=True))
        if len(self._cloud) > MAX_CLOUD_POINTS:
            self._cloud = dict(list(self._cloud.items())[::2])


def _calibration_summary(given: ImuRig, last: Estimate) -> dict[str, Any]:
    online = last.calibration
    state = last.navigation
    sigma = np.sqrt(state.covariance.diagonal())
    T_imu_given = given.T_imu_rectified if isinstance(given, Rig) else Pose.identity()
    camera_change_deg = np.degrees(rotations.log(online.T_imu_rectified.R @ T_imu_given.R.T))
    stereo_change_deg = np.degrees(rotations.log(online.R_stereo))
    parts: dict[str, tuple[Any, Any]] = {
        "time_offset_s": (online.time_offset_s, online.time_offset_sigma_s),
        "camera_rotation_change_deg": (camera_change_deg, np.degrees(online.rotation_sigma_rad)),
        "camera_translation_m": (online.T_imu_rectified.t, online.translation_sigma_m),
        "stereo_rotation_change_deg": (stereo_change_deg, np.degrees(online.stereo_rotation_sigma_rad)),
        "gyro_scale": (state.scale[:3], sigma[GYRO_SCALE]),
        "accel_scale": (state.scale[3:], sigma[ACCEL_SCALE]),
        "gyro_bias": (state.bias[:3], sigma[BIAS][:3]),
        "accel_bias": (state.bias[3:], sigma[BIAS][3:]),
    }
    if isinstance(given, Rig):
        focal_px = given.left.fx
        for name, part, unit in (
            ("focal_length_change", FOCAL, 1.0),
            ("principal_point_change_px", CENTRE, focal_px),
            ("distortion_change", RADIAL, 1.0),
            ("disparity_offset_px", DISPARITY_OFFSET, focal_px),
            ("baseline_change", BASELINE, 1.0),
            ("readout_s", READOUT, 1.0),
        ):
            parts[name] = online.intrinsics[part] * unit, online.intrinsics_sigma[part] * unit
        parts["imu_misalignment"] = online.misalignment, online.misalignment_sigma
    return {
        name: {"estimate": np.asarray(value).tolist(), "sigma": np.asarray(spread).tolist()}
        for name, (value, spread) in parts.items()
    }
