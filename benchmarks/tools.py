"""Rendering, running and scoring with the benchmark's own scripts."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from benchmarks.variants import vary

VIO = [sys.executable, "-m", "vio_node.cli"]
# `room2` is `room` with other furniture and noise, started in mid-flight.
OTHER_SEED = 10
OTHER_START_S = 12.0
CAMERAS = "warehouse_heads"  # with a rear pair and depth
# A scene's other day with turned cameras, or with another rig, has only some short stretches.
GLIMPSES = 10
GLIMPSE_S = 3.0
TURN_DEG = 50.0
# How late a right camera is that runs free, and what it gains in each second.
FREE_RUNNING = ([0.012, 0.001], [-0.015, 0.0], [0.012, 0.0], [0.0, -0.002], [0.02, 0.0005])


def output_of(*command: object) -> str:
    """Run a command, and return what it prints."""
    return subprocess.run([str(word) for word in command], check=True, stdout=subprocess.PIPE, text=True).stdout


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    """Print the head of a Markdown table."""
    row(*cells)
    print("|---" * len(cells) + "|")


@dataclass(frozen=True)
class Bench:
    """The shared folder with its scenes and scorer, and a cache for rendered recordings and results."""

    shared: Path
    cache: Path

    def recording(self, name: str) -> Path:
        """The folder of a real recording, or of a scene, which is rendered on first use."""
        if (self.shared / "data" / name).is_dir():
            return self.shared / "data" / name
        if not (self.cache / name).exists():
            self._render(name)
        return self.cache / name

    def run(self, name: str, *options: object, timed: bool = False) -> dict[str, Any]:
        """The run's summary with the scorer's figures, its folder as `out`, and `yardsticks` if it is timed."""
        recording = self.recording(name)
        out = self.cache / "results" / name
        yardstick = [sys.executable, self.shared / "bench/yardstick.py"] if timed else []
        printed = output_of(*yardstick, *VIO, "run", recording, "--out", out, *options)
        figures = {**json.loads((out / "summary.json").read_text()), **self.score(recording, out), "out": out}
        if timed:
            figures["yardsticks"] = figures["cpu_ms_per_frame"] / float(printed.split()[-1])
        return figures

    def score(self, recording: Path, out: Path) -> dict[str, float]:
        """The scorer's figures for a run's output folder."""
        files = out / "trajectory.txt", "--covariance", out / "covariance.txt"
        return json.loads(output_of(sys.executable, self.shared / "bench/score.py", recording, *files))

    def drawn_scene(self, seed: int) -> dict[str, Any]:
        """The scene that is drawn from a seed."""
        return yaml.safe_load(output_of(sys.executable, self.shared / "field/draw.py", seed))

    def drawn(self, seed: int, *extras: str) -> str:
        """The name of a drawn scene's recording with these `extras`: rear, depth or free. It may have more."""
        for folder in sorted([*self.cache.glob(f"drawn_{seed}"), *self.cache.glob(f"drawn_{seed}_*[a-z]")]):
            has = set(folder.name.split("_"))
            if folder.suffix != ".partial" and set(extras) <= has and ("free" in has) == ("free" in extras):
                return folder.name
        return "_".join(["drawn", str(seed), *extras])

    def openvins(self, name: str) -> dict[str, float]:
        """Its row in the benchmark's README."""
        lines = (self.shared / "bench/README.md").read_text().splitlines()
        cells = next(line for line in lines if line.startswith("|") and f"{name}`" in line).split("|")[4:8]
        keys = ("ate_m", "coverage", "position_nees", "yardsticks")
        return {key: float(cell.split()[0]) for key, cell in zip(keys, cells, strict=True)}

    def best_peer(self, name: str) -> float:
        """The best ATE of the other systems on a field scene, from its README."""
        lines = (self.shared / "field/README.md").read_text().splitlines()
        return float(next(line for line in lines if line.startswith(f"| `{name}`")).split("|")[5])

    def _render(self, name: str) -> None:
        if name.startswith("drawn_"):
            _, seed, *extras = name.split("_")
            scene = self.drawn_scene(int(seed))
            if "free" in extras:
                scene["troubles"]["right_late"] = FREE_RUNNING[int(seed) % len(FREE_RUNNING)]
            options = [f"--{extra}" for extra in extras if extra != "free"]
            self._record(name, scene, self.shared / "field/record.py", *options)
            return
        if name == CAMERAS:
            scene = yaml.safe_load((self.shared / "field/scenes/warehouse.yaml").read_text())
            self._record(name, scene, self.shared / "field/record.py", "--rear", "--depth")
            return
        if "_day" in name:
            first_day, _, change = name.partition("_day")
            scene = yaml.safe_load((self.shared / "field/scenes" / f"{first_day}.yaml").read_text())
            if change:
                scene["glimpses"] = [GLIMPSES, GLIMPSE_S]
                scene |= {"turn_deg": TURN_DEG} if change == "_turned" else {"rig": change.lstrip("_")}
            self._record(name, scene, Path(__file__).with_name("another_day.py"), str(self.shared / "field"))
            return
        in_field = self.shared / "field/scenes" / f"{name.rstrip('2')}.yaml"
        if in_field.exists():
            scene = yaml.safe_load(in_field.read_text())
            if name.endswith("2"):
                vary(in_field.stem, scene)
            self._record(name, scene, self.shared / "field/record.py")
            return
        folder = self.shared / "bench/scenes"
        scene = yaml.safe_load((folder / f"{name.rstrip('2')}.yaml").read_text())
        scene |= {key: str(folder / scene[key]) for key in ("flight", "rig", "photographs")}
        if name.endswith("2"):
            scene |= {"seed": scene["seed"] + OTHER_SEED, "start": OTHER_START_S}
        self._record(name, scene, self.shared / "bench/render.py")

    def _record(self, name: str, scene: dict[str, Any], renderer: Path, *options: str) -> None:
        partial = self.cache / f"{name}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        (partial / "scene.yaml").write_text(yaml.safe_dump(scene))
        print(f"rendering {name} …", file=sys.stderr)
        output_of(sys.executable, renderer, partial / "scene.yaml", partial, *options)
        partial.rename(self.cache / name)


def write_part(recording: Path, part: Path, start: float, end: float) -> None:
    """An EuRoC folder of links, with the images between two shares of another's."""
    source = (recording / "mav0").resolve()
    for camera in ("cam0", "cam1"):
        (part / camera).mkdir(parents=True)
        title, *lines = (source / camera / "data.csv").read_text().splitlines(keepends=True)
        (part / camera / "data.csv").write_text(
            "".join([title, *lines[int(start * len(lines)) : int(end * len(lines))]])
        )
        for name in ("data", "sensor.yaml"):
            (part / camera / name).symlink_to(source / camera / name)
    for name in ("imu0", "state_groundtruth_estimate0"):
        (part / name).symlink_to(source / name)
