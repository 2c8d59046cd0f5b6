"""What the IMU's readings say by themselves: that it was knocked, and on which axes the motion changes."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.integration import has_gap
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# The past that is looked at. What a knock did to the velocity shows in the images for as long.
RECENT_NS = SECOND_NS
# The IMU is quiet once no axis has changed for this long.
QUIET_NS = 3 * SECOND_NS // 10
# Frames' mean readings that scatter less than this are steady, in rad/s and m/s².
STEADY_SIGMA = np.repeat([0.005, 0.04], 3)
# A knock is a step between two samples that is this many times the usual one, or that scatter if it is larger.
KNOCK_RATIO = 10.0
# The smallest ranges that sensors are set to are 250 °/s and 2 g. A reading that sticks out there is clipped.
_LEAST_RANGE = np.repeat([2.0, 15.0], 3)


@dataclass(frozen=True)
class _Interval:
    """The raw readings between two frames."""

    start_ns: int
    mean: Array  # (6,)
    mean_squared_step: Array  # (6,): from one sample to the next
    knocked: bool


class ImuTraces:
    """Looks at the raw samples, one frame's worth at a time."""

    def __init__(self) -> None:
        self.knocked = False  # whether the IMU may lately have missed motion
        self.changing = np.zeros(6, bool)  # for each axis, whether it has lately been other than steady
        self.quiet = False
        self._recent: deque[_Interval] = deque()

    @property
    def mean_reading(self) -> Array:
        """The mean raw reading (6,) of the last frame."""
        return self._recent[-1].mean

    @property
    def vibration(self) -> float:
        """The mean squared step between two of the accelerometer's samples in the last frame, in (m/s²)²."""
        return float(self._recent[-1].mean_squared_step[3:].sum())

    def observe(self, imu: ImuSamples, start_ns: int, end_ns: int) -> None:
        """Take the interval since the last frame."""
        samples = imu.around(start_ns, end_ns)
        squared_steps = (samples.readings[1:] - samples.readings[:-1]) ** 2
        knocked = has_gap(samples) or self._has_jolt(samples.readings[1:], squared_steps)
        mean_squared_step = squared_steps.sum(axis=0) / max(len(squared_steps), 1)
        self._recent.append(_Interval(start_ns, _mean(samples.readings), mean_squared_step, knocked))
        while len(self._recent) > 2 and end_ns - self._recent[1].start_ns >= RECENT_NS:
            self._recent.popleft()

        self.knocked = any(interval.knocked for interval in self._recent)
        means = np.array([interval.mean for interval in self._recent])
        self.changing = _scatters(means)
        older = sum(end_ns - interval.start_ns >= QUIET_NS for interval in self._recent)
        self.quiet = bool(older and not _scatters(means[older - 1 :]).any())

    def _has_jolt(self, readings: Array, squared_steps: Array) -> bool:
        """Whether a reading leaps, or is clipped."""
        usual = _mean(np.array([interval.mean_squared_step for interval in self._recent] or squared_steps))
        leaps = squared_steps > KNOCK_RATIO**2 * (usual + STEADY_SIGMA**2)
        clipped = (squared_steps == 0) & (abs(readings) > _LEAST_RANGE)
        return bool((leaps | clipped).any())


def _mean(rows: Array) -> Array:
    """On so few rows, `np.mean` takes three times as long."""
    return np.add.reduce(rows) / len(rows)


def _scatters(means: Array) -> Array:
    """For each axis, whether mean readings (n, 6) are other than steady."""
    return _mean((means - _mean(means)) ** 2) > STEADY_SIGMA**2
