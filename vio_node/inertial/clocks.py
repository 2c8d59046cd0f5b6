"""What a stream's stamps say about its clock: a step, a late or a stray stamp, or another time scale.

A sensor ticks evenly, so a stamp that is merely late fills a hole. After a step back, the stamps fall among earlier
ones.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import JUMP_NS, SECOND_NS

# No transport reorders messages by more than this, and this many in a row tell a step from a stray stamp.
MAX_DISORDER_NS = SECOND_NS // 20
CONFIRMING_STAMPS = 3
# GPS time and TAI are this far ahead of UTC.
TIME_SCALES_NS = (18 * SECOND_NS, 37 * SECOND_NS)
# Stamps that arrive further than this from the IMU's are on another clock.
MAX_LEAD_NS = 3 * SECOND_NS
MAX_LEAD_SCATTER_NS = 3 * SECOND_NS // 2


@dataclass(frozen=True)
class Step:
    """Where a stream's stamps jumped from, and by how much more than its period."""

    from_ns: int
    size_ns: int

    def __str__(self) -> str:
        way = "forward" if self.size_ns > 0 else "back"
        return f"{way} by {abs(self.size_ns) / SECOND_NS:.2f} s at {self.from_ns / SECOND_NS:.2f} s"


class StepWatch:
    """Finds the jumps in a stream that the following stamps confirm."""

    def __init__(self) -> None:
        self.steps: deque[Step] = deque(maxlen=100)
        self._latest_ns: int | None = None
        self._period_ns = 0
        self._suspects: list[int] = []

    def add(self, stamps_ns: Array) -> None:
        """Take stamps in the order in which they came."""
        rises_ns = np.diff(stamps_ns, prepend=stamps_ns[0] if self._latest_ns is None else self._latest_ns)
        if not self._suspects and rises_ns.min() >= 0 and rises_ns.max() <= JUMP_NS:
            self._latest_ns = int(stamps_ns[-1])
            self._period_ns = int(rises_ns[-1])
            return
        for stamp_ns in stamps_ns.tolist():
            self._add(stamp_ns)

    def _add(self, stamp_ns: int) -> None:
        latest_ns = stamp_ns if self._latest_ns is None else self._latest_ns
        follows_suspect = bool(self._suspects) and 0 <= stamp_ns - self._suspects[-1] <= 2 * self._period_ns
        if -MAX_DISORDER_NS <= stamp_ns - latest_ns <= JUMP_NS and not follows_suspect:
            self._period_ns = stamp_ns - latest_ns if stamp_ns > latest_ns else self._period_ns
            self._latest_ns = max(latest_ns, stamp_ns)
            self._suspects = []
            return
        is_near = bool(self._suspects) and 0 <= stamp_ns - self._suspects[-1] <= JUMP_NS
        self._suspects = [*self._suspects, stamp_ns] if is_near else [stamp_ns]
        if len(self._suspects) == CONFIRMING_STAMPS:
            self.steps.append(Step(latest_ns, self._suspects[0] - latest_ns - self._period_ns))
            self._latest_ns = stamp_ns
            self._suspects = []


def overlapping(stamps_ns: Array) -> Array:
    """The mask of the stamps, in their order of arrival, that a step back has put among earlier ones."""
    is_late = np.append(False, stamps_ns[1:] <= np.maximum.accumulate(stamps_ns)[:-1])
    # With so many descents they are simply in no order.
    if not is_late.any() or np.count_nonzero(np.diff(stamps_ns) < 0) > max(len(stamps_ns) // 20, 1):
        return np.zeros(len(stamps_ns), bool)
    run = min(8, len(stamps_ns) - 1)
    period_ns = np.median(abs(stamps_ns[run:] - stamps_ns[:-run])) / run
    timely_ns = stamps_ns[~is_late]
    later = timely_ns.searchsorted(stamps_ns).clip(0, len(timely_ns) - 1)
    distances_ns = np.minimum(abs(timely_ns[later] - stamps_ns), abs(timely_ns[np.maximum(later - 1, 0)] - stamps_ns))
    return is_late & (distances_ns < 0.6 * period_ns)


class TimeScale:
    """How far a further sensor's stamps are from those of the IMU that arrive with them."""

    def __init__(self) -> None:
        self.lead_ns = 0  # zero unless it is steady, and past any transport's delay
        self.offset_ns = 0  # the same, if that is a known time scale's
        self._leads_ns: deque[int] = deque(maxlen=8)
        self._imu_ns = 0

    @property
    def is_foreign(self) -> bool:
        """Whether the stamps are on a clock that is not known."""
        return bool(self.lead_ns) and not self.offset_ns

    def add(self, stamp_ns: int, imu_ns: int) -> None:
        """Take a stamp, and the IMU's latest when it came. Only streams that advance side by side tell anything."""
        if imu_ns < 0 or abs(imu_ns - self._imu_ns) < SECOND_NS // 4:
            return
        self._imu_ns = imu_ns
        self._leads_ns.append(stamp_ns - imu_ns)
        if (
            len(self._leads_ns) == self._leads_ns.maxlen
            and max(self._leads_ns) - min(self._leads_ns) < MAX_LEAD_SCATTER_NS
        ):
            lead_ns = sorted(self._leads_ns)[len(self._leads_ns) // 2]
            self.lead_ns = lead_ns if abs(lead_ns) > MAX_LEAD_NS else 0
            self.offset_ns = next((each for each in TIME_SCALES_NS if abs(lead_ns - each) < MAX_LEAD_SCATTER_NS), 0)
