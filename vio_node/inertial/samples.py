"""IMU samples, and a bounded history of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array

GRAVITY = np.array([0.0, 0.0, -9.81])
# Past any real sensor, even one that reports degrees: such a value is a corrupt message.
MAX_READING = 1e4
SECOND_NS = 1_000_000_000
# A stamp this far from the last is a jump of the clock, or a stray.
JUMP_NS = SECOND_NS // 2


@dataclass(frozen=True)
class ImuSamples:
    """Rising stamps (n,) and readings (n, 6): turn rate in rad/s, then specific force in m/s².

    A batch may bring `magnetic` samples along, whose readings (m, 3) are in tesla. A part of it has none.
    """

    stamps_ns: Array
    readings: Array
    magnetic: ImuSamples | None = None

    @staticmethod
    def empty() -> ImuSamples:
        return ImuSamples(np.empty(0, np.int64), np.empty((0, 6)))

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, index: slice | Array) -> ImuSamples:
        return ImuSamples(self.stamps_ns[index], self.readings[index])

    def around(self, start_ns: int, end_ns: int) -> ImuSamples:
        """The samples in an interval, with the neighbour on each side that interpolation needs."""
        first, last = self.stamps_ns.searchsorted((start_ns + 1, end_ns))
        return self[max(first - 1, 0) : last + 1]

    def between(self, after_ns: int, until_ns: int) -> ImuSamples:
        return self[slice(*self.stamps_ns.searchsorted((after_ns, until_ns), "right"))]

    def mean(self, start_ns: int, end_ns: int) -> Array:
        readings = self.around(start_ns, end_ns).readings
        return readings.sum(axis=0) / len(readings)


class ImuHistory:
    """The last few seconds of samples, in order and without duplicates however they arrive."""

    def __init__(self, span_s: float = 4.0, max_samples: int = 20_000) -> None:
        self.samples = ImuSamples.empty()
        self._span_ns = round(span_s * SECOND_NS)
        self._max_samples = max_samples

    @property
    def latest_ns(self) -> int:
        """The newest stamp, or -1 while there is none."""
        return int(self.samples.stamps_ns[-1]) if len(self.samples) else -1

    def follow(self, new: ImuSamples) -> bool:
        """As `add`, but forget what is held when time has jumped back, and say whether it has."""
        if jumped := bool(len(new) and new.stamps_ns[-1] < self.latest_ns - JUMP_NS):
            self.samples = ImuSamples.empty()
        self.add(new)
        return jumped

    def add(self, new: ImuSamples) -> None:
        if not len(new):
            return
        stamps = np.concatenate([self.samples.stamps_ns, new.stamps_ns])
        readings = np.concatenate([self.samples.readings, new.readings]) if len(self.samples) else new.readings
        if new.stamps_ns[0] <= self.latest_ns:
            stamps, order = np.unique(stamps, return_index=True)
            readings = readings[order]
        # Measured from the batch's start, so the sample before a long gap stays until the gap is crossed.
        first = max(int(stamps.searchsorted(new.stamps_ns[0] - self._span_ns)) - 1, len(stamps) - self._max_samples, 0)
        self.samples = ImuSamples(stamps[first:], readings[first:])
