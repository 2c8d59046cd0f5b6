"""The files that a calibration leaves."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vio_node import __version__
from vio_node.calibration.alignment import BOARD, CAMERAS, OFFSET
from vio_node.calibration.allan import Allan
from vio_node.calibration.camera_imu import Calibrated
from vio_node.calibration.poses import rms_px
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.inertial.navigation import BIAS, SCALE
from vio_node.inertial.samples import GRAVITY
from vio_node.io.calibration import kalibr
from vio_node.io.files import write_text
from vio_node.settings import TopicSettings

FORMAT_VERSION = 1
COVERAGE_CELLS = (12, 8)


def write_calibration(folder: Path, name: str, found: Calibrated, topics: TopicSettings) -> dict[str, Any]:
    """Write a camera-IMU calibration's files and report, for the recording `name`. Returns the summary."""
    rig = found.rig
    chain = kalibr.camera_chain(found.rig)
    lines = []
    for side, (_, pose) in enumerate(rig.lenses()):
        chain[f"cam{side}"] |= {
            "rostopic": (topics.left, topics.right)[side],
            "cam_overlaps": [1 - side] if rig.is_stereo else [],
        }
        values = zip(("x", "y", "z", "qx", "qy", "qz", "qw"), (*pose.t, *rotations.quaternion_of(pose.R)), strict=True)
        options = " ".join(f"--{key} {value:.6f}" for key, value in values)
        lines.append(f"ros2 run tf2_ros static_transform_publisher {options} --frame-id imu --child-frame-id cam{side}")
    write_text(folder / "camchain-imucam.yaml", kalibr.text_of(chain))
    write_text(folder / "imu-scales.yaml", kalibr.text_of({"imu0": kalibr.imu_fields(rig.imu_noise, rig.imu_scale)}))
    write_text(folder / "static_transforms.txt", "\n".join(lines) + "\n")
    summary = {
        "format_version": FORMAT_VERSION,
        "vio_node_version": __version__,
        "recording": name,
        "views": len(found.shots),
        "reprojection_rms_px": rms_px(found.shots),
        "first_stage_s": found.first_stage_s,
        "estimates": {key: {"estimate": value, "sigma": sigma} for key, value, sigma in _estimates(found)},
        "static_transforms": lines,
    }
    write_text(folder / "summary.json", json.dumps(summary, indent=2, default=lambda array: array.tolist()) + "\n")
    write_text(folder / "report.html", pages.page(f"calibration from {name}", _sections(found, summary)))
    return summary


def _estimates(found: Calibrated) -> Iterator[tuple[str, Any, Any]]:
    result = found.run.result
    sigma = np.sqrt(found.run.covariance.diagonal())
    for side, (pose, spread) in enumerate(zip(result.T_imu_cameras, sigma[CAMERAS:].reshape(-1, 6), strict=True)):
        yield f"cam{side}_position_m", pose.t, spread[:3]
        yield f"cam{side}_rotation_vector_deg", np.degrees(rotations.log(pose.R)), np.degrees(spread[3:])
    yield "time_offset_s", result.time_offset_s, sigma[OFFSET]
    for sensor, part in (("gyro", slice(0, 3)), ("accel", slice(3, 6))):
        yield f"{sensor}_bias", result.state.bias[part], sigma[BIAS][part]
        yield f"{sensor}_scale", result.state.scale[part], sigma[SCALE][part]
    by_tilt = result.R_world_board.T @ rotations.skew(GRAVITY)
    yield (
        "gravity_on_board",
        GRAVITY @ result.R_world_board,
        np.sqrt((by_tilt @ found.run.covariance[BOARD, BOARD] @ by_tilt.T).diagonal()),
    )
    yield "target_size_by_imu", *found.size


