"""Stamped samples of the IMU, and a bounded history of them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from vio_node.geometry.arrays import Array

GRAVITY = np.array([0.0, 0.0, -9.81])
# Past any real sensor, even one that reports degrees: such a value is a corrupt message.
MAX_READING = 1e4
SECOND_NS = 1_000_000_000
# A stamp this far from the last is a jump of the clock, or a stray.
JUMP_NS = SECOND_NS // 2

SampleType = TypeVar("SampleType", bound="Samples")


def jumped_back(stamp_ns: int, latest_ns: int) -> bool:
    """Whether a stamp is too far before the latest one to be merely late: the clock was set back, or a bag looped."""
    return stamp_ns < latest_ns - JUMP_NS


def nanoseconds(seconds: float) -> int:
    """A time in whole nanoseconds. One that is not finite, as from a diverged estimate, raises FloatingPointError."""
    if not math.isfinite(seconds):
        raise FloatingPointError("a time is not finite")
    return round(seconds * SECOND_NS)


@dataclass(frozen=True)
class Samples:
    """Rising stamps (n,) and one row of readings for each."""

    stamps_ns: Array
    readings: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self: SampleType, index: slice | Array) -> SampleType:
        return type(self)(self.stamps_ns[index], self.readings[index])

    def rows(self) -> Iterator[tuple[int, Array]]:
        """Each sample's stamp and reading."""
        return zip(self.stamps_ns.tolist(), self.readings, strict=True)

    def around(self: SampleType, start_ns: int, end_ns: int) -> SampleType:
        """The samples in an interval, with the neighbour on each side that interpolation needs."""
        first, last = self.stamps_ns.searchsorted((start_ns + 1, end_ns))
        return self[max(first - 1, 0) : last + 1]

    def between(self: SampleType, after_ns: int, until_ns: int) -> SampleType:
        """The samples later than `after_ns`, up to and including `until_ns`."""
        first, end = self.stamps_ns.searchsorted((after_ns, until_ns), "right")
        return self[first:end]

    def mean(self, start_ns: int, end_ns: int) -> Array:
        """The mean reading of the samples `around` an interval."""
        readings = self.around(start_ns, end_ns).readings
        return readings.sum(axis=0) / len(readings)


@dataclass(frozen=True)
class ImuSamples(Samples):
    """Readings (n, 6) are the turn rate in rad/s, then the specific force in m/s²."""

    @staticmethod
    def empty() -> ImuSamples:
        """No samples."""
        return ImuSamples(np.empty(0, np.int64), np.empty((0, 6)))

    @staticmethod
    def joined(parts: Sequence[ImuSamples]) -> ImuSamples:
        """The samples of these parts, one after another."""
        parts = [ImuSamples.empty(), *parts]
        stamps_ns = np.concatenate([part.stamps_ns for part in parts])
        return ImuSamples(stamps_ns, np.vstack([part.readings for part in parts]))


class History(Generic[SampleType]):
    """The last few seconds of samples, in order and without duplicates however they arrive."""

    def __init__(self, empty: SampleType, span_s: float = 4.0, max_samples: int = 20_000) -> None:
        self.samples = empty
        self._span_ns = nanoseconds(span_s)
        self._max_samples = max_samples

    @property
    def latest_ns(self) -> int:
        """The newest stamp, or -1 while there is none."""
        return int(self.samples.stamps_ns[-1]) if len(self.samples) else -1

    def follow(self, new: SampleType) -> bool:
        """As `add`, but forget what is held when time has jumped back. Returns whether it has."""
        jumped = len(new) > 0 and jumped_back(int(new.stamps_ns[-1]), self.latest_ns)
        if jumped:
            self.samples = self.samples[:0]
        self.add(new)
        return jumped

    def add(self, new: SampleType) -> None:
        """Merge samples in, and drop those that have grown too old."""
        if not len(new):
            return
        stamps = np.concatenate([self.samples.stamps_ns, new.stamps_ns])
        readings = np.concatenate([self.samples.readings, new.readings])
        if new.stamps_ns[0] <= self.latest_ns:
            stamps, order = np.unique(stamps, return_index=True)
            readings = readings[order]
        # Measured from the batch's start, so the sample before a long gap stays until the gap is crossed.
        oldest_needed = int(stamps.searchsorted(new.stamps_ns[0] - self._span_ns)) - 1
        first = max(oldest_needed, len(stamps) - self._max_samples, 0)
        self.samples = type(new)(stamps[first:], readings[first:])


class ImuHistory(History[ImuSamples]):
    """A history of the IMU."""

    def __init__(self, span_s: float = 4.0) -> None:
        super().__init__(ImuSamples.empty(), span_s)
