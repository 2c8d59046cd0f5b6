"""Integration of IMU samples between two times, with its Jacobian and its noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import ImuSettings

# Half the span over which the readings at an image's time are averaged.
RATE_SPAN_NS = 4_000_000
# An interval longer than this lacks samples. What the rig may have done unseen, per second of it:
GAP_S = 0.03
_UNSEEN_CHANGE = np.repeat([2.0, 5.0], 3)  # rad/s², m/s³


@dataclass(frozen=True)
class Increment:
    """Motion without gravity, in the axes of the IMU at the start.

    Errors are ordered position, rotation (on the left of R), velocity. `by_reading` (9, 6) is their
    derivative by a constant added to the corrected readings, and `mean_raw` the mean raw reading.
    """

    duration_s: float
    position: Array
    R: Array
    velocity: Array
    by_reading: Array
    covariance: Array
    mean_raw: Array

    def after(self, R_frame_start: Array) -> Increment:
        """In the axes of another frame, with R the attitude in it at the end."""
        R, axes = R_frame_start, np.kron(rotations.IDENTITY, R_frame_start)
        turned = (
            R @ self.position,
            R @ self.R,
            R @ self.velocity,
            axes @ self.by_reading,
            sandwich(axes, self.covariance),
        )
        return Increment(self.duration_s, *turned, self.mean_raw)


@dataclass(frozen=True)
class ProcessNoise:
    """Per axis, gyro then accelerometer.

    `roughness` is the share of the change between two samples that counts as integration error.
    """

    white: Array
    walk: Array
    roughness: Array

    @staticmethod
    def of(noise: ImuNoise, settings: ImuSettings) -> ProcessNoise:
        return ProcessNoise(
            np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3),
            np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3),
            np.repeat([settings.gyro_roughness, settings.accel_roughness], 3),
        )


def resample(samples: ImuSamples, start_ns: int, end_ns: int) -> tuple[Array, Array, Array]:
    """Times from the start (n + 1,), readings there (n + 1, 6), and each step's sample spacing (n,).

    The samples at both ends are split at the interval's limits. Past the data, the last reading holds.
    """
    near = samples.around(start_ns, end_ns)
    duration_s = (end_ns - start_ns) * 1e-9
    times, readings = (near.stamps_ns - start_ns) * 1e-9, near.readings.copy()
    if times[0] > 0:
        times, readings = np.append(0.0, times), np.vstack([readings[0], readings])
    if times[-1] < duration_s or len(times) < 2:
        times, readings = np.append(times, duration_s + 1e-9), np.vstack([readings, readings[-1]])
    spacing = times[1:] - times[:-1]
    first = readings[0] - (readings[1] - readings[0]) * (times[0] / spacing[0])
    readings[-1] += (readings[-1] - readings[-2]) * ((duration_s - times[-1]) / spacing[-1])
    readings[0], times[0], times[-1] = first, 0.0, duration_s
    return times, readings, spacing


def turn(samples: ImuSamples, start_ns: int, end_ns: int) -> Array:
    """R_start_end from the raw gyro, good enough to predict where a feature went."""
    times, readings, _ = resample(samples, start_ns, end_ns)
    return rotations.exp((times[1:] - times[:-1]) @ (readings[1:, :3] + readings[:-1, :3]) / 2)


def turns_to(samples: ImuSamples, stamps_ns: Array, at_ns: int, scale: Array, bias: Array) -> Array:
    """R_at_stamp for each of some stamps, from the gyro."""
    wanted = np.append(stamps_ns, at_ns)
    times, readings, _ = resample(samples, int(wanted.min()), int(wanted.max()))
    rates, wanted = (readings[1:, :3] + readings[:-1, :3]) / 2 * scale[:3] - bias[:3], (wanted - wanted.min()) * 1e-9
    path = np.vstack([rotations.IDENTITY[None], rotations.accumulate(rotations.exp(rates * np.diff(times)[:, None]))])
    steps = np.clip(times.searchsorted(wanted) - 1, 0, len(rates) - 1)
    R = path[steps] @ rotations.exp(rates[steps] * (wanted - times[steps])[:, None])
    return R[-1].T @ R[:-1]


def integrate(
    samples: ImuSamples, start_ns: int, end_ns: int, scale: Array, bias: Array, noise: ProcessNoise
) -> Increment:
    """Integrate `scale * reading - bias` by the trapezoidal rule."""
    times, raw, spacing = resample(samples, start_ns, end_ns)
    duration_s, dt = float(times[-1]), (times[1:] - times[:-1])[:, None]
    corrected = raw * scale - bias
    R = np.empty((len(times), 3, 3))
    R[0] = rotations.IDENTITY
    R[1:] = rotations.accumulate(rotations.exp((corrected[1:, :3] + corrected[:-1, :3]) * (dt / 2)))
    force = apply(R, corrected[:, 3:])
    kicks = (force[1:] + force[:-1]) * (dt / 2)
    remaining = duration_s - times[1:, None] + dt / 2

    # A turn error in one step swings all the velocity and position gained after that step's middle.
    gains = np.hstack([kicks * remaining, kicks])
    later = np.cumsum(gains[::-1], axis=0)[::-1]
    swung = rotations.skew((later - gains / 2).reshape(-1, 2, 3))
    R_dt = (R[1:] + R[:-1]) * (dt[..., None] / 2)
    by_step = np.zeros((len(dt), 9, 6))
    by_step[:, 0:3, :3] = -swung[:, 0] @ R_dt
    by_step[:, 3:6, :3] = by_step[:, 6:9, 3:] = R_dt
    by_step[:, 6:9, :3] = -swung[:, 1] @ R_dt
    by_step[:, 0:3, 3:] = R_dt * remaining[..., None]

    # Sensor noise itself makes readings rough, so the two do not add: the larger counts.
    change = noise.roughness * (raw[1:] - raw[:-1])
    variance = np.maximum(noise.white**2 / (dt + 1e-12), np.einsum("ni,ni->i", change, change) / len(change))
    if spacing.max() > GAP_S:
        # The error is one bias over the whole gap, so a step that covers part of it takes a larger share.
        gap = np.where(spacing > GAP_S, spacing, 0.0)[:, None]
        variance += (_UNSEEN_CHANGE * np.minimum(gap, 0.5)) ** 2 * gap / (dt + 1e-12)
    root = (by_step * np.sqrt(variance)[:, None]).transpose(1, 0, 2).reshape(9, -1)
    mean_raw = dt[:, 0] @ (raw[1:] + raw[:-1]) / (2 * duration_s) if duration_s > 0 else raw[0]
    return Increment(duration_s, later[0, :3], R[-1], later[0, 3:], by_step.sum(axis=0), root @ root.T, mean_raw)


def by_time_shift(increment: Increment, first: Array, last: Array) -> Array:
    """Derivative (9,) of an increment by a shift of both its ends, given the corrected readings there."""
    spin = rotations.skew(first[:3])
    position = increment.velocity - first[3:] * increment.duration_s - spin @ increment.position
    velocity = increment.R @ last[3:] - first[3:] - spin @ increment.velocity
    return np.concatenate([position, increment.R @ last[:3] - first[:3], velocity])
