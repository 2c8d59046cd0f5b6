"""The filter's further sensors: what makes their sources, and their measurements until the filter reaches them."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from vio_node.inertial.measurements import Measurement

if TYPE_CHECKING:
    from vio_node.estimators.ekf.source import Source

# A source holds blocks of one filter's state, so each restart needs a new one. Its class will do as the maker.
SourceMaker = Callable[[], "Source"]
# While no frame comes, older measurements than these are dropped.
MAX_QUEUED_MEASUREMENTS = 10_000


class Aiding:
    """A queue that hands measurements out in stamp order, in whatever order they arrived."""

    def __init__(self, makers: Sequence[SourceMaker] = ()) -> None:
        self._makers = makers
        self._types = tuple(source.measurement_type for source in self.new_sources())
        self._queue: list[Measurement] = []

    def new_sources(self) -> list[Source]:
        """One source for each sensor, for a filter that is starting."""
        return [make() for make in self._makers]

    def add(self, measurement: Measurement) -> None:
        """Queue a measurement. Raises TypeError if no source takes its type."""
        if not isinstance(measurement, self._types):
            raise TypeError(f"the estimator has no source for a {type(measurement).__name__}")
        bisect.insort(self._queue, measurement, key=_stamp_of)
        del self._queue[:-MAX_QUEUED_MEASUREMENTS]

    def take(self, after_ns: int, until_ns: int) -> list[Measurement]:
        """Remove all up to `until_ns`, and return those after `after_ns`. The others came too late to be used."""
        end = bisect.bisect_right(self._queue, until_ns, key=_stamp_of)
        due = [measurement for measurement in self._queue[:end] if measurement.stamp_ns > after_ns]
        del self._queue[:end]
        return due

    def clear(self) -> None:
        """Drop all that is queued."""
        self._queue.clear()


def _stamp_of(measurement: Measurement) -> int:
    return measurement.stamp_ns
