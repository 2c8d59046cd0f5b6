"""Pairs the items of two streams by stamp, and notices when one of them has stopped."""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from statistics import median
from typing import Any, Generic, TypeVar

from vio_node.inertial.samples import jumped_back
from vio_node.tracking.frames import PAIR_TOLERANCE_NS

Item = TypeVar("Item")
MAX_LAG_NS = 100_000_000  # between two cameras that run free
MAX_PARTNER_WAIT_NS = 400_000_000
# A depth may be this share of a frame's period away from its image.
DEPTH_TOLERANCE_SHARE = 0.6
FIRST_DEPTH_PERIOD_NS = 33_000_000


def drop_overtaken(waiting: dict[int, Any], paired_ns: int) -> None:
    """Forget the items, by stamp, that are long before a pair. They would slow every later search."""
    for stamp_ns in [each for each in waiting if jumped_back(each, paired_ns)]:
        del waiting[stamp_ns]


class StampMatcher(Generic[Item]):
    """Pairs an item with the other stream's nearest within the tolerance. Each stream keeps its newest `depth`."""

    def __init__(self, tolerance_ns: int, depth: int) -> None:
        self._tolerance_ns = tolerance_ns
        self._depth = depth
        self._waiting: tuple[dict[int, Item], dict[int, Item]] = ({}, {})

    def add(self, stream: int, stamp_ns: int, item: Item, widened_ns: int = 0) -> tuple[Item, Item] | None:
        """The pair, stream 0's item first, if this item completes one. `widened_ns` widens the tolerance."""
        own = self._waiting[stream]
        other = self._waiting[1 - stream]
        nearest = min(other, key=lambda stamp: abs(stamp - stamp_ns), default=None)
        if nearest is not None and abs(nearest - stamp_ns) <= max(self._tolerance_ns, widened_ns):
            partner = other.pop(nearest)
            for waiting in self._waiting:
                drop_overtaken(waiting, stamp_ns)
            return (partner, item) if stream else (item, partner)
        own[stamp_ns] = item
        if len(own) > self._depth:
            del own[next(iter(own))]
        return None


