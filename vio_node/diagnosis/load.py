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
    def __init__(self) -> None:
        self._by_second: Counter[int] = Counter()

    def add(self, count: int = 1) -> None:
        self._by_second[int(time.monotonic())] += count

    def total(self) -> int:
        oldest = time.monotonic() - LIVE_HORIZON_S
        self._by_second = Counter({second: count for second, count in self._by_second.items() if second > oldest})
        return self._by_second.total()


class LoadCheck:
    def __init__(self, node: str, max_backlog_s: float) -> None:
        self._max_backlog_ns = max_backlog_s * 1e9
        self._node, self._started = node, False
        self.done, self.dropped = RecentCount(), RecentCount()

    def keep(self, frames: list[Item], stamps_ns: list[int], final: bool = True) -> list[Item]:
        """The waiting frames to go on with. At a node's `final` queue they count as done."""
        kept = frames[-1:] if len(frames) > 2 and abs(stamps_ns[-1] - stamps_ns[0]) > self._max_backlog_ns else frames
        # The backlog from starting up is no overload.
        if frames and (self._started or final):
            self._started = True
            self.done.add(len(kept) * final)
            self.dropped.add(len(frames) - len(kept))
        return kept

    def findings(self) -> list[Finding]:
        dropped, total = self.dropped.total(), self.dropped.total() + self.done.total()
        if dropped <= TOLERATED_SHARE * total:
            return []
        evidence = f"Overload: {self._node} dropped {dropped} of {total} frames in the last minute."
        return [Finding("overload", evidence, "use preset:=fast, a lower frame rate, or a smaller tracker.max_width")]
