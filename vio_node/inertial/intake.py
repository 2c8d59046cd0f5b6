"""Makes one orderly stream of what IMU drivers send."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.clocks import CONFIRMING_STAMPS, MAX_DISORDER_NS
from vio_node.inertial.samples import JUMP_NS, ImuSamples, SampleType, jumped_back

STUCK_MESSAGES = 30
STUCK_FIX = "have the driver put the time of each measurement into header.stamp; no time offset can mend this"


def batches(rows: Sequence[tuple[int, Any]], kind: type[SampleType]) -> list[SampleType]:
    """Stamps and readings in order of arrival, as sorted batches without duplicates, split where time jumps."""
    if not rows:
        return []
    stamps = np.array([stamp_ns for stamp_ns, _ in rows], np.int64)
    samples = kind(stamps, np.array([reading for _, reading in rows]))
    if all(0 < later - earlier <= JUMP_NS for (earlier, _), (later, _) in pairwise(rows)):
        return [samples]
    rises = np.diff(stamps)
    runs = np.split(np.arange(len(rows)), np.flatnonzero((rises > JUMP_NS) | (rises < -MAX_DISORDER_NS)) + 1)
    return [samples[run[np.unique(stamps[run], return_index=True)[1]]] for run in runs]


class JumpGuard:
    """Believes a jump in time only when the next samples agree, so that one wrong stamp resets nothing."""

    def __init__(self) -> None:
        self._latest_ns: int | None = None
        self._held = ImuSamples.empty()

    def admit(self, samples: ImuSamples) -> tuple[ImuSamples, bool]:
        """The samples to use now, and whether time has jumped back before them."""
        first_ns = int(samples.stamps_ns[0])
        held = self._held
        self._held = ImuSamples.empty()
        if self._latest_ns is None or abs(first_ns - self._latest_ns) <= JUMP_NS:
            self._latest_ns = max(self._latest_ns or 0, int(samples.stamps_ns[-1]))
            return samples, False
        if len(held) and 0 < first_ns - held.stamps_ns[-1] <= JUMP_NS:
            samples = ImuSamples.joined([held, samples])
        if len(samples) < CONFIRMING_STAMPS:
            self._held = samples
            return ImuSamples.empty(), False
        went_back = first_ns < self._latest_ns
        self._latest_ns = int(samples.stamps_ns[-1])
        return samples, went_back


class SplitImu:
    """Joins a gyro and an accelerometer on separate topics: the force is interpolated at each gyro sample."""

    def __init__(self) -> None:
        self._rates: deque[tuple[int, Array]] = deque(maxlen=4000)
        self._forces: deque[tuple[int, Array]] = deque(maxlen=4000)

    def add(self, is_gyro: bool, stamp_ns: int, reading: Array) -> list[tuple[int, Array]]:
        """Take one sensor's reading (6,), of which only its own half counts. Returns the whole samples now complete."""
        queue = self._rates if is_gyro else self._forces
        if queue and stamp_ns <= queue[-1][0]:
            if not jumped_back(stamp_ns, queue[-1][0]):
                return []
            self._rates.clear()
            self._forces.clear()
        queue.append((stamp_ns, reading))
        rows = []
        forces = self._forces
        while self._rates and forces and self._rates[0][0] <= forces[-1][0]:
            at_ns, rate = self._rates.popleft()
            while len(forces) > 1 and forces[1][0] <= at_ns:
                forces.popleft()
            before_ns, before = forces[0]
            after_ns, after = forces[min(1, len(forces) - 1)]
            if at_ns >= before_ns:
                force = before + (after - before) * ((at_ns - before_ns) / max(after_ns - before_ns, 1))
                rows.append((at_ns, np.append(rate[:3], force[3:])))
        return rows


class StampWatch:
    """Notices a driver that leaves its stamps at zero, or stuck at any one time."""

    def __init__(self) -> None:
        self._stamp_ns = -1
        self._repeats = 0

    def is_stuck(self, stamp_ns: int) -> bool:
        """Take the next message's stamp. Returns whether the last many have all had it."""
        self._repeats = self._repeats + 1 if stamp_ns == self._stamp_ns else 0
        self._stamp_ns = stamp_ns
        return self._repeats >= STUCK_MESSAGES
