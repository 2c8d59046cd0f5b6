"""What the IMU's readings alone give away."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vio_node.diagnosis.finding import Finding, note, spells
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples, jumped_back

IMU_AXES = [f"{sensor} {axis}" for sensor in ("gyro", "accelerometer") for axis in "xyz"]
DEGREES_FIX = "publish the turn rate in rad/s: multiply by 0.0174533"
MIN_GAP_S = 0.04
# RMS of the accelerometer's sample-to-sample shaking in m/s². Rotors reach about 3.
NOTICEABLE_VIBRATION = 0.5
HARMFUL_VIBRATION = 6.0
# Gyro and accelerometer densities that no MEMS sensor gets under, or over.
_QUIETEST = np.array([3e-5, 3e-4])
_LOUDEST = np.array([2e-3, 2e-2])


@dataclass(frozen=True)
class _Second:
    time_s: float
    period_s: float
    gap_s: float
    gap_at_s: float
    rate: float  # median length of the turn rate
    force: float  # and of the specific force
    force_spread: float
    jitter: Array  # (6,): the σ of white noise that is as rough as the readings
    extremes: Array  # (12,): the highest reading, then the lowest negated
    at_extremes: Array

    @staticmethod
    def of(samples: ImuSamples, start_ns: int) -> _Second:
        steps = np.diff(samples.stamps_ns) * 1e-9
        readings = samples.readings
        # Means over short runs, since vibration would add to a length.
        runs = np.array([run.mean(axis=0) for run in np.array_split(readings, 8)])
        rate, force = np.linalg.norm(runs.reshape(-1, 2, 3), axis=2).T
        both = np.hstack([readings, -readings])
        times = (samples.stamps_ns - start_ns) * 1e-9
        return _Second(
            time_s=times[1],
            period_s=float(np.median(steps)),
            gap_s=steps.max(),
            gap_at_s=times[steps.argmax()],
            rate=float(np.median(rate)),
            force=float(np.median(force)),
            force_spread=float(np.median(abs(force - np.median(force)))),
            jitter=np.diff(readings, 2, axis=0).std(axis=0) / 6**0.5,
            extremes=both.max(axis=0),
            at_extremes=np.count_nonzero(both == both.max(axis=0), axis=0),
        )


class ImuChecks:
    """Keeps a summary of each of the last `horizon_s` seconds."""

    def __init__(self, noise: ImuNoise | None, horizon_s: int) -> None:
        self._noise = noise
        self._history = ImuHistory(span_s=2.0)
        self._seconds: deque[_Second] = deque(maxlen=horizon_s)
        self._start_ns = self._summed_ns = -1

    def add(self, samples: ImuSamples) -> None:
        """Take a batch of samples."""
        if self._start_ns < 0 or jumped_back(int(samples.stamps_ns[-1]), self._summed_ns):
            self._history = ImuHistory(span_s=2.0)
            self._start_ns = self._summed_ns = int(samples.stamps_ns[0])
        self._history.add(samples)
        # The newest are left for the next second: a sample that comes out of order is no gap.
        until_ns = self._history.latest_ns - SECOND_NS // 10
        if until_ns >= self._summed_ns + SECOND_NS:
            first, last = self._history.samples.stamps_ns.searchsorted((self._summed_ns, until_ns))
            if len(second := self._history.samples[first:last]) >= 8:
                self._seconds.append(_Second.of(second, self._start_ns))
                self._summed_ns = int(second.stamps_ns[-1])

    def findings(self) -> list[Finding]:
        """Dead axes, wrong units, gaps, clipping, vibration, and noise values that cannot be right."""
        if not self._seconds:
            return [note("imu-unchecked", "Less than a second of IMU samples came, so they were not checked.")]
        wrong = list(self._dead_axes()) or list(self._units())
        # In the wrong units, or with an axis missing, noise and vibration mean nothing.
        if wrong:
            return [*wrong, *self._gaps()]
        return [*self._gaps(), *self._clipping(), *self._vibration(), *self._noise_values()]

    def _all(self, name: str) -> Array:
        return np.array([getattr(second, name) for second in self._seconds])

    def _dead_axes(self) -> Iterator[Finding]:
        extremes = self._all("extremes")
        ranges = extremes[:, :6] + extremes[:, 6:]
        flat = (ranges == 0).mean(axis=0) > 0.9
        # A coarse gyro at rest is flat as well, so something must have moved.
        flat[:3] &= (np.median(ranges, axis=0) > np.repeat([0.005, 1.0], 3)).any()
        # A noise-free simulation has flat axes too, but no rough ones beside them.
        if flat.any() and np.median(self._all("jitter").max(axis=1)) > 1e-4:
            stuck = ", ".join(f"{IMU_AXES[axis]} stays at {extremes[-1, axis]:g}" for axis in np.flatnonzero(flat))
            yield Finding(
                "imu-dead-axis", f"An IMU axis is dead: {stuck}.", "enable it in the driver, or replace the sensor"
            )

    def _units(self) -> Iterator[Finding]:
        rates = self._all("rate")
        force = float(np.median(self._all("force")))
        if np.median(rates) > 4 or np.quantile(rates, 0.9) > 12:
            evidence = (
                f"The gyro reads {np.quantile(rates, 0.9):.1f} for seconds on end, "
                "which makes sense only in degrees per second."
            )
            yield Finding("gyro-in-degrees", evidence, DEGREES_FIX)
        reads = f"The accelerometer reads {force:.2f} where gravity alone gives 9.81"
        if 0.85 < force < 1.15 and np.median(self._all("force_spread")) < 0.2:
            yield Finding("accel-in-g", f"{reads}: it is in g.", "publish m/s²: multiply by 9.80665")
        elif force < 4:
            fix = "use the raw specific force, not the driver's gravity-free linear acceleration"
            yield Finding("gravity-removed", f"{reads}: gravity has been removed.", fix)
        elif not 8 < force < 12:
            yield Finding(
                "accel-scale", f"{reads}.", f"check its range setting and units: multiply by {9.81 / force:.4g}"
            )

    def _gaps(self) -> Iterator[Finding]:
        gaps = self._all("gap_s")
        period_s = float(np.median(self._all("period_s")))
        long = gaps > max(MIN_GAP_S, 3.5 * period_s)
        if long.any():
            yield Finding(
                "imu-gaps",
                f"The {1 / period_s:.0f} Hz IMU has gaps of up to {1e3 * gaps.max():.0f} ms, "
                f"at {spells(self._all('gap_at_s')[long], 1.5)}.",
                "deepen the driver's queue, free its USB port, and use the DDS settings in docs/running.md",
            )

    def _clipping(self) -> Iterator[Finding]:
        extremes = self._all("extremes")
        limits = extremes.max(axis=0)
        hits = np.where(extremes == limits, self._all("at_extremes"), 0)
        # At rest, rounding alone makes readings repeat, so the axis must have swung widely.
        swung = np.tile(limits[:6] + limits[6:] > np.repeat([0.2, 1.5], 3), 2)
        clipped = np.flatnonzero(swung & (hits.sum(axis=0) >= 10))
        if len(clipped):
            worst = clipped[hits.sum(axis=0)[clipped].argmax()]
            times = self._all("time_s")[hits[:, clipped].any(axis=1)]
            evidence = (
                f"The {IMU_AXES[worst % 6]} axis is clipping at {abs(limits[worst]):.4g}: "
                f"{hits[:, worst].sum()} samples, in the seconds from {spells(times, 1.5)}."
            )
            yield Finding("imu-clipping", evidence, "choose a wider range in the driver, or damp the mount")

    def _vibration(self) -> Iterator[Finding]:
        shaking = np.linalg.norm(self._all("jitter")[:, 3:], axis=1)
        harmful = shaking > HARMFUL_VIBRATION
        if harmful.sum() >= 2:
            evidence = (
                f"Vibration reaches {shaking.max():.1f} m/s² RMS, "
                f"in the seconds from {spells(self._all('time_s')[harmful], 1.5)}."
            )
            yield Finding(
                "imu-vibration", evidence, "balance the rotors, damp the mount, or enable the IMU's low-pass filter"
            )
        elif np.median(shaking) > NOTICEABLE_VIBRATION:
            yield note(
                "imu-vibration", f"The IMU vibrates by {np.median(shaking):.1f} m/s² RMS, which the filter allows for."
            )

    def _noise_values(self) -> Iterator[Finding]:
        if self._noise is None:
            return
        period_s = float(np.median(self._all("period_s")))
        noise = self._noise
        measured = np.median(self._all("jitter").reshape(-1, 2, 3), axis=2).min(axis=0) * period_s**0.5
        given = np.array([noise.gyroscope_noise_density, noise.accelerometer_noise_density])
        evidence = (
            f"The noise densities are given as {given[0]:.2g} (gyro) and {given[1]:.2g} (accelerometer); "
            f"the quietest second measures {measured[0]:.2g} and {measured[1]:.2g}"
        )
        fix = "set the densities near the measured noise, and the random walks near 2e-5 and 2e-3"
        if not min(vars(noise).values()):
            yield Finding("noise-zero", f"A noise value is zero. {evidence}.", fix)
        elif ((given < _QUIETEST) & (given < measured / 8)).any():
            yield Finding("noise-too-small", f"{evidence}: they are far too small.", fix)
        elif (given > _LOUDEST).all() or ((given * period_s**0.5 > measured / 2) & (measured > _QUIETEST)).all():
            densities = given * period_s**0.5
            fix = f"divide them by the root of the rate, which gives {densities[0]:.2g} and {densities[1]:.2g}"
            yield Finding("noise-discrete", f"{evidence}: they look like discrete σ per sample.", fix)
