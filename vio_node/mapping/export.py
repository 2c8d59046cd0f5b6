"""Writes the map in the forms that other programs read."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vio_node.geometry import rotations
from vio_node.io.files import make_folder, new_file, write_text
from vio_node.io.stamps import seconds_text
from vio_node.io.tables import format_rows
from vio_node.io.trajectories import write_tum
from vio_node.mapping.cloud import Cloud, ply_of
from vio_node.mapping.floor_plan import FloorPlan
from vio_node.mapping.mapper import Mapper
from vio_node.settings import MapSettings

KEYFRAMES_FILE = "keyframes.txt"


def export(mapper: Mapper, folder: Path, settings: MapSettings) -> None:
    """Adjust the map, and write its cloud, floor plan, keyframes and loops into a folder."""
    make_folder(folder)
    mapper.adjust()
    atlas = mapper.atlas
    cloud = Cloud.of(atlas)
    loops = atlas.loops()
    plan = FloorPlan.of(cloud, settings)
    for name, data in (("map.ply", ply_of(cloud, cloud.sigmas(atlas))), ("map.pgm", plan.pgm())):
        with new_file(folder / name) as file:
            file.write(data)
    write_text(folder / "map.yaml", plan.yaml("map.pgm"))
    write_tum(mapper.trail(), folder / KEYFRAMES_FILE)
    ends = zip(loops["loop"].tolist(), *(atlas.nodes["frame_ns"][loops[end]].tolist() for end in "ab"), strict=True)
    labels = [f"{number} {seconds_text(then)} {seconds_text(now)}" for number, then, now in ends]
    write_text(
        folder / "loops.txt", format_rows(labels, np.hstack([loops["t"], rotations.to_quaternion(loops["R"])]), " ")
    )
