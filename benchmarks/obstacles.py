"""Writes the true obstacles of a field scene: the still surfaces that its left camera sees at a robot's height.

obstacles.py FIELD_FOLDER SCENE.yaml OUT.npy
"""

from __future__ import annotations

import importlib
import sys
from pathlib import Path

import numpy as np
import yaml
from another_day import ROUTE_STREAM, first_world

PERIOD_S = 0.5
MAX_RANGE_M = 5.0
# From the camera's height, as the default map.plan_below_m and map.plan_above_m.
BAND_M = (-0.2, 1.0)
CELL_M = 0.05


def seen_obstacles(field: Path, scene_file: Path) -> np.ndarray:
    """The middles (n, 2) of the cells that hold such a surface."""
    scene = yaml.safe_load(scene_file.read_text())
    world = first_world(field, scene)
    renderer = importlib.import_module("record")
    still = ~world.velocities.any(axis=1)
    world = renderer.world.World(world.boxes[still], world.velocities[still], world.looks[np.r_[True, True, still]])
    rig = yaml.safe_load((field / "rigs.yaml").read_text())[scene["rig"]]
    route = renderer.motion.drive(scene["motion"], np.random.default_rng([scene["seed"], ROUTE_STREAM]))
    track = route.mounted(scene["mount"]["offset"])
    scene["light"]["gloss"] = 0.0
    camera = renderer.Camera(renderer.mounted_cameras(rig, scene["mount"])["cam0"], scene, rig, track, world)
    cells = []
    for time in np.arange(PERIOD_S, track.times[-1] - PERIOD_S, PERIOD_S):
        camera.radiance(time, 1e-4)
        points = (camera.rays[1] / camera.rays[1][..., 2:] * camera.depth[..., None])[camera.depth < MAX_RANGE_M]
        R_world_imu = camera.attitude(time).as_matrix()
        offsets = points @ (R_world_imu @ camera.T[:3, :3]).T
        offsets = offsets[(offsets[:, 2] > BAND_M[0]) & (offsets[:, 2] < BAND_M[1])]
        eye = track.position[np.searchsorted(track.times, time)] + R_world_imu @ camera.T[:3, 3]
        cells.append(np.unique(np.floor((offsets + eye)[:, :2] / CELL_M), axis=0))
    return (np.unique(np.vstack(cells), axis=0) + 0.5) * CELL_M


if __name__ == "__main__":
    np.save(sys.argv[3], seen_obstacles(Path(sys.argv[1]), Path(sys.argv[2])))
