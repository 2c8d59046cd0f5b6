"""Takes out the keyframes that only passed through, so that the map grows with the world and not with time."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import lever, turn_covariance
from vio_node.mapping.atlas import ODOMETRY, Atlas, pose_in


def needed(atlas: Atlas) -> Array:
    """The places, and before and after each the nearest node with a loop, which ties it to the rest."""
    keep, places, looped = np.zeros(len(atlas.nodes), bool), atlas.places["node"], np.unique(atlas.loops()["b"])
    keep[:1] = keep[places] = True
    if len(looped):
        after = looped.searchsorted(places, "right")
        keep[looped[np.clip(np.concatenate([after, looped.searchsorted(places) - 1]), 0, len(looped) - 1)]] = True
    return keep


def pruned(atlas: Atlas, keep: Array) -> Atlas:
    """A copy with the marked nodes, which must include the places. Odometry is chained across the others."""
    edges, numbers = atlas.edges.rows, np.cumsum(keep) - 1
    landmarks, direct = atlas.landmarks.rows.copy(), edges[keep[edges["a"]] & keep[edges["b"]]]
    landmarks["anchor"], direct["a"], direct["b"] = (
        numbers[landmarks["anchor"]],
        numbers[direct["a"]],
        numbers[direct["b"]],
    )
    result = Atlas(atlas.nodes[keep], direct, landmarks)
    odometry = edges[edges["loop"] == ODOMETRY]
    onward = dict(zip(odometry["a"].tolist(), odometry, strict=True))
    for first in odometry[keep[odometry["a"]] & ~keep[odometry["b"]]]:
        end, pose, covariance = first["b"], pose_in(first), first["covariance"]
        while not keep[end] and end in onward:
            step = onward[end]
            covariance = sandwich(lever(pose.R @ step["t"]), covariance) + turn_covariance(pose.R, step["covariance"])
            end, pose = step["b"], pose @ pose_in(step)
        if keep[end]:
            result.link(numbers[first["a"]], numbers[end], pose, covariance)
    return result
