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


def render(scene_file: Path, out: Path, field: Path) -> None:
    """Write the other day's recording."""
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
    out.mkdir(parents=True, exist_ok=True)
    (out / "day.yaml").write_text(yaml.safe_dump(next_day(scene)))
    renderer.record(out / "day.yaml", out, None, 1, False, False)


if __name__ == "__main__":
    render(*map(Path, sys.argv[1:]))
