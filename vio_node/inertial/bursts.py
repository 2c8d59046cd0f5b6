"""Gives back their times to IMU samples that were stamped on arrival, several at once."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import ImuSamples

# The sampling period is the mean over this many samples. It is also how long one burst makes us expect more.
MEMORY = 128
# A sample that follows the last within this share of the period came in the same burst.
BURST_SHARE = 0.2


class BurstSpreader:
    """The last sample of a burst keeps its stamp, and the others are spread evenly back to the burst before.

    An even stream passes through at once. In one with bursts, each burst waits for the first sample of the next.
    """

    def __init__(self) -> None:
        self._stamps_ns = np.empty(0, np.int64)  # of the latest samples, as they came
        self._crowded = np.empty(0, bool)  # which of them came in one burst with the sample before
        self._held = ImuSamples.empty()  # the latest burst, as it came
        self._released_ns = 0

    def add(self, samples: ImuSamples) -> ImuSamples:
        """Take a batch. Returns the samples whose times are now known, which do not depend on how batches are cut."""
        new = samples[samples.stamps_ns > self._stamps_ns[-1]] if len(self._stamps_ns) else samples
        stamps_ns = np.append(self._stamps_ns, new.stamps_ns)
        rows = np.arange(len(self._stamps_ns), len(stamps_ns))
        oldest = np.maximum(rows - MEMORY, 0)
        periods_ns = (stamps_ns[rows] - stamps_ns[oldest]) / np.maximum(rows - oldest, 1)
        steps_ns = stamps_ns[rows] - stamps_ns[np.maximum(rows - 1, 0)]
        crowded = np.append(self._crowded, steps_ns < BURST_SHARE * periods_ns)
        self._stamps_ns = stamps_ns[-MEMORY:]
        self._crowded = crowded[-MEMORY:]
        if not crowded.any() and not len(self._held):
            self._released_ns = int(stamps_ns[-1]) if len(new) else self._released_ns
            return samples

        released = []
        for index, row in enumerate(rows):
            if not crowded[row]:
                released.append(self._spread(periods_ns[index]))
            self._held = ImuSamples.joined([self._held, new[index : index + 1]])
            # One crowded sample is only jitter, or the first sample after a gap.
            if np.count_nonzero(crowded[max(row - MEMORY + 1, 0) : row + 1]) < 2:
                released.append(self._spread(periods_ns[index]))
        return ImuSamples.joined(released)

    def flush(self) -> ImuSamples:
        """The data has ended. Returns the last burst as it came."""
        held = self._held
        self._held = ImuSamples.empty()
        return held

    def _spread(self, period_ns: float) -> ImuSamples:
        burst = self.flush()
        if not len(burst):
            return burst
        last_ns = int(burst.stamps_ns[-1])
        # Samples that were lost must still leave a gap.
        step_ns = min((last_ns - self._released_ns) / len(burst), 2 * period_ns)
        self._released_ns = last_ns
        steps_back: Array = np.arange(len(burst))[::-1]
        return ImuSamples(last_ns - (steps_back * step_ns).astype(np.int64), burst.readings)
