"""`vio map merge`: halves of a site, different sites, and large maps."""

from __future__ import annotations

import os
import shutil
import subprocess
import time
from pathlib import Path

import cv2
import numpy as np

from benchmarks.tools import VIO, Bench, header, output_of, row, write_part
from vio_node.evaluation.errors import Comparison
from vio_node.geometry.pose import Pose
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import read_map, write_map

HALVES = ((0.0, 0.6), (0.4, 1.0))
LARGE = 100_000  # landmarks


def merging(bench: Bench) -> None:
    """Print how a whole route localises in two merged halves, what is refused, and what large maps cost."""
    folder = bench.cache / "results/merging"
    shutil.rmtree(folder, ignore_errors=True)
    header("Scene", "Frames localised in the merged halves", "ATE there, m", "In one map", "With another site")
    for name in ("warehouse", "park"):
        halves = [_mapped(bench, name, folder, *shares) for shares in HALVES]
        whole = _mapped(bench, name, folder, 0.0, 1.0)
        merged = folder / f"{name}.viomap"
        output_of(*VIO, "map", "merge", *halves, "--out", merged)
        (share, ate_m), (_, whole_ate_m) = (_localised(bench, name, file) for file in (merged, whole))
        status = _merge(whole, _mapped(bench, f"{name}2", folder, 0.0, 1.0))[0]
        row(f"`{name}`", f"{share:.0%}", f"{ate_m:.3f}", f"{whole_ate_m:.3f}", "refused" if status else "MERGED")
    large = [_enlarged(file, seed) for seed, file in enumerate(halves)]
    status, seconds, memory_mib = _merge(*large)
    print(f"\nTwo maps of {LARGE:,} landmarks that share 20% of `park`: status {status}, ", end="")
    print(f"{seconds:.0f} s of CPU, {memory_mib:.0f} MiB.")


def _mapped(bench: Bench, name: str, folder: Path, start: float, end: float) -> Path:
    out = folder / f"{name}_{start}_{end}"
    write_part(bench.recording(name), out / "part", start, end)
    output_of(*VIO, "run", out / "part", "--out", out, "--save-map", out / "site.viomap", "--set", "map.dense=false")
    return out / "site.viomap"


def _localised(bench: Bench, name: str, file: Path) -> tuple[float, float]:
    ours = bench.run(name, "--load-map", file, "--localise-only")
    path = read_tum(ours["out"] / "trajectory_map.txt")
    return len(path) / ours["frames"], Comparison.of(path, open_ground_truth(bench.recording(name))).ate_m()


def _merge(first: Path, second: Path) -> tuple[int, float, float]:
    """The exit status, the CPU seconds and the peak memory in MiB."""
    command = [*VIO, "map", "merge", str(first), str(second), "--out", str(first.with_name(f"{time.time_ns()}.viomap"))]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def _enlarged(file: Path, seed: int) -> Path:
    """A map that goes on with copies of its own shape, further and further away and with patches of noise."""
    site = read_map(file)
    rng = np.random.default_rng(seed)
    count = LARGE // len(site.landmarks) + 1
    nodes, edges, landmarks = (np.tile(table.rows, count) for table in (site.nodes, site.edges, site.landmarks))
    firsts = len(site.nodes) * np.arange(count)
    nodes["t"][:, 0] += np.repeat(np.arange(count), len(site.nodes)) * 200.0 * (1 if seed else -1)
    for end in "ab":
        edges[end] += np.repeat(firsts, len(site.edges))
    landmarks["anchor"] += np.repeat(firsts, len(site.landmarks))
    filler = landmarks["patches"][len(site.landmarks) :]
    noise = cv2.GaussianBlur(rng.integers(0, 256, (filler.size // 16, 16), np.uint8), (0, 0), 1.5)
    filler[:] = noise.reshape(filler.shape)
    atlas = Atlas(nodes, edges, landmarks)
    for first in firsts[1:].tolist():
        step: Pose = atlas.pose(first - 1).inverse() @ atlas.pose(first)
        atlas.link(first - 1, first, step, np.diag(np.repeat([1.0, 1e-4], 3)))
    write_map(file.with_name("large.viomap"), atlas)
    return file.with_name("large.viomap")
