"""A simulated rig and its IMU."""

from __future__ import annotations

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise, Rig
from vio_node.inertial.samples import GRAVITY
from vio_node.simulation.motion import Motion

LENSES = {
    "radtan": Camera(
        752, 480, fx=455.0, fy=454.0, cx=371.0, cy=243.0, distortion="radtan", coefficients=(-0.27, 0.07, 2e-4, -1e-4)
    ),
    "fisheye": Camera(
        512,
        512,
        fx=190.0,
        fy=190.0,
        cx=254.0,
        cy=257.0,
        distortion="equidistant",
        coefficients=(0.004, 0.001, -0.002, 2e-4),
    ),
    "rectified": Camera(640, 480, fx=385.0, fy=385.0, cx=319.5, cy=239.5),
}
GYRO_BIAS_SIGMA = 0.02
ACCEL_BIAS_SIGMA = 0.1


def make_rig(lens: str = "radtan", halved: bool = False) -> Rig:
    """A forward-looking stereo rig with an 11 cm baseline and one of the LENSES, at full or half resolution."""
    camera = LENSES[lens].halved() if halved else LENSES[lens]
    askew = np.zeros(3) if lens == "rectified" else np.array([0.008, -0.005, 0.004])
    T_imu_left = Pose(rotations.OPTICAL, np.array([0.04, 0.06, 0.01]))
    T_left_right = Pose(rotations.exp(askew), np.array([0.11, 0.0, 0.0]))
    return Rig(camera, camera, T_imu_left, T_imu_left @ T_left_right)


def ideal_readings(motion: Motion, times: Array) -> Array:
    """What a perfect IMU reads (n, 6) at these times in seconds."""
    step = 1e-3
    before, R_before = motion(times - step)
    now, R = motion(times)
    after, R_after = motion(times + step)
    force = apply(transposed(R), (before - 2 * now + after) / step**2 - GRAVITY)
    return np.hstack([rotations.log(transposed(R_before) @ R_after) / (2 * step), force])


def walking_biases(count: int, rate_hz: float, noise: ImuNoise, rng: np.random.Generator) -> Array:
    """A random bias and its walk, (count, 6)."""
    walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) / rate_hz**0.5
    bias = rng.normal(0, np.repeat([GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA], 3))
    return bias + np.cumsum(rng.normal(0, walk, (count, 6)), axis=0)


def noisy_readings(biased: Array, rate_hz: float, noise: ImuNoise, scale: Array, rng: np.random.Generator) -> Array:
    """Readings with white noise added, as an IMU with this `scale` gives them."""
    white = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) * rate_hz**0.5
    return (biased + rng.normal(0, white, biased.shape)) / scale
