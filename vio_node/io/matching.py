"""Pairs the items of two streams by stamp."""

from __future__ import annotations

from typing import Generic, TypeVar

Item = TypeVar("Item")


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
