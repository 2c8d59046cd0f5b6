"""Wheels, a receiver, depth and a second pair."""

from __future__ import annotations

import json
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from benchmarks.tools import CAMERAS, Bench, header, output_of, row
from vio_node.evaluation.errors import Comparison
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum

WHEELS = ("--wheels", "wheel0")
GNSS = ("--gnss", "gnss0")
PAIR = ("--pair", "cam2", "cam3")
FRONT = ("cam0", "cam1")
REAR = ("cam2", "cam3")
SLIP_S = (57.8, 60.5)
BLACK = "black.png"
# Takes the seconds since a sensor's first line, and a line's cells. Returns the new cells, or None to drop the line.
Edit = Callable[[float, list[str]], "list[str] | None"]


def wheels(bench: Bench) -> None:
    """Print what wheels do on `warehouse`."""
    header("Run", "ATE, m", "Position NEES", "Speed scale", "Turn scale", "CPU over that without")
    plain = bench.run("warehouse")
    for name in (_edited(bench, "warehouse", "black", FRONT, _black(37, 52)), "warehouse"):
        ours = bench.run(name, *WHEELS)
        scales = (f"{ours['wheels'][key]:.3f}" for key in ("speed_scale", "turn_scale"))
        cpu = ours["cpu_ms_per_frame"] / plain["cpu_ms_per_frame"]
        row(f"`{name}`", f"{ours['ate_m']:.3f}", f"{ours['position_nees']:.1f}", *scales, f"{cpu:.2f}")
    truth = open_ground_truth(bench.recording("warehouse"))
    comparison = Comparison.of(read_tum(ours["out"] / "trajectory.txt"), truth)
    first, last = ((comparison.estimate.stamps_ns - truth.stamps_ns[0]) * 1e-9).searchsorted(SLIP_S)
    errors = comparison.errors()[:, :3]
    print(f"\nOver the slip, the error changes by {np.linalg.norm(errors[last] - errors[first]):.3f} m.")


def gnss(bench: Bench) -> None:
    """Print the error on the Earth, with no alignment."""
    header("Run", "RMS, m", "Worst, m", "Inside 3σ", "Median σ, m", "Longest gap, s", "Receiver's RMS, m", "CPU, ms")
    halved = _edited(bench, "comma_highway", "halved", ("gnss0",), _silent(30, 100))
    for name, options in (
        ("street", WHEELS),
        ("survey", ()),
        (_edited(bench, "survey", "black", FRONT, _black(25, 37)), ()),
        ("comma_highway", WHEELS),
        (halved, WHEELS),
    ):
        ours = bench.run(name, *GNSS, *options)
        locate = bench.shared / "field/locate.py"
        figures = json.loads(output_of(sys.executable, "-B", locate, bench.recording(name), ours["out"] / "fixes.csv"))
        row(f"`{name}`", *(f"{figure:.2f}" for figure in figures.values()), f"{ours['cpu_ms_per_frame']:.1f}")
    print(f"\nWithout either sensor, `street` takes {bench.run('street')['cpu_ms_per_frame']:.1f} ms.")


def cameras(bench: Bench) -> None:
    """Print the figures of depth and of two pairs, beside one pair's."""

    def late(_: float, cells: list[str]) -> list[str]:
        return [str(int(cells[0]) + 30_000_000), *cells[1:]]

    header("Run", "ATE, m", "Position NEES", "CPU over one pair's")
    runs = {
        "one pair": (CAMERAS, ()),
        "depth": (CAMERAS, ("--depth", "depth0")),
        "two pairs": (CAMERAS, PAIR),
        "the rear pair's stamps 30 ms late": (_edited(bench, CAMERAS, "late", REAR, late), PAIR),
        "the front pair silent for 10 s": (_edited(bench, CAMERAS, "front", FRONT, _silent(40, 50)), PAIR),
        "the rear pair silent for 10 s": (_edited(bench, CAMERAS, "rear", REAR, _silent(40, 50)), PAIR),
    }
    cpu_ms = []
    for label, (name, options) in runs.items():
        ours = bench.run(name, *options)
        cpu_ms.append(ours["cpu_ms_per_frame"])
        row(label, f"{ours['ate_m']:.3f}", f"{ours['position_nees']:.1f}", f"{cpu_ms[-1] / cpu_ms[0]:.2f}")
    ours = bench.run("tum_rgbd_rpy", "--depth", "depth0", "--estimator", "vo")
    print(f"\nOn `tum_rgbd_rpy`, `vo` has an ATE of {ours['ate_m']:.3f} m, and a coverage of {ours['coverage']:.2f}.")


def _black(start_s: float, end_s: float) -> Edit:
    return lambda time_s, cells: [cells[0], BLACK] if start_s < time_s < end_s else cells


def _silent(start_s: float, end_s: float) -> Edit:
    return lambda time_s, cells: None if start_s < time_s < end_s else cells


def _edited(bench: Bench, name: str, suffix: str, sensors: tuple[str, ...], edit: Edit) -> str:
    """The name of a recording of links to another's files, in which these sensors' lines are edited."""
    source = bench.recording(name).resolve() / "mav0"
    target = bench.cache / f"{name}_{suffix}" / "mav0"
    shutil.rmtree(target.parent, ignore_errors=True)
    target.mkdir(parents=True)
    for sensor in source.iterdir():
        copy = target / sensor.name
        if sensor.name not in sensors:
            copy.symlink_to(sensor)
            continue
        shutil.copytree(sensor, copy, copy_function=lambda file, link: Path(link).symlink_to(file))
        copy.chmod(0o755)
        title, *lines = (sensor / "data.csv").read_text().splitlines()
        rows = [line.split(",") for line in lines]
        edited = (edit((int(cells[0]) - int(rows[0][0])) * 1e-9, cells) for cells in rows)
        (copy / "data.csv").unlink()
        (copy / "data.csv").write_text("\n".join([title, *map(",".join, filter(None, edited))]) + "\n")
        if (copy / "data").is_dir():
            cv2.imwrite(str(copy / "data" / BLACK), np.zeros_like(cv2.imread(str(copy / "data" / rows[0][1]), 0)))
    return target.parent.name
