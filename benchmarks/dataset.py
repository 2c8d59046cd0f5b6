"""Every EuRoC, TUM-VI or KITTI raw sequence in a folder, and the table that papers give of them."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.tools import VIO, header, row
from vio_node.errors import InputError
from vio_node.evaluation.errors import Comparison
from vio_node.io.datasets import kitti
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import Trajectory, read_tum

# TUM-VI's long sequences have ground truth only at their two ends.
MAX_TRUTH_GAP_NS = 250_000_000


def dataset(folder: Path, cache: Path) -> None:
    """Run each sequence with the default settings and the mapper. One that fails has a row that says why."""
    found = list(sequences(folder))
    if not found:
        raise SystemExit(f"{folder}: holds no unpacked EuRoC, TUM-VI or KITTI raw sequence")
    header("Sequence", "Path with truth, m", "ATE, m", "With loops", "Position NEES", "Frames with a pose", "Restarts")
    errors = []
    for sequence in found:
        name = "_".join(sequence.relative_to(folder).parts) or sequence.name
        try:
            errors.append(_run(sequence, name, cache / "dataset" / name))
        except InputError as error:
            row(name, f"failed: {error}")
    if errors:
        row(f"Mean of {len(errors)} of {len(found)}", "", *(f"{mean:.3f}" for mean in np.mean(errors, axis=0)))


def sequences(folder: Path) -> Iterator[Path]:
    """The sequences at any depth under a folder, by name."""
    for place, below, _ in os.walk(folder, followlinks=True):
        below.sort()
        if "mav0" in below or kitti.is_drive(Path(place)):
            below.clear()
            yield Path(place)


def _run(sequence: Path, name: str, out: Path) -> list[float]:
    # TUM-VI has no sensor.yaml files, but a Kalibr chain.
    chain = sequence / "dso/camchain.yaml"
    calibration = ["--calibration", str(chain)] if chain.exists() else []
    command = [*VIO, "run", str(sequence), "--out", str(out), "--map", "--set", "map.dense=false", *calibration]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise InputError(done.stderr.strip().rpartition("\n")[2])
    summary = json.loads((out / "summary.json").read_text())
    truth = open_ground_truth(sequence)
    odometry = _compared(read_tum(out / "trajectory.txt", out / "covariance.txt"), truth)
    errors = [odometry.ate_m(), _compared(read_tum(out / "trajectory_map.txt"), truth).ate_m()]
    figures = odometry.figures()
    posed = 1 - summary["dropped_frames"] / summary["frames"]
    cells = f"{figures['position_nees']:.1f}", f"{posed:.1%}", len(summary["restarts"])
    row(name, f"{figures['path_m']:.0f}", *(f"{error:.3f}" for error in errors), *cells)
    return errors


def _compared(estimate: Trajectory, truth: Trajectory) -> Comparison:
    later = np.clip(truth.stamps_ns.searchsorted(estimate.stamps_ns), 1, len(truth) - 1)
    return Comparison.of(estimate[truth.stamps_ns[later] - truth.stamps_ns[later - 1] < MAX_TRUTH_GAP_NS], truth)
