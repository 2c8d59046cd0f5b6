"""An IMU's noise densities from a recording at rest, by the Allan deviation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import SECOND_NS, ImuSamples

MIN_DURATION_S = 10.0
# Shorter times show the sensor's own low-pass filter, not its noise.
SHORTEST_S = 0.1
MIN_CLUSTERS = 9
MAX_CHANGE = np.repeat([0.02, 0.3], 3)  # of a second's mean, in rad/s and m/s²


@dataclass(frozen=True)
class Allan:
    """The fitted densities, and the deviations (times, 6). Unless the random walks are `resolved`, they are upper
    bounds.
    """

    noise: ImuNoise
    rate_hz: float
    times_s: Array
    deviations: Array
    resolved: bool


def analyse(imu: ImuSamples) -> Allan:
    """The noise of a recording at rest. Raises InputError if it is too short, or the IMU moves."""
    duration_s = (imu.stamps_ns[-1] - imu.stamps_ns[0]) / SECOND_NS
    if duration_s < MIN_DURATION_S or len(imu) < 10 * duration_s:
        raise InputError(
            f"has {len(imu)} IMU samples over {duration_s:.1f} s; the noise takes {MIN_DURATION_S:g} s at rest or more"
        )
    rate_hz = (len(imu) - 1) / duration_s
    readings = imu.readings - np.median(imu.readings, axis=0)
    sums = np.cumsum(readings, axis=0) / rate_hz
    second = round(rate_hz / 4)
    if (moved := (4 * abs(sums[second:] - sums[:-second]) > MAX_CHANGE).any(axis=1)).any():
        raise InputError(f"the IMU moves {moved.argmax() / rate_hz:.1f} s in; the noise takes a recording at rest")
    counts = np.unique(np.geomspace(1, len(imu) // MIN_CLUSTERS, 60).astype(np.intp))
    times = counts / rate_hz
    second_differences = (sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m] for m in counts)
    variances = np.array([(each**2).mean(axis=0) for each in second_differences]) / (2 * times[:, None] ** 2)
    if not variances.all():
        raise InputError("an axis of the IMU never changes, so it shows no noise")
    # White noise, the flat floor of flicker, and the random walk. Long times have few clusters and count for less.
    used = times >= SHORTEST_S
    shapes = np.column_stack([1 / times, np.ones_like(times), times / 3])[used]
    trust = np.minimum(times[used] ** -0.25, 1.0)
    fits = np.array([nnls(shapes * (trust / axis)[:, None], trust)[0] for axis in variances[used].T])
    bounds = 3 * variances[-1] / times[-1]
    resolved = fits[:, 2].reshape(2, 3).mean(axis=1) > bounds.reshape(2, 3).mean(axis=1) / 2
    white, walk, bound = (np.sqrt(part.reshape(2, 3).mean(axis=1)) for part in (fits[:, 0], fits[:, 2], bounds))
    noise = ImuNoise(*white.tolist(), *np.where(resolved, walk, bound).tolist())
    return Allan(noise, float(rate_hz), times, np.sqrt(variances), bool(resolved.all()))
