"""Pairs the items of two streams by stamp, and notices when one of them has stopped."""

from __future__ import annotations

from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")
PATIENCE_NS = 400_000_000


class StampMatcher(Generic[Item]):
    """Pairs an item with the other stream's nearest within the tolerance. Each stream keeps its newest `depth`."""

    def __init__(self, tolerance_ns: int, depth: int) -> None:
        self._tolerance_ns, self._depth = tolerance_ns, depth
        self._waiting: tuple[dict[int, Item], dict[int, Item]] = ({}, {})

    def add(self, stream: int, stamp_ns: int, item: Item) -> tuple[Item, Item] | None:
        """The pair, stream 0's item first, if this item completes one."""
        own, other = self._waiting[stream], self._waiting[1 - stream]
        nearest = min(other, key=lambda stamp: abs(stamp - stamp_ns), default=None)
        if nearest is not None and abs(nearest - stamp_ns) <= self._tolerance_ns:
            partner = other.pop(nearest)
            return (partner, item) if stream else (item, partner)
        own[stamp_ns] = item
        if len(own) > self._depth:
            del own[next(iter(own))]
        return None


class Survivor(Generic[Item]):
    """Hands out one stream's items alone while the other is silent. Streams that never paired are only set up wrong."""

    def __init__(self) -> None:
        self._stream, self._since_ns = -1, 0
        self._waiting: deque[Item] = deque(maxlen=100)
        self._has_paired = self._alone = False

    def heard(self, stream: int, item: Item, now_ns: int) -> None:
        """Call before the item goes to the matcher."""
        if stream != self._stream:
            self._stream, self._alone = stream, False
            self._waiting.clear()
        if not self._waiting:
            self._since_ns = now_ns
        self._waiting.append(item)

    def paired(self) -> None:
        self._has_paired = True
        self._waiting.clear()

    def due(self, now_ns: int) -> list[tuple[Item | None, Item | None]]:
        self._alone |= self._has_paired and len(self._waiting) > 1 and now_ns - self._since_ns > PATIENCE_NS
        items = [self._waiting.popleft() for _ in range(len(self._waiting) * self._alone)]
        return [(None, item) if self._stream else (item, None) for item in items]


class RecordedPairs(Generic[Item]):
    """Both of these, for a recording, where stamps are the only time."""

    def __init__(self, tolerance_ns: int, depth: int) -> None:
        self._matcher: StampMatcher[Item] = StampMatcher(tolerance_ns, depth)
        self._survivor: Survivor[Item] = Survivor()

    def add(self, stream: int, stamp_ns: int, item: Item) -> list[tuple[Item | None, Item | None]]:
        self._survivor.heard(stream, item, stamp_ns)
        if pair := self._matcher.add(stream, stamp_ns, item):
            self._survivor.paired()
            return [pair]
        return self._survivor.due(stamp_ns)
