"""The map's landmarks as a point cloud."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, sandwich, squared_norm, traces
from vio_node.geometry.pose import lever_arm_jacobian
from vio_node.mapping.atlas import Atlas
from vio_node.mapping.uncertainty import Chains

# Far landmarks serve to find the heading, but would smear the cloud.
MAX_RANGE_SIGMA_M = 0.25
_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3), ("sigma", "<f4")])


@dataclass(frozen=True)
class Cloud:
    """Rows of the atlas, their points in the map, their colours, and the cameras' positions that saw them first."""

    rows: Array
    points: Array
    colours: Array
    eyes: Array

    @staticmethod
    def of(atlas: Atlas) -> Cloud:
        """The well-placed landmarks of the part of the map that is joined to its frame."""
        landmarks = atlas.landmarks
        sharp = traces(landmarks["covariance"]) < MAX_RANGE_SIGMA_M**2
        rows = np.flatnonzero(sharp & (atlas.parts()[landmarks["anchor"]] == 0))
        return Cloud(rows, atlas.points(rows), landmarks["colour"][rows], atlas.nodes["t"][landmarks["anchor"][rows]])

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


def ply_of(cloud: Cloud, sigmas: Array) -> bytes:
    """The cloud as a binary PLY file, with each point's colour and σ."""
    vertices = np.zeros(len(cloud.rows), _VERTEX)
    vertices["position"] = cloud.points
    vertices["colour"] = cloud.colours
    vertices["sigma"] = sigmas
    properties = ("float x", "float y", "float z", "uchar red", "uchar green", "uchar blue", "float sigma")
    header = ["ply", "format binary_little_endian 1.0", "comment vio_node_format 1", f"element vertex {len(vertices)}"]
    header += [f"property {item}" for item in properties]
    return "\n".join([*header, "end_header\n"]).encode() + vertices.tobytes()
