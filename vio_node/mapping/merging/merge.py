"""Makes one map of several. The first keeps its frame and its shape, so that goals marked in it stay valid."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import level_fit
from vio_node.geometry.table import Table
from vio_node.mapping.earth import anchor_at
from vio_node.mapping.loops.descriptors import Index
from vio_node.mapping.loops.observation import Search, nearby, sight
from vio_node.mapping.merging.overlap import Recognition, find_overlap
from vio_node.mapping.merging.painter import painted
from vio_node.mapping.occupancy import cells
from vio_node.mapping.optimisation.adjustment import adjust
from vio_node.mapping.store.atlas import NO_LOOP, Atlas

MAX_LANDMARKS = 1_000_000
# The places that are tied in, once it is known where the maps overlap.
MAX_TIED_PLACES = 500
# A painted picture has the errors of its own map's landmarks too.
PAINTING_INFLATION = 2.0
WRONG_CHI2 = 1000.0


def merge(maps: Mapping[str, Atlas]) -> Atlas:
    """Join maps, given by their names, in whatever order they overlap. Raises InputError if one meets no other."""
    if sum(len(atlas.landmarks) for atlas in maps.values()) > MAX_LANDMARKS:
        raise InputError(f"{', '.join(maps)}: together they are over the limit of {MAX_LANDMARKS:,} landmarks")
    first, *waiting = maps
    merged = maps[first]
    while waiting:
        index = Index.of(merged)
        for name in waiting:
            if (both := _joined(merged, index, maps[name])) is not None:
                merged = both
                waiting.remove(name)
                break
        else:
            others = ", ".join(name for name in maps if name not in waiting)
            raise InputError(
                f"{', '.join(waiting)}: does not meet {others}. Maps must share a few metres of path, "
                "seen in about the same direction"
            )
    return merged


def _joined(first: Atlas, index: Index, second: Atlas) -> Atlas | None:
    parts = second.parts()
    of_places = parts[second.places["node"]]
    overlaps = {part: find_overlap(first, index, second, of_places == part) for part in np.unique(of_places).tolist()}
    if not any(overlaps.values()):
        return None
    fixed = len(first.nodes)
    both = _side_by_side(first, second)
    for part, overlap in overlaps.items():
        if overlap:
            _pull_together(both, fixed, np.append(np.zeros(fixed, bool), parts == part), overlap)
    _tie_in(both, len(first.places), fixed, {fixed + each.node for group in overlaps.values() for each in group})
    both.rigs = tuple(dict.fromkeys(first.rigs + second.rigs))
    # The second's plan and its place on the Earth are those of its main part.
    if overlaps.get(0):
        _carry_over(both, second, parts == 0)
    return both


def _side_by_side(first: Atlas, second: Atlas) -> Atlas:
    edges = second.edges.rows.copy()
    landmarks = np.concatenate([first.landmarks.rows, second.landmarks.rows])
    for end in "ab":
        edges[end] += len(first.nodes)
    edges["loop"][edges["loop"] != NO_LOOP] += first.edges["loop"].max(initial=NO_LOOP)
    landmarks["anchor"][len(first.landmarks) :] += len(first.nodes)
    nodes = np.concatenate([first.nodes.rows, second.nodes.rows])
    return Atlas(nodes, np.concatenate([first.edges.rows, edges]), landmarks).described_as(first)


def _pull_together(both: Atlas, fixed: int, part: Array, overlap: list[Recognition]) -> None:
    both.move(part, overlap[0].move)
    loop = int(both.edges["loop"].max(initial=NO_LOOP)) + 1
    # A place may have been recognised by several guesses. The surest comes first.
    for each in {each.node: each for each in reversed(overlap)}.values():
        _link(both, fixed + each.node, each.closure.search, loop)
    adjust(both, fixed, loop)


def _tie_in(both: Atlas, first_places: int, fixed: int, tied: set[int]) -> None:
    """Look for the first map from the second's other places, where it is now expected."""
    is_first = np.arange(len(both.places)) < first_places
    is_joined = both.parts()[both.places["node"]] == 0
    nodes = both.places["node"].tolist()
    places = [
        place
        for place in np.flatnonzero(~is_first & is_joined).tolist()
        if nodes[place] not in tied and len(nearby(both, both.pose(nodes[place]), is_first & is_joined))
    ]
    loop = int(both.edges["loop"].max()) + 1
    for place in places[:: len(places) // MAX_TIED_PLACES + 1]:
        view, _ = painted(both, place, ~is_first & is_joined)
        _link(both, nodes[place], sight(both, view, both.pose(nodes[place]), is_first & is_joined), loop)
    wrong = (adjust(both, fixed) > WRONG_CHI2) & (both.edges["loop"] == loop)
    if wrong.any():
        both.edges = Table(both.edges[~wrong])
        adjust(both, fixed)


def _link(both: Atlas, node: int, search: Search, loop: int) -> None:
    if (seen := search.whole) is not None:
        both.link(seen.node, node, seen.T_node_camera, PAINTING_INFLATION * seen.covariance, loop)


def _carry_over(both: Atlas, second: Atlas, main_part: Array) -> None:
    """Each cell moves as the nearest node has."""
    before = second.nodes[main_part]
    after = both.nodes[-len(second.nodes) :][main_part]
    turns = rotations.heading_part(after["R"] @ transposed(before["R"]))
    tree = KDTree(before["t"][:, :2])

    def move(points: Array) -> Array:
        nearest = tree.query(points[:, :2])[1]
        return apply(turns[nearest], points - before["t"][nearest]) + after["t"][nearest]

    if len(second.cells.rows):
        side_m = both.cells.side_m if len(both.cells.rows) else second.cells.side_m
        both.cells = cells.joined(both.cells, cells.redrawn(second.cells, move, side_m))
    if both.earth is None and second.earth is not None:
        T_second_both = level_fit(after["t"], before["t"], np.ones(len(before)))
        both.earth = anchor_at(second.earth.origin, second.earth.T_enu_map @ T_second_both)