def _sections(found: Calibrated, summary: dict[str, Any]) -> Iterator[str]:
    yield pages.note(
        f"{summary['views']} views, whose corners fit to {summary['reprojection_rms_px']:.2f} px RMS. The first stage "
        f"ended after {found.first_stage_s:.1f} s. Cameras are given in the IMU's frame. Each σ takes "
        "the lenses and the board as exact, so on a real rig it is a lower bound."
    )
    yield pages.table(
        "Result", ("", "Estimate", "σ"), ((key, *pair.values()) for key, pair in summary["estimates"].items())
    )
    yield from map(pages.note, summary["static_transforms"])
    yield _convergence(found)
    yield _residuals(found)
    yield _coverage(found)


def _convergence(found: Calibrated) -> str:
    history = found.run.history
    shown = history[:: len(history) // pages.MAX_PLOTTED + 1]
    figure = pages.grid(1, 3, ["time offset (ms)", "position (mm)", "rotation (°)"])
    for column, (part, unit) in enumerate((("offset_s", 1e3), ("position_m", 1e3), ("turn_rad", np.degrees(1))), 1):
        changes = unit * (shown[part] - history[part][-1])
        sigmas = unit * shown[f"sigma_{part}"]
        lines = [("offset", 3)] if part == "offset_s" else [("x", 0), ("y", 1), ("z", 2)]
        for (name, colour), change, sigma in zip(lines, changes.T, sigmas.T, strict=True):
            pages.add_line(figure, column, shown["time_s"], change, name, colour, band=(change - sigma, change + sigma))
    for column, reach in enumerate((2, 20, 1), 1):
        figure.update_yaxes(range=[-reach, reach], col=column)
    return pages.plot("Convergence: the first camera's estimate less its last one, ± σ", figure)


def _residuals(found: Calibrated) -> str:
    figure = pages.grid(1, 2, ["corners' residual (px RMS)", "χ² against the IMU's prediction (6 is ideal)"])
    for side in range(len(found.rig.lenses())):
        rows = np.flatnonzero([shot.camera == side for shot in found.shots])
        rows = rows[:: len(found.shots) // pages.MAX_PLOTTED + 1]
        times = found.run.history["time_s"][rows]
        chi2 = found.run.history["chi2"][rows]
        pages.add_line(figure, 1, times, [rms_px([found.shots[row]]) for row in rows], f"cam{side}", side, width=1)
        pages.add_line(figure, 2, times, np.maximum(chi2, 0.1), f"cam{side}", side, width=1)
    return pages.plot("Residuals", figure.update_yaxes(type="log", col=2))


def _coverage(found: Calibrated) -> str:
    counts = []
    for side, (camera, _) in enumerate(found.rig.lenses()):
        pixels = np.vstack([shot.pixels for shot in found.shots if shot.camera == side])
        counts.append(
            np.histogram2d(pixels[:, 0], pixels[:, 1], COVERAGE_CELLS, [(0, camera.width), (0, camera.height)])[0].T
        )
    figure = pages.grid(
        1, len(counts), [f"cam{side}: {(each > 0).mean():.0%} of the image" for side, each in enumerate(counts)], ""
    )
    for column, each in enumerate(counts, 1):
        figure.add_heatmap(z=np.where(each > 0, each, np.nan), colorscale="Blues", showscale=False, row=1, col=column)
    return pages.plot("Coverage: corners in each part of the image", figure.update_yaxes(autorange="reversed"))


def write_noise(folder: Path, name: str, found: Allan, topic: str) -> None:
    """Write imu.yaml and a report with the Allan deviation, for the recording `name`."""
    write_text(
        folder / "imu.yaml",
        kalibr.text_of(kalibr.imu_fields(found.noise) | {"rostopic": topic, "update_rate": round(found.rate_hz, 1)}),
    )
    figure = pages.grid(1, 2, ["gyro (rad/s)", "accelerometer (m/s²)"], "averaging time (s)")
    for axis in range(6):
        pages.add_line(figure, 1 + axis // 3, found.times_s, found.deviations[:, axis], "xyz"[axis % 3], axis % 3)
    sections = (
        pages.table("Densities", ("", "Value"), vars(found.noise).items()),
        pages.plot("Allan deviation", figure.update_xaxes(type="log").update_yaxes(type="log")),
    )
    write_text(folder / "report.html", pages.page(f"IMU noise from {name}", sections))