class StereoPairs(Generic[Item]):
    """Pairs a left image, of stream 0, with the right one of its stamp, or else with the one within half a frame."""

    def __init__(self, depth: int) -> None:
        self._matcher: StampMatcher[tuple[int, Item]] = StampMatcher(PAIR_TOLERANCE_NS, depth)
        self._left_stamps_ns: deque[int] = deque(maxlen=8)
        self._synchronous_ns: int | None = None  # the last pair of one stamp

    def add(self, stream: int, stamp_ns: int, item: Item) -> tuple[Item, Item] | None:
        """The pair, the left item first, if this item completes one."""
        if not stream:
            self._left_stamps_ns.append(stamp_ns)
        period_ns = round(median([later - earlier for earlier, later in pairwise(self._left_stamps_ns)] or [0]))
        # Between cameras that are synchronised, an image of another stamp is one whose partner was lost.
        runs_free = self._synchronous_ns is None or abs(stamp_ns - self._synchronous_ns) > 2.5 * period_ns
        half_ns = min(period_ns // 2 + PAIR_TOLERANCE_NS // 5, MAX_LAG_NS) if runs_free else 0
        pair = self._matcher.add(stream, stamp_ns, (stamp_ns, item), half_ns)
        if pair is None:
            return None
        (left_ns, left), (right_ns, right) = pair
        if abs(left_ns - right_ns) <= PAIR_TOLERANCE_NS:
            self._synchronous_ns = left_ns
        return left, right


class SingleStreamFallback(Generic[Item]):
    """Hands out one stream's items alone while the other is silent.

    It does so only after the two have paired once. Streams that never did are set up wrong, and not dead.
    """

    def __init__(self) -> None:
        self._stream = -1  # the one heard last
        self._waiting: deque[Item] = deque(maxlen=100)
        self._waiting_since_ns = 0
        self._has_paired = False
        self._alone = False

    def heard(self, stream: int, item: Item, now_ns: int) -> None:
        """Note an item of stream 0 or 1. Call it before the item goes to the matcher."""
        if stream != self._stream:
            self._stream = stream
            self._alone = False
            self._waiting.clear()
        if not self._waiting:
            self._waiting_since_ns = now_ns
        self._waiting.append(item)

    def paired(self) -> None:
        """Note that the matcher has made a pair."""
        self._has_paired = True
        self._waiting.clear()

    def due(self, now_ns: int) -> list[tuple[Item | None, Item | None]]:
        """The items that have waited long enough for a partner, as pairs with None for the silent stream."""
        if self._has_paired and len(self._waiting) > 1 and now_ns - self._waiting_since_ns > MAX_PARTNER_WAIT_NS:
            self._alone = True
        if not self._alone:
            return []
        items = list(self._waiting)
        self._waiting.clear()
        return [(item, None) if self._stream == 0 else (None, item) for item in items]


class RecordedPairs(Generic[Item]):
    """A matcher with that fallback, for a recording, where stamps are the only time."""

    def __init__(self, depth: int) -> None:
        self._matcher: StereoPairs[Item] = StereoPairs(depth)
        self._survivor: SingleStreamFallback[Item] = SingleStreamFallback()

    def add(self, stream: int, stamp_ns: int, item: Item) -> list[tuple[Item | None, Item | None]]:
        """Take an item of stream 0 or 1. Returns the pairs that are now due."""
        self._survivor.heard(stream, item, stamp_ns)
        if pair := self._matcher.add(stream, stamp_ns, item):
            self._survivor.paired()
            return [pair]
        return self._survivor.due(stamp_ns)


class DepthPairs(Generic[Item]):
    """Gives each image, of stream 0, the depth of stream 1 that is nearest in time, if that is within half a frame.

    An image whose depth does not come goes on alone.
    """

    def __init__(self) -> None:
        self._images: deque[tuple[int, Item]] = deque()
        self._depths: deque[tuple[int, Item]] = deque(maxlen=30)
        self._has_paired = False
        self._image_stamps_ns: deque[int] = deque(maxlen=8)

    def add(self, stream: int, stamp_ns: int, item: Item) -> list[tuple[Item | None, Item | None]]:
        """Take an item of stream 0 or 1. Returns the pairs that are now due."""
        if not stream:
            self._image_stamps_ns.append(stamp_ns)
        queue = self._depths if stream else self._images
        if queue and stamp_ns < queue[-1][0]:
            queue.clear()
        queue.append((stamp_ns, item))
        pairs: list[tuple[Item | None, Item | None]] = []
        while self._images:
            image_ns, image = self._images[0]
            nearest = min(self._depths, key=lambda depth: abs(depth[0] - image_ns), default=None)
            half_ns = self._half_period_ns()
            is_near = nearest is not None and abs(nearest[0] - image_ns) <= self._tolerance_ns()
            # A later depth would be further away.
            is_settled = bool(self._depths) and self._depths[-1][0] >= image_ns - half_ns
            if not is_settled and self._images[-1][0] - image_ns <= MAX_PARTNER_WAIT_NS:
                break
            self._images.popleft()
            self._has_paired = self._has_paired or is_near
            if self._has_paired:
                pairs.append((image, nearest[1] if nearest and is_near else None))
        return pairs

    def _tolerance_ns(self) -> float:
        streams = self._image_stamps_ns, [stamp_ns for stamp_ns, _ in self._depths]
        periods_ns = [median(b - a for a, b in pairwise(stamps)) for stamps in streams if len(stamps) > 1]
        return DEPTH_TOLERANCE_SHARE * max(periods_ns, default=2 * FIRST_DEPTH_PERIOD_NS)

    def _half_period_ns(self) -> int:
        stamps = [stamp_ns for stamp_ns, _ in self._depths][-4:]
        return min((later - earlier for earlier, later in pairwise(stamps)), default=FIRST_DEPTH_PERIOD_NS) // 2
