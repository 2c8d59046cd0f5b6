"""Integration of IMU samples between two times, with its Jacobian and its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.kernels import doubles, load_kernel
from vio_node.settings import ImuSettings

# Half the span over which the readings at an image's time are averaged.
RATE_SPAN_NS = 4_000_000
# An interval longer than this lacks samples. What the rig may have done unseen, per second of it:
GAP_S = 0.03
_UNSEEN_CHANGE = np.repeat([2.0, 5.0], 3)  # rad/s², m/s³
INCREMENT_KERNEL = load_kernel("inertial", "increments")
_STEP_SIZE = 16  # the doubles that increments.c keeps of each step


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
        """This increment in the axes of another frame. `R` then is the IMU's attitude in that frame at the end."""
        axes = np.kron(rotations.IDENTITY, R_frame_start)
        return replace(
            self,
            position=R_frame_start @ self.position,
            R=R_frame_start @ self.R,
            velocity=R_frame_start @ self.velocity,
            by_reading=axes @ self.by_reading,
            covariance=sandwich(axes, self.covariance),
        )


@dataclass(frozen=True)
class ProcessNoise:
    """The IMU's noise, with six values each: the gyro's axes, then the accelerometer's.

    `white` and `walk` are densities. `roughness` is the share of the change between two samples that counts as
    integration error. In the optimisers, the accelerometer's bias decays with `accel_bias_time_s`.
    """

    white: Array
    walk: Array
    roughness: Array
    accel_bias_time_s: float = np.inf

    @staticmethod
    def of(noise: ImuNoise, settings: ImuSettings) -> ProcessNoise:
        """From a calibration's densities and the settings."""
        return ProcessNoise(
            np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3),
            np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3),
            np.repeat([settings.gyro_roughness, settings.accel_roughness], 3),
        )


@dataclass(frozen=True)
class Interval:
    """The readings over an interval, with its two ends interpolated."""

    times_s: Array  # (n + 1,), from the start
    readings: Array  # (n + 1, 6)
    spacings_s: Array  # (n,): how far apart the real samples around each step are

    @property
    def steps_s(self) -> Array:
        """The length (n,) of each step."""
        return self.times_s[1:] - self.times_s[:-1]

    @property
    def mean_rates(self) -> Array:
        """The gyro's mean raw reading (n, 3) in each step."""
        return (self.readings[1:, :3] + self.readings[:-1, :3]) / 2


def resample(samples: ImuSamples, start_ns: int, end_ns: int) -> Interval:
    """Cut an interval out of the samples. Before and past the data, the nearest reading holds."""
    near = samples.around(start_ns, end_ns)
    duration_s = (end_ns - start_ns) * 1e-9
    times = (near.stamps_ns - start_ns) * 1e-9
    readings = near.readings.copy()
    if times[0] > 0:
        times = np.append(0.0, times)
        readings = np.vstack([readings[0], readings])
    if times[-1] < duration_s or len(times) < 2:
        times = np.append(times, duration_s + 1e-9)
        readings = np.vstack([readings, readings[-1]])
    spacings = times[1:] - times[:-1]
    first = readings[0] - (readings[1] - readings[0]) * (times[0] / spacings[0])
    readings[-1] += (readings[-1] - readings[-2]) * ((duration_s - times[-1]) / spacings[-1])
    readings[0] = first
    times[0] = 0.0
    times[-1] = duration_s
    return Interval(times, readings, spacings)


def reading_at(samples: ImuSamples, stamp_ns: int) -> Array:
    """The raw reading (6,) at a time, averaged over a few milliseconds."""
    return samples.mean(stamp_ns - RATE_SPAN_NS, stamp_ns + RATE_SPAN_NS)


def turn(samples: ImuSamples, start_ns: int, end_ns: int) -> Array:
    """R_start_end from the raw gyro, good enough to predict where a feature went."""
    interval = resample(samples, start_ns, end_ns)
    return rotations.exp(interval.steps_s @ interval.mean_rates)


def turns_to(samples: ImuSamples, stamps_ns: Array, at_ns: int, scale: Array, bias: Array) -> Array:
    """From the gyro, the rotations (n, 3, 3) that take the IMU's axes at each stamp into those at `at_ns`."""
    wanted_ns = np.append(stamps_ns, at_ns)
    interval = resample(samples, int(wanted_ns.min()), int(wanted_ns.max()))
    wanted_s = (wanted_ns - wanted_ns.min()) * 1e-9
    rates = interval.mean_rates * scale[:3] - bias[:3]
    after_each_step = rotations.accumulate(rotations.exp(rates * interval.steps_s[:, None]))
    path = np.vstack([rotations.IDENTITY[None], after_each_step])
    steps = np.clip(interval.times_s.searchsorted(wanted_s) - 1, 0, len(rates) - 1)
    R = path[steps] @ rotations.exp(rates[steps] * (wanted_s - interval.times_s[steps])[:, None])
    return R[-1].T @ R[:-1]


