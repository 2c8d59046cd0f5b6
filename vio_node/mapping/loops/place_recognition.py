"""Where in the map a picture may have been taken, by its descriptors alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.mapping.loops.descriptors import MIN_SIMILARITY, Index, Query
from vio_node.mapping.loops.observation import nearby
from vio_node.mapping.loops.resection import rough_pose
from vio_node.mapping.loops.view import View
from vio_node.mapping.store.atlas import Atlas

CANDIDATES = 3  # places that are tried for each picture
MIN_VOTES = 0.8
# A place that a hint favours has this many more.
HINT_VOTES = 10.0
MATCHED_PLACES = 6
MAX_MATCHES = 60
RANSAC_PX = 4.0


@dataclass(frozen=True)
class PlaceMatch:
    """A rough pose, and the node of the place that suggests it."""

    T_map_camera: Pose
    node: int


def match_places(
    atlas: Atlas, index: Index, query: Query, view: View, allowed: Array, favoured: Array
) -> list[PlaceMatch]:
    """A guess for each of the few places, apart from each other, that the picture resembles most."""
    rows, weights = index.similar(query.descriptors)
    places = atlas.places["first"].searchsorted(rows, "right") - 1
    votes = np.where(allowed, np.bincount(places, weights, len(allowed)) + HINT_VOTES * favoured, 0.0)
    matches = []
    left = allowed.copy()
    for _ in range(CANDIDATES):
        if votes.max() < MIN_VOTES or not len(query.points):
            break
        best = int(votes.argmax())
        node = int(atlas.places["node"][best])
        around = np.union1d(nearby(atlas, atlas.pose(node), left)[:MATCHED_PLACES], [best])
        votes[around] = 0.0
        left[around] = False
        if pose := _matched_pose(atlas, index, query, view, atlas.rows_of(around)):
            matches.append(PlaceMatch(pose, node))
    return matches


def _matched_pose(atlas: Atlas, index: Index, query: Query, view: View, rows: Array) -> Pose | None:
    similarity = index.descriptors["values"][rows] @ query.descriptors.T
    closeness = similarity.max(axis=1)
    count = min(np.count_nonzero(closeness > MIN_SIMILARITY), MAX_MATCHES)
    matched = np.argsort(-closeness, kind="stable")[:count]
    seen = query.points[similarity[matched].argmax(axis=1)]
    return rough_pose(atlas.points(rows[matched]), seen, RANSAC_PX / view.rectifier.focal_px)
