"""Writes the map in the forms that other programs read."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.files import make_folder, new_file, write_text
from vio_node.io.text.stamps import seconds_text
from vio_node.io.text.tables import format_rows
from vio_node.io.text.trajectories import write_tum
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.occupancy.floor_plan import FloorPlan
from vio_node.mapping.store.atlas import Atlas, Cells, pose_in
from vio_node.mapping.store.cloud import Cloud, ply_of
from vio_node.settings import MapSettings

KEYFRAMES_FILE = "keyframes.txt"


def export_atlas(atlas: Atlas, cells: Cells, folder: Path, settings: MapSettings) -> None:
    """Write the landmarks' cloud, and the floor plan as Nav2's map server reads it, into a folder."""
    make_folder(folder)
    cloud = Cloud.of(atlas)
    plan = FloorPlan.of(atlas, cells, settings)
    for name, data in (("map.ply", ply_of(cloud.points, cloud.colours, cloud.sigmas(atlas))), ("map.pgm", plan.pgm())):
        with new_file(folder / name) as file:
            file.write(data)
    write_text(folder / "map.yaml", plan.yaml("map.pgm"))


def export(mapper: Mapper, folder: Path, settings: MapSettings) -> None:
    """The same for a running map, with this run's dense cloud, keyframes and loops."""
    export_atlas(mapper.atlas, mapper.occupancy.cells(), folder, settings)
    with new_file(folder / "dense.ply") as file:
        file.write(ply_of(*mapper.occupancy.cloud()))
    write_tum(mapper.trail(), folder / KEYFRAMES_FILE)
    write_text(folder / "loops.txt", _loops_text(mapper))


def _loops_text(mapper: Mapper) -> str:
    """Each edge as the pose of the first camera in itself at another time, whichever cameras have seen it."""
    nodes = mapper.atlas.nodes
    mounts = [camera.rig.T_imu_rectified for camera in mapper.cameras]
    T_first_cameras = {number: mounts[0].inverse() @ mount for number, mount in enumerate(mounts)}
    labels = []
    rows = []
    for edge in mapper.atlas.loops():
        then = nodes[edge["a"]]
        now = nodes[edge["b"]]
        T_first_then, T_first_now = (T_first_cameras.get(node["head"], Pose.identity()) for node in (then, now))
        pose = T_first_then @ pose_in(edge) @ T_first_now.inverse()
        labels.append(f"{edge['loop']} {seconds_text(int(then['frame_ns']))} {seconds_text(int(now['frame_ns']))}")
        rows.append([*pose.t, *rotations.quaternion_of(pose.R)])
    return format_rows(labels, np.reshape(rows, (-1, 7)), " ")
