"""An uncalibrated IMU with a magnetometer, which rests on a table and is then moved by hand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.sensors.magnetometer.simulation import EARTH_FIELD_T
from vio_node.simulation.motion import Motion
from vio_node.simulation.sensors import ideal_readings

RATE_HZ = 250.0
REST_S = 10.0
PICK_UP_S = 2.0
WAVES = 4
# σ of the gyro's errors, then of the accelerometer's: noise in each sample, bias, and scale and misalignment.
NOISE = np.repeat([0.002, 0.05], 3)
BIAS = np.repeat([0.005, 0.03], 3)
SKEW = 0.002
FIELD_NOISE_T = 7e-7
LEFTOVER_IRON_T = 2e-7
FIELD_LATENCY_S = 0.01


@dataclass(frozen=True)
class Handling:
    """Each angle and each coordinate swings with these RMS values, at about these rates in rad/s."""

    swing_rad: float = 0.7
    swing_rate: float = 1.0
    reach_m: float = 0.1
    reach_rate: float = 1.5
    vibration: float = 0.0  # the RMS of the accelerometer in m/s², from a motor beside it
    magnet_t: float = 0.0  # the field of a magnet that is fixed to the sensor when it is picked up


KINDS = {
    "slow": Handling(),
    "fast rotation": Handling(swing_rate=7.0),
    "fast translation": Handling(swing_rad=0.3, swing_rate=3.0, reach_m=0.25, reach_rate=6.0),
    "vibration": Handling(vibration=4.0),
    "attached magnet": Handling(swing_rate=2.0, magnet_t=15e-6),
}


def handled(handling: Handling, seed: int, duration_s: float) -> tuple[ImuSamples, MagneticSamples, Array]:
    """The samples, and the true R_enu_imu at each."""
    rng = np.random.default_rng(seed)
    motion = _motion(handling, rng)
    times = np.arange(0.0, duration_s, 1 / RATE_HZ)
    # A sample is the mean over the period before its stamp.
    ideal = ideal_readings(motion, times - 0.5 / RATE_HZ)
    readings = np.hstack([part @ (np.eye(3) + rng.normal(0, SKEW, (3, 3))) for part in np.hsplit(ideal, 2)])
    readings += rng.normal(0, BIAS) + rng.normal(0, NOISE, readings.shape)
    # The motor is faster than the samples, and shakes the gyro too.
    shaking = np.sin(2 * np.pi * rng.uniform(140, 200) * times[:, None] + rng.uniform(0, 2 * np.pi, 6))
    readings += handling.vibration * np.repeat([0.02, 1.0], 3) * (shaking + rng.normal(0, 0.7, readings.shape))
    fields = apply(transposed(motion(times - FIELD_LATENCY_S)[1]), EARTH_FIELD_T)
    fields += rng.normal(0, LEFTOVER_IRON_T, 3) + rng.normal(0, FIELD_NOISE_T, fields.shape)
    magnet = rng.standard_normal(3)
    fields += _picked_up(times) * magnet * handling.magnet_t / np.linalg.norm(magnet)
    stamps = SECOND_NS + np.round(times * SECOND_NS).astype(np.int64)
    return ImuSamples(stamps, readings), MagneticSamples(stamps, fields), motion(times)[1]


def _picked_up(times: Array) -> Array:
    """A smooth step (n, 1) from 0 to 1."""
    share = np.clip((times[:, None] - REST_S) / PICK_UP_S, 0, 1)
    return share - np.sin(2 * np.pi * share) / (2 * np.pi)


def _motion(handling: Handling, rng: np.random.Generator) -> Motion:
    amplitudes = np.repeat([handling.reach_m, handling.swing_rad], 3) * np.sqrt(2 / WAVES)
    rates = np.repeat([handling.reach_rate, handling.swing_rate], 3) * rng.uniform(0.3, 1.6, (WAVES, 6))
    phases = rng.uniform(0, 2 * np.pi, (WAVES, 6))
    heading = np.array([rng.uniform(-np.pi, np.pi), 0.0, 0.0])

    def at(times: Array) -> tuple[Array, Array]:
        axes = _picked_up(times) * amplitudes * np.sin(rates * times[:, None, None] + phases).sum(axis=1)
        return axes[:, :3], Rotation.from_euler("ZYX", heading + axes[:, 3:]).as_matrix()

    return at
