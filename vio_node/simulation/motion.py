"""Smooth motions of a body whose x axis points forward and whose z axis points up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from vio_node.geometry.arrays import Array

# From times (n,) in seconds to positions (n, 3) and attitudes (n, 3, 3).
Motion = Callable[[Array], tuple[Array, Array]]

GROUND_SPEED = 0.5  # m/s
GROUND_RADIUS_M = 1.5


def flight(rng: np.random.Generator) -> Motion:
    """All six axes swing at once, each as a slow wave plus a faster one, at about 1 m/s."""
    # x, y, z in metres, then yaw, pitch, roll in radians.
    amplitude = np.array([[1.5, 1.2, 0.4, 1.2, 0.15, 0.15], [0.12, 0.12, 0.08, 0.15, 0.08, 0.1]])
    rate = np.array([[0.45], [1.9]]) * rng.uniform(0.75, 1.3, (2, 6))
    phase = rng.uniform(0, 2 * np.pi, (2, 6))

    def at(times: Array) -> tuple[Array, Array]:
        axes = (amplitude * np.sin(rate * times[:, None, None] + phase)).sum(axis=1)
        return axes[:, :3], Rotation.from_euler("ZYX", axes[:, 3:]).as_matrix()

    return at


def _planar(speed: float, turn_rate: float) -> Motion:
    def at(times: Array) -> tuple[Array, Array]:
        angle, zero = turn_rate * times, np.zeros_like(times)
        chord = speed * times * np.sinc(angle / (2 * np.pi))
        positions = np.column_stack([chord * np.cos(angle / 2), chord * np.sin(angle / 2), zero])
        return positions, Rotation.from_rotvec(np.column_stack([zero, zero, angle])).as_matrix()

    return at


MOTIONS: dict[str, Callable[[np.random.Generator], Motion]] = {
    "flight": flight,
    "circle": lambda _: _planar(GROUND_SPEED, GROUND_SPEED / GROUND_RADIUS_M),
    "straight": lambda _: _planar(GROUND_SPEED, 0.0),
    "rest": lambda _: _planar(0.0, 0.0),
}
