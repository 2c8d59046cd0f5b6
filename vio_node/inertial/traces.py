"""What the IMU's readings say by themselves: that it was knocked, or that nothing shakes it."""

from __future__ import annotations

from collections import deque

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.integration import has_gap
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# A knock is a step between two samples that is this many times the usual one, and no smaller than the second figure.
KNOCK_RATIO = 6.0
_LEAST_KNOCK = np.repeat([0.2, 1.0], 3)  # rad/s, m/s²
USUAL_STEP_MEMORY_S = 1.0
# The smallest ranges that sensors are set to are 250 °/s and 2 g. A reading that sticks out there is clipped.
_LEAST_RANGE = np.repeat([2.0, 15.0], 3)
# What a knock did to the velocity shows in the images for this long.
KNOCK_MEMORY_NS = SECOND_NS
# The rig is quiet if each frame's mean reading has stayed this near their common mean for this long.
_QUIET_BAND = np.repeat([0.008, 0.06], 3)
QUIET_SPAN_NS = 3 * SECOND_NS // 10


class ImuTraces:
    """Looks at the raw samples, one frame's worth at a time."""

    def __init__(self) -> None:
        self.knocked = False  # whether the IMU may lately have missed motion
        self.quiet = False
        self._knock_ns: int | None = None
        self._usual_squared_step: Array | None = None
        self._means: deque[tuple[int, Array]] = deque()

    @property
    def mean_reading(self) -> Array:
        """The mean raw reading (6,) of the last frame."""
        return self._means[-1][1]

    def observe(self, imu: ImuSamples, start_ns: int, end_ns: int) -> None:
        """Take the interval since the last frame."""
        samples = imu.around(start_ns, end_ns)
        if self._shows_knock(samples, (end_ns - start_ns) / SECOND_NS):
            self._knock_ns = end_ns
        self.knocked = self._knock_ns is not None and end_ns - self._knock_ns < KNOCK_MEMORY_NS

        self._means.append((start_ns, samples.readings.mean(axis=0)))
        while len(self._means) > 2 and end_ns - self._means[1][0] >= QUIET_SPAN_NS:
            self._means.popleft()
        means = np.array([mean for _, mean in self._means])
        long_enough = end_ns - self._means[0][0] >= QUIET_SPAN_NS
        self.quiet = bool(long_enough and (abs(means - means.mean(axis=0)) < _QUIET_BAND).all())

    def _shows_knock(self, samples: ImuSamples, elapsed_s: float) -> bool:
        """Whether the samples have a jolt, a clipped reading or a gap."""
        if has_gap(samples):
            return True
        steps = np.diff(samples.readings, axis=0)
        squared = steps**2
        usual = squared.mean(axis=0) if self._usual_squared_step is None else self._usual_squared_step
        self._usual_squared_step = usual + (squared.mean(axis=0) - usual) * min(elapsed_s / USUAL_STEP_MEMORY_S, 1.0)
        jolted = squared > np.maximum(KNOCK_RATIO**2 * usual, _LEAST_KNOCK**2)
        clipped = (steps == 0) & (abs(samples.readings[1:]) > _LEAST_RANGE)
        return bool((jolted | clipped).any())
