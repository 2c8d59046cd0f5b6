"""The map's landmarks as a point cloud."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array, sandwich, squared_norm, traces
from vio_node.geometry.pose import lever_arm_jacobian
from vio_node.mapping.optimisation.uncertainty import Chains
from vio_node.mapping.store.atlas import MAX_MISSES, Atlas

# Far landmarks serve to find the heading, but would smear the cloud.
MAX_RANGE_SIGMA_M = 0.25
_VERTEX: list[tuple[Any, ...]] = [("position", "<f4", 3), ("colour", "u1", 3), ("sigma", "<f4")]


@dataclass(frozen=True)
class Cloud:
    """Rows of the atlas, their points in the map, their colours, and the cameras' positions that saw them first."""

    rows: Array
    points: Array
    colours: Array
    cameras: Array

    @staticmethod
    def of(atlas: Atlas) -> Cloud:
        """The well-placed landmarks of the part of the map that is joined to its frame."""
        landmarks = atlas.landmarks
        sharp = (traces(landmarks["covariance"]) < MAX_RANGE_SIGMA_M**2) & (landmarks["misses"] < MAX_MISSES)
        rows = np.flatnonzero(sharp & (atlas.parts()[landmarks["anchor"]] == 0))
        return Cloud(rows, atlas.points(rows), landmarks["colour"][rows], atlas.nodes["t"][landmarks["anchor"][rows]])

    def select(self, mask: Array) -> Cloud:
        """Some of the points."""
        return Cloud(self.rows[mask], self.points[mask], self.colours[mask], self.cameras[mask])

    def sigmas(self, atlas: Atlas) -> Array:
        """Each point's σ in the map along its worst axis: its own, its anchor's, and that of the map's tilt."""
        if not len(self.rows):
            return np.empty(0)
        anchors = atlas.landmarks["anchor"][self.rows]
        origin = atlas.nodes["t"][0]
        own = sandwich(atlas.nodes["R"][anchors], atlas.landmarks["covariance"][self.rows])
        carried = sandwich(
            lever_arm_jacobian(self.points - origin)[:, :3], Chains(atlas, 0).covariances(origin)[anchors]
        )
        tilt = atlas.nodes["tilt_variance"].min() * squared_norm(self.points - origin)
        return np.sqrt(np.linalg.eigvalsh(own + carried)[:, -1] + tilt)


def ply_of(points: Array, colours: Array, sigmas: Array | None = None) -> bytes:
    """Points (n, 3) as a binary PLY file, with their colours, and their σ if that is given."""
    columns = _VERTEX if sigmas is not None else _VERTEX[:-1]
    vertices = np.zeros(len(points), columns)
    vertices["position"] = points
    vertices["colour"] = colours
    properties = ["float x", "float y", "float z", "uchar red", "uchar green", "uchar blue"]
    if sigmas is not None:
        vertices["sigma"] = sigmas
        properties.append("float sigma")
    header = ["ply", "format binary_little_endian 1.0", "comment vio_node_format 1", f"element vertex {len(vertices)}"]
    header += [f"property {item}" for item in properties]
    return "\n".join([*header, "end_header\n"]).encode() + vertices.tobytes()
