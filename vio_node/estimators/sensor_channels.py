"""The filter's further sensors: what makes their sources, and their measurements until the filter reaches them."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

from vio_node.errors import InputError
from vio_node.geometry.geodesy import Datum
from vio_node.inertial.measurements import GnssFix, Measurement, WheelSpeed
from vio_node.settings import GnssSettings, Settings

if TYPE_CHECKING:
    from vio_node.estimators.ekf.update import Source

# A source holds blocks of one filter's state, so each restart needs a new one. Its class will do as the maker.
SourceMaker = Callable[[], "Source"]
# While no frame comes, older measurements than these are dropped.
MAX_QUEUED_MEASUREMENTS = 10_000
Queued = TypeVar("Queued", bound=Measurement)


class StampQueue(Generic[Queued]):
    """Hands measurements out in stamp order, in whatever order they arrived."""

    def __init__(self) -> None:
        self._queue: list[Queued] = []

    def add(self, measurement: Queued) -> None:
        """Queue a measurement."""
        bisect.insort(self._queue, measurement, key=_stamp_of)
        del self._queue[:-MAX_QUEUED_MEASUREMENTS]

    def take(self, after_ns: int, until_ns: int) -> list[Queued]:
        """Remove all up to `until_ns`, and return those after `after_ns`. The others came too late to be used."""
        end = bisect.bisect_right(self._queue, until_ns, key=_stamp_of)
        due = [measurement for measurement in self._queue[:end] if measurement.stamp_ns > after_ns]
        del self._queue[:end]
        return due


class Aiding:
    """What outlasts a filter's restart: the waiting measurements, and the datum."""

    def __init__(self, settings: Settings, makers: Sequence[SourceMaker] = ()) -> None:
        self._makers = makers
        self._types = tuple(source.measurement_type for source in self.new_sources())
        self.has_wheels = bool(settings.topics.wheels)
        self.has_gnss = bool(settings.topics.gnss)
        self.datum = datum_of(settings.gnss)
        self.clear()

    @property
    def is_used(self) -> bool:
        """Whether there is any further sensor."""
        return bool(self._makers or self.has_wheels or self.has_gnss)

    def new_sources(self) -> list[Source]:
        """One source for each of the makers, for a filter that is starting."""
        return [make() for make in self._makers]

    def add(self, measurement: Measurement) -> None:
        """Queue a measurement. Raises TypeError if no source takes its type."""
        if isinstance(measurement, WheelSpeed) and self.has_wheels:
            self.wheels.add(measurement)
        elif isinstance(measurement, GnssFix) and self.has_gnss:
            self.fixes.add(measurement)
        elif isinstance(measurement, self._types):
            self.others.add(measurement)
        else:
            raise TypeError(f"the estimator has no source for a {type(measurement).__name__}")

    def clear(self) -> None:
        """Drop all that is queued."""
        self.wheels: StampQueue[WheelSpeed] = StampQueue()
        self.fixes: StampQueue[GnssFix] = StampQueue()
        self.others: StampQueue[Measurement] = StampQueue()


def datum_of(settings: GnssSettings) -> Datum | None:
    """The datum that the settings fix, if they do."""
    if not settings.datum:
        return None
    try:
        latitude, longitude, height = map(float, settings.datum.strip("[]").replace(",", " ").replace("'", " ").split())
        if abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e5:
            return Datum(latitude, longitude, height)
    except ValueError:
        pass
    raise InputError(f"setting gnss.datum must be 'latitude longitude height' in ° and m, not {settings.datum[:60]!r}")


def _stamp_of(measurement: Measurement) -> int:
    return measurement.stamp_ns
