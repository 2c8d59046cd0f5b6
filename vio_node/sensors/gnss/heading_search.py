"""A first heading in east-north-up, from laying the estimator's track onto the receiver's."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS

MAX_FIXES = 150
MIN_FIXES = 6
# The track must spread over this many of the receiver's σ, and this many metres, as its RMS distance from its middle.
MIN_SPREAD_SIGMAS = 2.0
MIN_SPREAD_M = 0.3
# The two tracks may differ by this share of that spread, and this many σ.
MISFIT_SHARE = 0.15
MISFIT_SIGMAS = 0.6


class _Pair(NamedTuple):
    stamp_ns: int
    world: complex
    enu: complex


class HeadingSearch:
    """Points are complex numbers here, so that a turn about the vertical is a product."""

    def __init__(self) -> None:
        self._pairs: deque[_Pair] = deque(maxlen=MAX_FIXES)
        self._is_sure = False
        self.misfit = 0.0  # of the two tracks when they were last compared, over the most that is allowed

    def add(self, stamp_ns: int, world: Array, enu: Array, sigma_m: float, is_sure: bool) -> float | None:
        """Take the antenna's position (3,) in both frames. Returns the turn from the one to the other once it is clear.

        `is_sure` says whether the estimator knows its velocity. If not, its track is off by a parabola, from that and
        from its tilt, and only what is left beyond a parabola is compared.
        """
        if is_sure != self._is_sure:
            self._pairs.clear()
            self._is_sure = is_sure
        self._pairs.append(_Pair(stamp_ns, complex(*world[:2]), complex(*enu[:2])))
        if len(self._pairs) < MIN_FIXES:
            return None
        times_s = np.array([(pair.stamp_ns - stamp_ns) / SECOND_NS for pair in self._pairs])
        tracks = np.array([(pair.world, pair.enu) for pair in self._pairs])
        trend = np.vander(times_s, 1 if is_sure else 3)
        ours, theirs = (tracks - trend @ np.linalg.lstsq(trend, tracks, rcond=None)[0]).T
        spread_m = min(_rms(ours), _rms(theirs))
        if spread_m < max(MIN_SPREAD_SIGMAS * sigma_m, MIN_SPREAD_M):
            return None
        heading = float(np.angle(np.vdot(ours, theirs)))
        self.misfit = _rms(theirs - ours * np.exp(1j * heading)) / (MISFIT_SHARE * spread_m + MISFIT_SIGMAS * sigma_m)
        if self.misfit > 1:
            # An echo, or a correction of the estimator, is among them.
            for _ in range(len(self._pairs) // 2):
                self._pairs.popleft()
            return None
        return heading


def _rms(points: Array) -> float:
    return float(np.sqrt(np.mean(abs(points) ** 2)))
