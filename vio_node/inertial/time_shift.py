"""How the IMU's readings over an interval depend on a time offset that is still uncertain.

A rig shakes faster than an unknown offset is long, and then the readings at the interval's two ends say little about
a shift of it. So the dependence is fitted over the offset's whole distribution, and what the fit leaves counts as
noise (statistical linearisation).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from vio_node.geometry.arrays import Array
from vio_node.inertial.integration import RATE_SPAN_NS, resample
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds

# Equally likely errors of the offset, in σ.
_SIGMA_POINTS = ndtri(np.linspace(0, 1, 17)[1::2])
_SHIFTS = np.append(0.0, _SIGMA_POINTS / _SIGMA_POINTS[-1])  # no shift, and then those, as shares of the largest


@dataclass(frozen=True)
class TimeShift:
    """Raw readings (6,) that stand for the interval's ends, and the covariance (6, 6) of the error that they leave in
    its integral.
    """

    first: Array
    last: Array
    covariance: Array


def reach_ns(sigma_s: float) -> int:
    """How far past an interval `time_shift` reads the samples."""
    return max(nanoseconds(_SIGMA_POINTS[-1] * sigma_s), RATE_SPAN_NS)


def time_shift(samples: ImuSamples, start_ns: int, end_ns: int, sigma_s: float) -> TimeShift:
    """For an interval whose two ends share an error with this σ."""
    margin_ns = reach_ns(sigma_s)
    interval = resample(samples, start_ns - margin_ns, end_ns + margin_ns)
    steps = (interval.readings[1:] + interval.readings[:-1]) * interval.steps_s[:, None] / 2
    shifts_s = _SHIFTS[1:] * (margin_ns / SECOND_NS)
    times_s = (_SHIFTS * margin_ns + ((margin_ns,), (end_ns - start_ns + margin_ns,))) / SECOND_NS
    # The share of each step that lies before each time gives the integral up to there.
    shares = (times_s[..., None] - interval.times_s[:-1]) / (interval.steps_s + 1e-300)
    shifted = np.minimum(np.maximum(shares, 0.0), 1.0) @ steps
    gained = shifted[:, 1:] - shifted[:, :1]
    first, last = shifts_s @ gained / (shifts_s @ shifts_s)
    misses = gained[1] - gained[0] - shifts_s[:, None] * (last - first)
    # The readings are averaged over a few milliseconds however sure the offset is. The misses grow with the square.
    misses *= (sigma_s * _SIGMA_POINTS[-1] / shifts_s[-1]) ** 2
    return TimeShift(first, last, misses.T @ misses / len(misses))
