"""Takes out the keyframes that only passed through, so that the map grows with the world and not with time."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import lever_arm_jacobian, turn_covariance
from vio_node.mapping.store.atlas import NO_LOOP, Atlas, Cells, pose_in


def needed(atlas: Atlas) -> Array:
    """The mask of the nodes to keep: the places, and on each side of each the nearest node with a loop, which ties
    it in.
    """
    keep = np.zeros(len(atlas.nodes), bool)
    places = atlas.places["node"]
    looped = np.unique(atlas.loops()["b"])
    keep[:1] = keep[places] = True
    if len(looped):
        after = looped.searchsorted(places, "right")
        keep[looped[np.clip(np.concatenate([after, looped.searchsorted(places) - 1]), 0, len(looped) - 1)]] = True
    return keep


def pruned(atlas: Atlas, keep: Array) -> Atlas:
    """A copy with the marked nodes, which must include the places. Odometry is chained across the others."""
    edges = atlas.edges.rows
    numbers = np.cumsum(keep) - 1
    landmarks = atlas.landmarks.rows.copy()
    direct = edges[keep[edges["a"]] & keep[edges["b"]]]
    landmarks["anchor"] = numbers[landmarks["anchor"]]
    direct["a"] = numbers[direct["a"]]
    direct["b"] = numbers[direct["b"]]
    result = Atlas(atlas.nodes[keep], direct, landmarks).described_as(atlas)
    odometry = edges[edges["loop"] == NO_LOOP]
    onward = dict(zip(odometry["a"].tolist(), odometry, strict=True))
    for first in odometry[keep[odometry["a"]] & ~keep[odometry["b"]]]:
        end = first["b"]
        pose = pose_in(first)
        covariance = first["covariance"]
        while not keep[end] and end in onward:
            step = onward[end]
            covariance = sandwich(lever_arm_jacobian(pose.R @ step["t"]), covariance) + turn_covariance(
                pose.R, step["covariance"]
            )
            end = step["b"]
            pose = pose @ pose_in(step)
        if keep[end]:
            result.link(numbers[first["a"]], numbers[end], pose, covariance)
    return result


def with_landmarks(atlas: Atlas, keep: Array) -> Atlas:
    """The same map, with only the landmarks that a mask marks."""
    return Atlas(atlas.nodes.rows, atlas.edges.rows, atlas.landmarks[keep]).described_as(atlas)


def with_nodes(atlas: Atlas, keep: Array) -> Atlas:
    """A copy with the nodes that a mask marks, and their landmarks."""
    return pruned(with_landmarks(atlas, keep[atlas.landmarks["anchor"]]), keep)


def without_region(atlas: Atlas, corners: Array) -> Atlas:
    """The same map, without the landmarks and the cells between two corners (2, 2) in x and y."""

    def outside(points: Array) -> Array:
        return ((points[:, :2] < corners.min(axis=0)) | (points[:, :2] > corners.max(axis=0))).any(axis=1)

    result = with_landmarks(atlas, outside(atlas.points(slice(None))))
    result.cells = Cells(atlas.cells.rows[outside(atlas.cells.centres())], atlas.cells.side_m)
    return result
