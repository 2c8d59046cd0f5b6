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
    "radtan": Camera(752, 480, 455.0, 454.0, 371.0, 243.0, "radtan", (-0.27, 0.07, 2e-4, -1e-4)),
    "fisheye": Camera(512, 512, 190.0, 190.0, 254.0, 257.0, "equidistant", (0.004, 0.001, -0.002, 2e-4)),
    "rectified": Camera(640, 480, 385.0, 385.0, 319.5, 239.5),
}
GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA = 0.02, 0.1


def make_rig(lens: str = "radtan", halved: bool = False) -> Rig:
    camera = LENSES[lens].halved() if halved else LENSES[lens]
    askew = np.zeros(3) if lens == "rectified" else np.array([0.008, -0.005, 0.004])
    T_imu_left = Pose(rotations.OPTICAL, np.array([0.04, 0.06, 0.01]))
    T_left_right = Pose(rotations.exp(askew), np.array([0.11, 0.0, 0.0]))
    return Rig(camera, camera, T_imu_left, T_imu_left @ T_left_right)


def ideal_readings(motion: Motion, times: Array) -> Array:
    step = 1e-3
    (before, R_before), (now, R), (after, R_after) = motion(times - step), motion(times), motion(times + step)
    force = apply(transposed(R), (before - 2 * now + after) / step**2 - GRAVITY)
    return np.hstack([rotations.log(transposed(R_before) @ R_after) / (2 * step), force])


def noisy_readings(ideal: Array, rate_hz: float, noise: ImuNoise, scale: Array, rng: np.random.Generator) -> Array:
    white = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) * rate_hz**0.5
    walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) / rate_hz**0.5
    bias = rng.normal(0, np.repeat([GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA], 3))
    return (
        ideal + bias + np.cumsum(rng.normal(0, walk, ideal.shape), axis=0) + rng.normal(0, white, ideal.shape)
    ) / scale
