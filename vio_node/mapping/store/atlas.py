"""The map as tables: keyframes, the edges between them, landmarks, and the floor plan's cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, squared_norm
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose
from vio_node.geometry.table import Table
from vio_node.tracking.patches.in_numpy import AREA

PATCH_LEVELS = 3
NO_LOOP = 0  # in place of a loop's number

# A landmark is gone once it was missed on this many visits in a row.
MAX_MISSES = 3

# These four are the map file's format, which docs/mapping.md explains.
NODE = np.dtype(
    [
        ("frame_ns", "<i8"),
        ("R", "<f8", (3, 3)),
        ("t", "<f8", 3),
        ("up", "<f8", 3),
        ("tilt_variance", "<f8"),
        ("head", "u1"),
        ("scanned", "u1"),
    ]
)
EDGE = np.dtype(
    [("a", "<i8"), ("b", "<i8"), ("loop", "<i8"), ("R", "<f8", (3, 3)), ("t", "<f8", 3), ("covariance", "<f8", (6, 6))]
)
LANDMARK = np.dtype(
    [
        ("anchor", "<i8"),
        ("position", "<f8", 3),
        ("covariance", "<f8", (3, 3)),
        ("axes", "<f8", (2, 3)),
        ("sightings", "<u4"),
        ("colour", "u1", 3),
        ("patches", "u1", (PATCH_LEVELS, AREA)),
        ("misses", "u1"),
    ]
)
# A square of the floor plan.
CELL = np.dtype([("column", "<i4"), ("row", "<i4"), ("evidence", "<f2")])
# A keyframe that anchors landmarks: their rows, and their middle in its frame.
PLACE = np.dtype([("node", "i8"), ("first", "i8"), ("count", "i8"), ("centre", "f8", 3)])


def pose_in(row: Any) -> Pose:
    """The pose in a NODE or an EDGE row."""
    return Pose(row["R"].copy(), row["t"].copy())


@dataclass(frozen=True)
class Cells:
    """What dense depth has shown of the floor plan: CELL rows, and their side. Positive evidence is an obstacle's."""

    rows: Array
    side_m: float

    def centres(self) -> Array:
        """The middle (n, 2) of each cell."""
        return (np.column_stack([self.rows["column"], self.rows["row"]]) + 0.5) * self.side_m


@dataclass(frozen=True)
class EarthAnchor:
    """The place of the map's origin, and the angle from east to its x axis, counter-clockwise."""

    origin: Datum
    heading_rad: float

    @property
    def T_enu_map(self) -> Pose:
        """The map in the east-north-up frame at its origin."""
        return Pose(rotations.exp(np.array([0.0, 0.0, self.heading_rad])), np.zeros(3))


class Atlas:
    """Each run's nodes are in order of time, and landmarks in the order of their anchors.

    Node 0 is in the map's frame. `rigs` describes each camera that has added to it.
    """

    def __init__(self, nodes: Array | None = None, edges: Array | None = None, landmarks: Array | None = None) -> None:
        self.cells = Cells(np.zeros(0, CELL), 0.0)
        self.rigs: tuple[str, ...] = ()
        self.earth: EarthAnchor | None = None
        self.nodes = Table(np.zeros(0, NODE) if nodes is None else nodes)
        self.edges = Table(np.zeros(0, EDGE) if edges is None else edges)
        self.landmarks = Table(np.zeros(0, LANDMARK) if landmarks is None else landmarks)
        self.places = Table(np.zeros(0, PLACE))
        anchors = np.unique(self.landmarks["anchor"], return_index=True, return_counts=True)
        for node, first, count in zip(*anchors, strict=True):
            self._add_place(node, first, count)

    def described_as(self, other: Atlas) -> Atlas:
        """Take over all of another that is not in the three tables. Returns itself."""
        self.cells = other.cells
        self.rigs = other.rigs
        self.earth = other.earth
        return self

    def focal_lengths_px(self, rows: Array | slice) -> Array:
        """Those with which the patches of the landmarks in these rows were cut."""
        return np.sqrt(
            squared_norm(self.landmarks["position"][rows]) / squared_norm(self.landmarks["axes"][rows][:, 0])
        )

    def pose(self, node: int) -> Pose:
        """A node's T_map_camera."""
        return pose_in(self.nodes[node])

    def set_pose(self, node: int, pose: Pose) -> None:
        """Set a node's T_map_camera."""
        self.nodes["R"][node] = pose.R
        self.nodes["t"][node] = pose.t

    def move(self, nodes: Array | slice, move: Pose) -> None:
        """Move some nodes rigidly in the map, and their landmarks with them."""
        self.nodes["R"][nodes] = move.R @ self.nodes["R"][nodes]
        self.nodes["t"][nodes] = move.apply(self.nodes["t"][nodes])

    def link(self, a: int, b: int, T_a_b: Pose, covariance: Array, loop: int = NO_LOOP) -> None:
        """Add an edge from node a to the later node b, as odometry or as part of a numbered loop."""
        self.edges.append(a=a, b=b, loop=loop, R=T_a_b.R, t=T_a_b.t, covariance=covariance)

    def anchor(self, node: int, count: int, **columns: Any) -> Array:
        """Give the newest node its landmarks. Returns their rows."""
        first = len(self.landmarks)
        self.landmarks.append(count, anchor=node, sightings=1, **columns)
        self._add_place(node, first, count)
        return np.arange(first, first + count)

    def rows_of(self, places: Array) -> Array:
        """The rows of these places' landmarks."""
        ranges = (first + np.arange(count) for first, count in self.places[places][["first", "count"]].tolist())
        return np.concatenate([np.empty(0, np.intp), *ranges])

    def points(self, rows: Array | slice) -> Array:
        """The positions (n, 3) in the map of the landmarks in these rows."""
        anchors = self.landmarks["anchor"][rows]
        return apply(self.nodes["R"][anchors], self.landmarks["position"][rows]) + self.nodes["t"][anchors]

    def parts(self) -> Array:
        """A label for each node, equal for those that edges join. The part with the map's frame has 0."""
        count = len(self.nodes)
        edges = self.edges
        if not count:
            return np.empty(0, np.intp)
        joined = csr_matrix((np.ones(len(edges)), (edges["a"], edges["b"])), (count, count))
        return csgraph.connected_components(joined, directed=False)[1]

    def loops(self) -> Array:
        """The edges that are not odometry."""
        return self.edges[self.edges["loop"] != NO_LOOP]

    def _add_place(self, node: int, first: int, count: int) -> None:
        centre = np.median(self.landmarks["position"][first : first + count], axis=0)
        self.places.append(node=node, first=first, count=count, centre=centre)
