"""Maps of the field scenes: their loops, finding oneself in them on another day, their floor plan and their growth."""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import yaml
from scipy.spatial import KDTree

from benchmarks.field import SCENES
from benchmarks.tools import GLIMPSES, VIO, Bench, header, output_of, row, write_part
from vio_node.evaluation.errors import Comparison, false_loops, interpolate, rigid_fit
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.loading import load_rig
from vio_node.io.images import read_image
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import Trajectory, read_tum

# The scenes that pass their own start, and how near a run must find itself in each.
TOLERANCES_M = {"warehouse": 0.1, "street": 0.5, "park": 0.1}
LOOP_AGE_S = 20.0
STARTS = 20
PATIENCE_S = 3.0
WRONG_M = 1.0
NEAR_PATH_M = 3.0
MARKED_M = 0.15
PHANTOM_M = 0.3
RUNS = 10
DRAWN_SEEDS = range(401, 415)
# Further days of a scene, on which the robot has another rig, or looks to the side.
CHANGED_DAYS = {"warehouse": ("medium", "turned"), "street": (), "park": ("small", "turned")}
HALF_SIZE = ("--set", "tracker.max_width=400")


def field_loops(bench: Bench) -> None:
    """Print each scene's error with and without the mapper, and its loops."""
    header("Scene", "ATE, m", "In the map", "Refined", "Loop edges", f"Older than {LOOP_AGE_S:g} s", "False ones")
    ratios = {}
    for name in (*SCENES, *(f"{scene}2" for scene in SCENES), *map(bench.drawn, DRAWN_SEEDS)):
        refined = read_tum(bench.run(name, "--refine", "--set", "map.dense=false")["out"] / "trajectory_map.txt")
        out = bench.run(name, "--map", "--set", "map.dense=false")["out"]
        truth = open_ground_truth(bench.recording(name))
        paths = read_tum(out / "trajectory.txt"), read_tum(out / "trajectory_map.txt"), refined
        ates = np.array([Comparison.of(path, truth).ate_m() for path in paths])
        wrong = false_loops(out / "loops.txt", truth, load_rig([out / "calibration.yaml"]))
        edges = np.array((out / "loops.txt").read_text().split(), float).reshape(-1, 10)
        old = np.count_nonzero(edges[:, 2] - edges[:, 1] > LOOP_AGE_S)
        row(f"`{name}`", *(f"{ate:.3f}" for ate in ates), len(wrong), old, wrong.sum())
        ratios[name] = ates[1:] / ates[:-1]
    looped = geometric_mean(ratios[name][0] for name in TOLERANCES_M)
    refining = geometric_mean(ratio[1] for ratio in ratios.values())
    print(f"\nOn {', '.join(TOLERANCES_M)} the map has {looped:.2f} of the odometry's ATE.")
    print(f"Over all, refining leaves {refining:.2f} of the map's.")


def another_day(bench: Bench) -> None:
    """Print how runs from many starts find themselves in a map of the day before, and in that of another world."""
    header("Map", "Runs in", f"Localised within {PATIENCE_S:g} s", "Within tolerance", "Worst, m", "Wrongly")
    for name, tolerance_m in TOLERANCES_M.items():
        saved, mapped = _map_of(bench, name)
        truth = open_ground_truth(bench.recording(name))
        changed = [(f"{name}_day_{change}",) for change in CHANGED_DAYS[name]]
        for other, *options in ((f"{name}_day",), (f"{name}_day", *HALF_SIZE), *changed, (f"{name}2",)):
            later = open_ground_truth(bench.recording(other))
            paths = _short_runs(bench, other, saved, options)
            found = [path for path in paths if len(path)]
            errors = np.array([_error_m(path[:1], later, mapped, truth) for path in found])
            wrong = len(found) if other.endswith("2") else np.count_nonzero(errors > WRONG_M)
            near = np.count_nonzero(errors <= tolerance_m)
            label = f"`{other}`, at half the resolution" if options else f"`{other}`"
            row(f"`{name}`", label, f"{len(found)} of {len(paths)}", near, f"{errors.max(initial=0):.2f}", wrong)


