"""The mapper on the scenes and on real images: accuracy, false loops and relocalisation."""

from __future__ import annotations

import shutil
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import yaml

from benchmarks.scenes import SCENES
from benchmarks.tools import VIO, Bench, header, output_of, row, write_part
from vio_node.evaluation.errors import Comparison, false_loops, interpolate, rigid_fit
from vio_node.io.calibration.loading import load_rig
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum


def loops(bench: Bench) -> None:
    """Print each scene's error with and without the mapper, and its false loops."""
    header("Recording", "ATE, m", "In the map", "Refined", "Landmarks", "Loop edges", "False ones")
    ratios = {}
    for name in ("euroc_mh01", *SCENES, *(f"{scene}2" for scene in SCENES), "blackout", "blackout2"):
        refined = read_tum(bench.run(name, "--refine")["out"] / "trajectory_map.txt")
        ours = bench.run(name, "--map")
        truth = open_ground_truth(bench.recording(name))
        paths = [*(read_tum(ours["out"] / file) for file in ("trajectory.txt", "trajectory_map.txt")), refined]
        if name.startswith("blackout"):
            times = (paths[0].stamps_ns - truth.stamps_ns[0]) * 1e-9 + (11.9 if name.endswith("2") else 0.0)
            dark = yaml.safe_load((bench.shared / "bench/scenes/blackout.yaml").read_text())["look"]["dark"]
            paths = [path[~np.any([(times >= a) & (times < b) for a, b in dark], axis=0)] for path in paths]
        ates = np.array([Comparison.of(path, truth).ate_m() for path in paths])
        wrong = false_loops(ours["out"] / "loops.txt", truth, load_rig([bench.recording(name)]))
        row(f"`{name}`", *(f"{ate:.4f}" for ate in ates), ours["map"]["landmarks"], len(wrong), wrong.sum())
        ratios[name] = ates[1:] / ates[:-1]
    for k, text in enumerate(("the map has {} of the odometry's ATE", "refining leaves {} of the map's")):
        first, second = (geometric_mean(ratios[scene + seed][k] for scene in SCENES) for seed in ("", "2"))
        print(f"\nOver the four lit scenes {text.format(f'{first:.2f}')}; {second:.2f} on other seeds.")


def relocalisation(bench: Bench) -> None:
    """Print how soon and how well a second run finds itself in the map of a recording's first half."""
    header("Recording", "Second run starts at", "Localised after, s", "Error then, m", "RMS error, m")
    folder = bench.cache / "results/relocalisation"
    for name in ("room", "euroc_mh01"):
        shutil.rmtree(folder, ignore_errors=True)
        recording = bench.recording(name)
        saved = folder / "first.viomap"
        truth = open_ground_truth(recording)
        first = _run_part(recording, folder, 0.0, 0.5, "--save-map", saved)
        mapped = read_tum(first / "trajectory_map.txt")
        T_truth_map = rigid_fit(mapped.positions, interpolate(truth, mapped.stamps_ns).positions)
        for start in (0.5, 0.6, 0.7, 0.8):
            out = _run_part(recording, folder, start, 1.0, "--load-map", saved)
            if not (out / "trajectory_map.txt").stat().st_size:
                row(f"`{name}`", f"{start:.0%}", "never", "", "")
                continue
            found = read_tum(out / "trajectory_map.txt")
            wait_s = 1e-9 * (found.stamps_ns[0] - read_tum(out / "trajectory.txt").stamps_ns[0])
            errors = np.linalg.norm(
                T_truth_map.apply(found.positions) - interpolate(truth, found.stamps_ns).positions, axis=1
            )
            row(f"`{name}`", f"{start:.0%}", f"{wait_s:.2f}", f"{errors[0]:.3f}", f"{np.sqrt((errors**2).mean()):.3f}")


def _run_part(recording: Path, folder: Path, start: float, end: float, *options: object) -> Path:
    part = folder / f"from{start}"
    out = folder / f"out{start}"
    write_part(recording, part, start, end)
    output_of(*VIO, "run", part, "--out", out, *options)
    return out
