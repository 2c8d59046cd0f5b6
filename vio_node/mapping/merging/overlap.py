"""Finds where one map lies in another."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, level_move, lever_arm_jacobian, turn_covariance
from vio_node.mapping.loops.closing import MAX_JOINING_SIGMA_M, Closure, agree, verify_geometry
from vio_node.mapping.loops.descriptors import Index, Query
from vio_node.mapping.loops.place_recognition import match_places
from vio_node.mapping.merging.painter import painted
from vio_node.mapping.optimisation.uncertainty import Chains
from vio_node.mapping.store.atlas import Atlas

# So many places must be recognised and agree, and over twice as many as agree on anywhere else.
MIN_PLACES = 3
# A large map is tried in rounds of this many places, spread over all of it, and then beside those that were recognised.
PLACES_PER_ROUND = 300
ROUNDS = (0.0, 0.5, 0.25, 0.75)  # where each starts, as a share of the stride
MAX_PROPOSALS = 30


@dataclass(frozen=True)
class Recognition:
    """A node of the second map, found in the first. `move` is where that puts the second map."""

    node: int
    closure: Closure
    move: Pose


def find_overlap(first: Atlas, index: Index, second: Atlas, places: Array) -> list[Recognition]:
    """The recognitions of some places of `second` that agree with each other, the surest first; or none.

    The mask `places` marks one joined part of it.
    """
    allowed = first.parts()[first.places["node"]] == 0
    numbers = np.flatnonzero(places)
    stride = len(numbers) // PLACES_PER_ROUND + 1
    found: list[Recognition] = []
    tried: set[int] = set()
    for start in dict.fromkeys(int(share * stride) for share in ROUNDS):
        waiting = deque(range(start, len(numbers), stride))
        for _ in range(len(waiting) + PLACES_PER_ROUND // 3):
            if not waiting:
                break
            at = waiting.popleft()
            if at in tried or not 0 <= at < len(numbers):
                continue
            tried.add(at)
            if recognitions := _recognise(first, index, allowed, second, int(numbers[at]), places):
                found += recognitions
                waiting += (at - 1, at + 1)
        group = _largest_group(first, second, found)
        rival = _largest_group(first, second, [each for each in found if not any(each is own for own in group)])
        if _count(group) >= MIN_PLACES and _count(group) > 2 * _count(rival):
            return group
    return []


def _recognise(first: Atlas, index: Index, allowed: Array, second: Atlas, place: int, part: Array) -> list[Recognition]:
    node = int(second.places["node"][place])
    view, measured = painted(second, place, part)
    query = Query.of(view, index.focal_lengths_px)
    guesses = match_places(first, index, query, view, allowed, np.zeros(len(allowed), bool))
    closures = (
        verify_geometry(first, view, measured, guess.T_map_camera, allowed, MAX_JOINING_SIGMA_M) for guess in guesses
    )
    return [Recognition(node, each, level_move(second.pose(node), each.T_map_camera)) for each in closures if each]


def _largest_group(first: Atlas, second: Atlas, found: list[Recognition]) -> list[Recognition]:
    """The most that agree with one of them, given how well each map knows the way between."""
    found = sorted(found, key=lambda each: -each.closure.search.found)
    best: list[Recognition] = []
    for proposal in found[:: len(found) // MAX_PROPOSALS + 1]:
        if any(proposal is each for each in best):
            continue
        in_first = Chains(first, proposal.closure.node)
        in_second = Chains(second, proposal.node)
        group = [each for each in found if _fits(proposal, each, second, in_first, in_second)]
        best = max(best, group, key=_count)
    return best


def _fits(proposal: Recognition, other: Recognition, second: Atlas, in_first: Chains, in_second: Chains) -> bool:
    pose = second.pose(other.node)
    found = other.closure.T_map_camera
    ways = in_first.covariance(other.closure.node, found.t), in_second.covariance(other.node, pose.t)
    assert ways[0] is not None and ways[1] is not None
    covariance = ways[0] + turn_covariance(proposal.move.R, ways[1])
    for each in (proposal, other):
        whole = each.closure.search.whole
        assert whole is not None
        own = turn_covariance(each.closure.T_map_camera.R @ whole.T_node_camera.R.T, whole.covariance)
        covariance = covariance + sandwich(lever_arm_jacobian(found.t - each.closure.T_map_camera.t), own)
    return agree(proposal.move @ pose, found, covariance)


def _count(group: list[Recognition]) -> int:
    return len({each.node for each in group})
