"""Whether a live node keeps up."""

from __future__ import annotations

import time
from collections import Counter
from typing import TypeVar

from vio_node.diagnosis.finding import Finding

Item = TypeVar("Item")
LIVE_HORIZON_S = 60
TOLERATED_SHARE = 0.05


class RecentCount:
    """Counts events over the last minute of wall time."""

    def __init__(self) -> None:
        self._by_second: Counter[int] = Counter()

    def add(self, count: int = 1) -> None:
        """Count some events now."""
        self._by_second[int(time.monotonic())] += count

    def total(self) -> int:
        """How many there were in the last minute."""
        oldest = time.monotonic() - LIVE_HORIZON_S
        self._by_second = Counter({second: count for second, count in self._by_second.items() if second > oldest})
        return self._by_second.total()


class RateMeter:
    """Counts events between two readings."""

    def __init__(self) -> None:
        self.count = 0
        self._since = time.monotonic()

    def read_hz(self) -> float:
        """The events in each second of wall time, since the last reading."""
        now = time.monotonic()
        rate = self.count / max(now - self._since, 1e-3)
        self.count = 0
        self._since = now
        return rate


class LoadCheck:
    """Drops a node's backlog when it grows too long, and counts what is dropped."""

    def __init__(self, node: str, max_backlog_s: float) -> None:
        self.max_backlog_s = max_backlog_s
        self._node = node
        self._started = False
        self.done = RecentCount()
        self.dropped = RecentCount()

    def keep(self, frames: list[Item], stamps_ns: list[int], final: bool = True) -> list[Item]:
        """The waiting frames to go on with: all, or only the newest. At a node's `final` queue they count as done."""
        overloaded = len(frames) > 2 and abs(stamps_ns[-1] - stamps_ns[0]) > self.max_backlog_s * 1e9
        kept = frames[-1:] if overloaded else frames
        # The backlog from starting up is no overload.
        if frames and (self._started or final):
            self._started = True
            if final:
                self.done.add(len(kept))
            self.dropped.add(len(frames) - len(kept))
        return kept

    def findings(self) -> list[Finding]:
        """A finding if too many frames were dropped in the last minute."""
        dropped = self.dropped.total()
        total = self.dropped.total() + self.done.total()
        if dropped <= TOLERATED_SHARE * total:
            return []
        evidence = f"Overload: {self._node} dropped {dropped} of {total} frames in the last minute."
        return [Finding("overload", evidence, "use preset:=fast, a lower frame rate, or a smaller tracker.max_width")]
