"""Accuracy, consistency and CPU on the rendered scenes and the real recordings."""

from __future__ import annotations

from statistics import geometric_mean, mean

import numpy as np

from benchmarks.tools import Bench, header, row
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