def integrate(
    samples: ImuSamples, start_ns: int, end_ns: int, scale: Array, bias: Array, noise: ProcessNoise
) -> Increment:
    """Integrate `scale * reading - bias` by the trapezoidal rule."""
    interval = resample(samples, start_ns, end_ns)
    raw = interval.readings
    duration_s = float(interval.times_s[-1])
    dt = interval.steps_s[:, None]
    corrected = raw * scale - bias
    variances = _step_variances(interval, noise)
    mean_raw = dt[:, 0] @ (raw[1:] + raw[:-1]) / (2 * duration_s) if duration_s > 0 else raw[0]
    if INCREMENT_KERNEL is not None:
        gained, R, by_reading, covariance = np.empty(6), rotations.IDENTITY.copy(), np.zeros((9, 6)), np.zeros((9, 9))
        steps = np.empty((len(dt), _STEP_SIZE))
        INCREMENT_KERNEL(
            "integrate",
            interval.times_s,
            doubles(corrected),
            doubles(variances),
            steps,
            gained,
            R,
            by_reading,
            covariance,
        )
        return Increment(duration_s, gained[:3], R, gained[3:], by_reading, covariance, mean_raw)

    R = np.empty((len(raw), 3, 3))
    R[0] = rotations.IDENTITY
    R[1:] = rotations.accumulate(rotations.exp((corrected[1:, :3] + corrected[:-1, :3]) * (dt / 2)))
    force = apply(R, corrected[:, 3:])
    velocity_steps = (force[1:] + force[:-1]) * (dt / 2)
    remaining_s = duration_s - interval.times_s[1:, None] + dt / 2

    # A turn error in one step swings all the position and velocity that are gained after that step's middle.
    gained = np.hstack([velocity_steps * remaining_s, velocity_steps])
    gained_from_here = np.cumsum(gained[::-1], axis=0)[::-1]
    swung = rotations.skew((gained_from_here - gained / 2).reshape(-1, 2, 3))
    R_dt = (R[1:] + R[:-1]) * (dt[..., None] / 2)
    by_step = np.zeros((len(dt), 9, 6))
    by_step[:, 0:3, :3] = -swung[:, 0] @ R_dt
    by_step[:, 3:6, :3] = R_dt
    by_step[:, 6:9, :3] = -swung[:, 1] @ R_dt
    by_step[:, 0:3, 3:] = R_dt * remaining_s[..., None]
    by_step[:, 6:9, 3:] = R_dt

    sigmas = np.sqrt(variances)
    root = (by_step * sigmas[:, None]).transpose(1, 0, 2).reshape(9, -1)
    return Increment(
        duration_s=duration_s,
        position=gained_from_here[0, :3],
        R=R[-1],
        velocity=gained_from_here[0, 3:],
        by_reading=by_step.sum(axis=0),
        covariance=root @ root.T,
        mean_raw=mean_raw,
    )


def _step_variances(interval: Interval, noise: ProcessNoise) -> Array:
    """The variance (n, 6) of the error of each step's mean reading."""
    dt = interval.steps_s[:, None] + 1e-12
    # Sensor noise itself makes readings rough, so the two do not add: the larger counts.
    change = noise.roughness * (interval.readings[1:] - interval.readings[:-1])
    variances = np.maximum(noise.white**2 / dt, np.einsum("ni,ni->i", change, change) / len(change))
    if interval.spacings_s.max() > GAP_S:
        # The error is one bias over the whole gap, so a step that covers part of it takes a larger share.
        gap_s = np.where(interval.spacings_s > GAP_S, interval.spacings_s, 0.0)[:, None]
        variances += (_UNSEEN_CHANGE * np.minimum(gap_s, 0.5)) ** 2 * gap_s / dt
    return variances


def by_time_shift(increment: Increment, first: Array, last: Array) -> Array:
    """Derivative (9,) of an increment by a shift of both its ends, given the corrected readings there."""
    spin = rotations.skew(first[:3])
    position = increment.velocity - first[3:] * increment.duration_s - spin @ increment.position
    velocity = increment.R @ last[3:] - first[3:] - spin @ increment.velocity
    return np.concatenate([position, increment.R @ last[:3] - first[:3], velocity])


def has_gap(samples: ImuSamples) -> bool:
    """Whether samples are missing between these, or they are too few to tell."""
    return len(samples) < 2 or bool((samples.stamps_ns[1:] - samples.stamps_ns[:-1]).max() * 1e-9 > GAP_S)