def floor_plan(bench: Bench) -> None:
    """Print how the floor plan of `warehouse` compares with its true obstacles."""
    out = bench.run("warehouse", "--map")["out"]
    path = read_tum(out / "trajectory_map.txt")
    truth = interpolate(open_ground_truth(bench.recording("warehouse")), path.stamps_ns)
    T_map_truth = rigid_fit(truth.positions, path.positions)
    driven = T_map_truth.apply(truth.positions)[:, :2]
    obstacles = _true_obstacles(bench, T_map_truth)
    obstacles = obstacles[KDTree(driven).query(obstacles)[0] < NEAR_PATH_M]

    about = yaml.safe_load((out / "map.yaml").read_text())
    occupancy = 1 - read_image(out / about["image"])[::-1] / 255
    origin = np.array(about["origin"][:2])
    occupied = origin + (np.argwhere(occupancy > about["occupied_thresh"])[:, ::-1] + 0.5) * about["resolution"]
    columns, rows = ((driven - origin) / about["resolution"]).astype(int).T
    marked = np.mean(KDTree(occupied).query(obstacles)[0] < MARKED_M)
    free = np.mean(occupancy[rows, columns] < about["free_thresh"])
    occupied = occupied[KDTree(driven).query(occupied)[0] < NEAR_PATH_M]
    phantoms = np.mean(KDTree(obstacles).query(occupied)[0] > PHANTOM_M)
    print(f"{marked:.1%} of the true obstacles are marked, and {free:.1%} of the path is free.")
    print(f"{phantoms:.1%} of the marked cells near the path have no true obstacle within {PHANTOM_M:g} m.")


def daily_use(bench: Bench) -> None:
    """Print the size of a map of `warehouse` that is loaded, extended and saved again and again."""
    saved = _map_of(bench, "warehouse")[0]
    out = saved.parent / "daily"
    header("Runs on it", "Places", "Landmarks", "File, KiB")
    for count in range(RUNS + 1):
        if count:
            # The two days take turns, and each run starts somewhere else.
            recording = bench.recording("warehouse_day" if count % 2 else "warehouse")
            shutil.rmtree(out, ignore_errors=True)
            write_part(recording, out / "part", 0.02 * count, 1.0)
            output_of(*VIO, "run", out / "part", "--out", out, "--load-map", saved, "--save-map", saved)
        figures = json.loads(((out if count else saved.parent) / "summary.json").read_text())["map"]
        row(count, figures["places"], figures["landmarks"], saved.stat().st_size // 1024)


def _map_of(bench: Bench, name: str) -> tuple[Path, Trajectory]:
    saved = bench.cache / "results" / name / "first.viomap"
    return saved, read_tum(bench.run(name, "--save-map", saved)["out"] / "trajectory_map.txt")


def _short_runs(bench: Bench, name: str, saved: Path, options: list[str]) -> list[Trajectory]:
    recording = bench.recording(name)
    stamps_ns = open_ground_truth(recording).stamps_ns
    share = PATIENCE_S * 1e9 / (stamps_ns[-1] - stamps_ns[0])
    starts = np.linspace(0, 1 - share, STARTS)
    if "_day_" in name:
        share = 1 / GLIMPSES
        starts = share * np.arange(GLIMPSES) + 1e-6
    folder = saved.parent / "short"
    paths = []
    for start in starts:
        shutil.rmtree(folder, ignore_errors=True)
        write_part(recording, folder / "part", start, start + share)
        output_of(*VIO, "run", folder / "part", "--out", folder, "--load-map", saved, "--localise-only", *options)
        paths.append(
            read_tum(folder / "trajectory_map.txt")
            if (folder / "trajectory_map.txt").stat().st_size
            else Trajectory.empty()
        )
    return paths


def _error_m(found: Trajectory, truth: Trajectory, mapped: Trajectory, mapped_truth: Trajectory) -> float:
    """How far a pose is from where the map has that spot, by the nearest pose of the run that made it."""
    position = interpolate(truth, found.stamps_ns).positions[0]
    passed = interpolate(mapped_truth, mapped.stamps_ns)
    nearest = int(np.linalg.norm(passed.positions - position, axis=1).argmin())
    T_map_truth = mapped.pose(nearest) @ passed.pose(nearest).inverse()
    return float(np.linalg.norm(T_map_truth.apply(position) - found.positions[0]))


def _true_obstacles(bench: Bench, T_map_truth: Pose) -> np.ndarray:
    file = bench.cache / "warehouse_obstacles.npy"
    if not file.exists():
        field = bench.shared / "field"
        output_of(
            sys.executable, Path(__file__).with_name("obstacles.py"), field, field / "scenes/warehouse.yaml", file
        )
    cells = np.load(file)
    return T_map_truth.apply(np.column_stack([cells, np.zeros(len(cells))]))[:, :2]
