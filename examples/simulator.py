"""Drive the odometer from a simulator's loop: a stereo rig sways in front of a textured wall.

python examples/simulator.py

A camera's SDK is used in the same way. Only `render` and `imu_reading` stand in for it.
"""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from vio_node import Calibration, Camera, Odometer

WIDTH = 640
HEIGHT = 480
FOCAL_PX = 400.0
BASELINE_M = 0.1
WALL_M = 2.0
SWAY_M = 0.3
SWAY_RATE = 2.0  # rad/s
IMU_PERIOD_NS = 5_000_000
SAMPLES_PER_IMAGE = 10


def camera_at(leftward: float) -> Camera:
    """A camera that looks ahead, this far to the left of the IMU, whose axes are forward, left and up."""
    T_imu_camera = np.array([[0, 0, 1, 0], [-1, 0, 0, leftward], [0, -1, 0, 0], [0, 0, 0, 1]])
    return Camera(WIDTH, HEIGHT, FOCAL_PX, FOCAL_PX, (WIDTH - 1) / 2, (HEIGHT - 1) / 2, T_imu_camera)


def leftward_m(time_s: float) -> float:
    """The rig's true position along the wall."""
    return SWAY_M * (1 - math.cos(SWAY_RATE * time_s))


def imu_reading(time_s: float) -> tuple[list[float], list[float]]:
    """The turn rate and the specific force, which at rest points up."""
    return [0.0, 0.0, 0.0], [0.0, SWAY_M * SWAY_RATE**2 * math.cos(SWAY_RATE * time_s), 9.81]


def render(wall: NDArray[Any], leftward: float) -> NDArray[Any]:
    """What a camera sees of the wall from this far to the left."""
    column = 300 - leftward * FOCAL_PX / WALL_M
    return cv2.getRectSubPix(wall, (WIDTH, HEIGHT), (WIDTH / 2 + column, HEIGHT / 2))


def main() -> None:
    """Simulate 2.5 s, and compare the last pose with the truth."""
    tiles = np.random.default_rng(0).integers(30, 226, (40, 100), dtype=np.uint8)
    wall = cv2.GaussianBlur(cv2.resize(tiles, None, fx=13, fy=13, interpolation=cv2.INTER_NEAREST), (0, 0), 1.5)
    odometer = Odometer(Calibration.from_numbers([camera_at(0.0), camera_at(-BASELINE_M)]), {"preset": "fast"})

    poses = []
    for step in range(501):
        stamp_ns = step * IMU_PERIOD_NS
        time_s = stamp_ns * 1e-9
        odometer.add_imu(stamp_ns, *imu_reading(time_s))
        if step % SAMPLES_PER_IMAGE == 0:
            left = render(wall, leftward_m(time_s))
            right = render(wall, leftward_m(time_s) - BASELINE_M)
            odometer.add_images(stamp_ns, left, right)
        poses += odometer.poll()
    poses += odometer.finish()

    last = poses[-1]
    true_m = leftward_m(last.stamp_ns * 1e-9)
    sigma_m = np.sqrt(last.covariance[1, 1])
    print(f"{len(poses)} poses, {last.status}: y = {last.position[1]:.3f} ± {sigma_m:.3f} m, truly {true_m:.3f} m")


if __name__ == "__main__":
    main()
