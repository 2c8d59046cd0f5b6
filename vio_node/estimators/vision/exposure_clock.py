"""When a camera took its images, where the host has stamped them on arrival."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, stdtrit

from vio_node.geometry.chi2 import GATE_PROBABILITY
from vio_node.inertial.samples import SECOND_NS

MEMORY_NS = 10 * SECOND_NS
_MICROSECONDS = -3  # digits to round to, so that stamps without jitter stay as they are
_GATE_SIGMAS = float(ndtri(GATE_PROBABILITY))


@dataclass(frozen=True)
class Exposure:
    """An image's time on its camera's clock, and the variance in s² of the time since the image before."""

    stamp_ns: int
    step_variance: float = 0.0


class ExposureClock:
    """A camera exposes on a steady beat, with some images lost. This fits that beat to the stamps.

    The mean delay stays in, for the time offset to take up.
    """

    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._beats = array("q")
        self._last_ns = 0
        self._period_ns = 0.0
        self._jitter_ns = 0.0
        self.max_advance_ns = 0  # the next exposure is put no further than this after its stamp

    def add(self, stamp_ns: int) -> Exposure:
        """Take the next image's stamp."""
        periods = max(round((stamp_ns - self._last_ns) / self._period_ns), 1) if self._period_ns else 1
        expected_ns = self._last_ns + round(periods * self._period_ns)
        if self._has_lost_the_beat(stamp_ns - expected_ns):
            del self._stamps_ns[:]
            del self._beats[:]
        self._beats.append(self._beats[-1] + periods if self._beats else 0)
        self._stamps_ns.append(stamp_ns)
        while stamp_ns - self._stamps_ns[0] > MEMORY_NS:
            del self._stamps_ns[0]
            del self._beats[0]
        self._last_ns = stamp_ns
        if len(self._beats) < 3:
            self._period_ns = (stamp_ns - self._stamps_ns[0]) / periods
            return Exposure(stamp_ns, (self.max_advance_ns / SECOND_NS) ** 2 / 2)

        beats = np.array(self._beats) - (sum(self._beats) / len(self._beats))
        times_ns = (np.array(self._stamps_ns) - stamp_ns).astype(float)
        self._period_ns = float(beats @ times_ns / (beats @ beats))
        fitted_ns = times_ns.sum() / len(beats) + self._period_ns * beats
        misses_ns = times_ns - fitted_ns
        self._jitter_ns = math.sqrt(misses_ns @ misses_ns / (len(beats) - 2))
        if self._scatter_ns() > self._period_ns / 2:
            # It is not sure on which beat each stamp lies.
            self.max_advance_ns = 0
            return Exposure(stamp_ns, 2 * (self._jitter_ns / SECOND_NS) ** 2)
        self._last_ns += min(round(int(fitted_ns[-1]), _MICROSECONDS), self.max_advance_ns)
        self.max_advance_ns = round(int(2 * self._jitter_ns), _MICROSECONDS)
        if not self.max_advance_ns:
            return Exposure(self._last_ns)
        # The fit has moved by some amount that is as likely to be wrong as right, and the period is uncertain too.
        variance_ns2 = (self._last_ns - expected_ns) ** 2 + (periods * self._jitter_ns) ** 2 / (beats @ beats)
        return Exposure(self._last_ns, float(variance_ns2) / SECOND_NS**2)

    def _scatter_ns(self) -> float:
        """How far from its beat a stamp may lie, given how few there are to tell the jitter by."""
        return _gate_sigmas(len(self._beats) - 2) * self._jitter_ns

    def _has_lost_the_beat(self, miss_ns: int) -> bool:
        """Whether the camera has changed its rate, or has none. Delays have a long tail, so the gate is doubled."""
        if len(self._beats) < 3:
            return False
        is_far = round(abs(miss_ns), _MICROSECONDS) > 2 * self._scatter_ns()
        return bool(is_far or _GATE_SIGMAS * self._jitter_ns > self._period_ns / 2)


@lru_cache
def _gate_sigmas(freedoms: int) -> float:
    return float(stdtrit(freedoms, GATE_PROBABILITY))
