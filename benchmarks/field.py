"""Accuracy and consistency among movers, with rolling shutters and factory calibrations."""

from __future__ import annotations

from statistics import geometric_mean, mean
from typing import Any

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.evaluation.errors import Comparison
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum

SCENES = ("warehouse", "street", "park", "mine", "survey")
PALLET_S = (17.0, 24.0)
FIRST_FRAME_S = 0.2


def field(bench: Bench) -> None:
    """Print the default estimator's figures on each scene beside the best peer's, and those on a real drive."""
    header("Scene", "ATE, m", "Best peer", "Coverage", "Position NEES", "Orientation NEES", "Restarts", "Readout, ms")
    runs = {name: bench.run(name) for name in SCENES}
    for name, ours in runs.items():
        row(f"`{name}`", f"{ours['ate_m']:.3f}", bench.best_peer(name), *_cells(ours))
    ratio = geometric_mean(runs[name]["ate_m"] / bench.best_peer(name) for name in SCENES)
    orientation = mean(ours["errors"]["orientation_nees"] for ours in runs.values())
    print(f"\nThat is {ratio:.2f} of the best peer's ATE, with a mean orientation NEES of {orientation:.1f}.")
    print(f"While the pallet passes, the error changes by {_change_at_pallet(bench, runs['warehouse']):.3f} m.")
    ours, alone = (bench.run("kitti_drive", "--estimator", name)["ate_m"] for name in ("ekf", "vo"))
    print(f"On `kitti_drive` the ATE is {ours:.2f} m, and {alone:.2f} m without the IMU.")


def _cells(ours: dict[str, Any]) -> list[object]:
    return [
        f"{ours['coverage']:.2f}",
        f"{ours['position_nees']:.1f}",
        f"{ours['errors']['orientation_nees']:.1f}",
        len(ours["restarts"]),
        f"{1e3 * ours['calibration']['readout_s']['estimate']:.1f}",
    ]


def _change_at_pallet(bench: Bench, ours: dict[str, Any]) -> float:
    """The farthest that the position error gets from what it was when the robot stopped."""
    truth = open_ground_truth(bench.recording("warehouse"))
    comparison = Comparison.of(read_tum(ours["out"] / "trajectory.txt"), truth)
    stamps_ns = comparison.estimate.stamps_ns
    first, last = ((stamps_ns - stamps_ns[0]) * 1e-9 + FIRST_FRAME_S).searchsorted(PALLET_S)
    errors = comparison.errors()[first:last, :3]
    return float(np.linalg.norm(errors - errors[0], axis=1).max())
