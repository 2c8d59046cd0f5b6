"""Renders a field scene on another day: the same still world, with other light, movers and noise, a little aside.

    another_day.py SCENE.yaml OUT FIELD_FOLDER

The field's renderer draws all of these from one seed, so it is loaded here and given a world that was laid out before.
"""

from __future__ import annotations

import copy
import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

OTHER_SEED = 100
# To the left of the first day's route, as a share of the room that the scene leaves beside it.
ASIDE_SHARE = 0.3
# The renderer's numbers for the random streams of the route and of the layout.
ROUTE_STREAM = 0
LAYOUT_STREAM = 2


def first_world(field: Path, scene: dict[str, Any]) -> Any:
    """The boxes that the renderer lays out for a scene, with their velocities and looks."""
    sys.path.append(str(field))
    motion = importlib.import_module("motion")
    world = importlib.import_module("world")
    route = motion.drive(scene["motion"], np.random.default_rng([scene["seed"], ROUTE_STREAM]))
    layout = np.random.default_rng([scene["seed"], LAYOUT_STREAM])
    return world.build(scene["world"], route.mounted(scene["mount"]["offset"]), layout)


def next_day(scene: dict[str, Any]) -> dict[str, Any]:
    """The scene's description for the other day. Its world holds only what moves."""
    scene = copy.deepcopy(scene)
    things = scene["world"]["things"]
    room_m = min(thing["clearance"] for thing in things if "count" in thing and "velocity" not in thing)
    scene["seed"] += OTHER_SEED
    scene["mount"]["offset"][1] += ASIDE_SHARE * room_m
    scene["light"]["ambient"] *= 0.5
    scene["light"]["pools"] = 1.0 - scene["light"]["pools"]
    scene["world"]["things"] = [thing for thing in things if "velocity" in thing]
    return scene


def turn_cameras(renderer: Any, angle_deg: float) -> None:
    """Have the renderer mount the cameras turned to the left."""
    mounted = renderer.mounted_cameras
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("z", angle_deg, degrees=True).as_matrix()

    def turned(*arguments: Any) -> dict[str, Any]:
        cameras = mounted(*arguments)
        for camera in cameras.values():
            camera["T_BS"] = (turn @ np.reshape(camera["T_BS"], (4, 4))).ravel().tolist()
        return cameras

    renderer.mounted_cameras = turned


def render_only(renderer: Any, starts: int, frames: int) -> None:
    """Have it leave out all but so many frames from each of some starts along the route."""

    def kept_frames(count: int, *_: Any) -> np.ndarray:
        firsts = np.linspace(0, count - frames, starts).astype(int)
        return np.isin(np.arange(count), firsts[:, None] + np.arange(frames))

    renderer.troubles.kept_frames = kept_frames


def render(scene_file: Path, out: Path, field: Path) -> None:
    """Write the other day's recording. The scene may have `turn_deg`, and `glimpses`: their count and seconds."""
    scene = yaml.safe_load(scene_file.read_text())
    first = first_world(field, scene)
    renderer = importlib.import_module("record")
    lay_out = renderer.world.build
    still = ~first.velocities.any(axis=1)

    def with_other_movers(*arguments: Any) -> Any:
        movers = lay_out(*arguments)
        # The first box is the room, which has three looks.
        return renderer.world.World(
            np.concatenate([first.boxes[still], movers.boxes[1:]]),
            np.concatenate([first.velocities[still], movers.velocities[1:]]),
            np.concatenate([first.looks[np.r_[True, True, still]], movers.looks[3:]]),
        )

    renderer.world.build = with_other_movers
    turn_cameras(renderer, scene.get("turn_deg", 0.0))
    if "glimpses" in scene:
        starts, seconds = scene["glimpses"]
        rate_hz = yaml.safe_load((field / "rigs.yaml").read_text())[scene["rig"]]["camera"]["rate_hz"]
        render_only(renderer, starts, round(seconds * rate_hz))
    out.mkdir(parents=True, exist_ok=True)
    (out / "day.yaml").write_text(yaml.safe_dump(next_day(scene)))
    renderer.record(out / "day.yaml", out, None, 1, False, False)


if __name__ == "__main__":
    render(*map(Path, sys.argv[1:]))
