"""Lets a landmark fade that is missed on visit after visit, while others around it are found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.loops.observation import Search
from vio_node.mapping.store.atlas import MAX_MISSES, Atlas

# A visit ends when the landmark has not been sought for this long.
VISIT_GAP_NS = 10 * SECOND_NS
# Someone may stand in the way, so a visit is a miss only after this many keyframes without a find.
MIN_TRIES = 4


@dataclass
class _Visit:
    latest_ns: int
    tries: int = 0
    found: bool = False


class Fading:
    """Keeps the landmarks' `misses` up to date."""

    def __init__(self) -> None:
        self._visits: dict[int, _Visit] = {}  # by row

    def note(self, atlas: Atlas, search: Search, frame_ns: int) -> None:
        """Take one keyframe's search. One that found no pose says nothing of any landmark."""
        if search.whole is None:
            return
        misses = atlas.landmarks["misses"]
        misses[search.whole.rows] = 0
        visits = {row: visit for row, visit in self._visits.items() if abs(frame_ns - visit.latest_ns) < VISIT_GAP_NS}
        for row, found in zip(search.sought.tolist(), np.isin(search.sought, search.whole.rows), strict=True):
            visit = visits.setdefault(row, _Visit(frame_ns))
            visit.latest_ns = frame_ns
            visit.tries += 1
            visit.found |= found
            if visit.tries == MIN_TRIES and not visit.found:
                misses[row] = min(misses[row] + 1, MAX_MISSES)
        self._visits = visits
