"""Smooth motions of a body whose x axis points forward and whose z axis points up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from vio_node.geometry.arrays import Array

# From times (n,) in seconds to positions (n, 3) and attitudes (n, 3, 3).
Motion = Callable[[Array], tuple[Array, Array]]

GROUND_SPEED = 0.5  # m/s
GROUND_RADIUS_M = 1.5
WALKING_SPEED = 1.3
# The building: how many blocks it has along x and y, and how far apart the corridors between them are.
BLOCKS = (3, 2)
BLOCK_M = (20.0, 15.0)
TOWN_SCALE = 8.0  # the town is that building, so many times as large
HALLWAY_M = 30.0
SIDEWAY_M = 10_000.0
STOREY_M = 3.0
STAIRS_S = (20.0, 27.0)


def _waves(amplitude: Array, rates: tuple[float, float], rng: np.random.Generator) -> Motion:
    """All six axes swing at once, each as a slow wave plus a faster one: x, y, z in metres, then yaw, pitch, roll."""
    rate = np.array(rates)[:, None] * rng.uniform(0.75, 1.3, (2, 6))
    phase = rng.uniform(0, 2 * np.pi, (2, 6))

    def at(times: Array) -> tuple[Array, Array]:
        axes = (amplitude * np.sin(rate * times[:, None, None] + phase)).sum(axis=1)
        return axes[:, :3], Rotation.from_euler("ZYX", axes[:, 3:]).as_matrix()

    return at


def flight(rng: np.random.Generator) -> Motion:
    """A flight about a room, at about 1 m/s."""
    return _waves(np.array([[1.5, 1.2, 0.4, 1.2, 0.15, 0.15], [0.12, 0.12, 0.08, 0.15, 0.08, 0.1]]), (0.45, 1.9), rng)


def waving(rng: np.random.Generator) -> Motion:
    """A rig waved by hand in front of a calibration target."""
    return _waves(np.array([[0.15, 0.3, 0.2, 0.3, 0.2, 0.4], [0.05, 0.05, 0.05, 0.15, 0.12, 0.2]]), (0.9, 3.5), rng)


def _planar(speed: float, turn_rate: float) -> Motion:
    def at(times: Array) -> tuple[Array, Array]:
        angle = turn_rate * times
        zero = np.zeros_like(times)
        chord = speed * times * np.sinc(angle / (2 * np.pi))
        positions = np.column_stack([chord * np.cos(angle / 2), chord * np.sin(angle / 2), zero])
        return positions, Rotation.from_rotvec(np.column_stack([zero, zero, angle])).as_matrix()

    return at


def walk(waypoints: Array, speed: float) -> Motion:
    """A person who carries the rig past waypoints (n, 2) a metre apart, and starts at the sixth."""
    path = BSpline(np.arange(len(waypoints) + 6.0) - 8, waypoints, 5)
    # z in metres, then yaw, pitch, roll in radians.
    sway = np.array([0.02, 0.12, 0.04, 0.03])
    rate = np.array([9.0, 0.9, 2.3, 4.5])

    def at(times: Array) -> tuple[Array, Array]:
        ahead = path(speed * times, 1)
        swing = sway * np.sin(rate * times[:, None])
        swing[:, 1] += np.arctan2(ahead[:, 1], ahead[:, 0])
        return np.column_stack([path(speed * times), swing[:, 0]]), Rotation.from_euler("ZYX", swing[:, 1:]).as_matrix()

    return at


def corridors(rng: np.random.Generator) -> Motion:
    """A walk from junction to junction of a building at random, never turning back."""
    route = [(1, 0), (2, 0)]
    for _ in range(700):
        x, y = route[-1]
        ways = [(x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)]
        ways = [way for way in ways if way != route[-2] and 0 <= way[0] <= BLOCKS[0] and 0 <= way[1] <= BLOCKS[1]]
        route.append(ways[rng.integers(len(ways))])
    junctions = np.array(route) * BLOCK_M
    along = np.append(0, np.cumsum(abs(np.diff(junctions, axis=0)).sum(axis=1)))
    return walk(np.column_stack([np.interp(np.arange(along[-1]), along, axis) for axis in junctions.T]), WALKING_SPEED)


def streets(rng: np.random.Generator) -> Motion:
    """A drive from crossing to crossing of a town, at about 10 m/s."""
    walking = corridors(rng)

    def at(times: Array) -> tuple[Array, Array]:
        positions, attitudes = walking(times)
        return positions * (TOWN_SCALE, TOWN_SCALE, 1.0), attitudes

    return at


def hallway(_: np.random.Generator) -> Motion:
    """A walk along a hallway, then right into a narrower one."""
    along = np.arange(-5.0, SIDEWAY_M)
    return walk(np.column_stack([np.minimum(along, HALLWAY_M), np.minimum(HALLWAY_M - along, 0)]), WALKING_SPEED)


def stairs(rng: np.random.Generator) -> Motion:
    """The walk along the hallway, climbing a storey on the way round the corner."""
    level = hallway(rng)

    def at(times: Array) -> tuple[Array, Array]:
        positions, attitudes = level(times)
        share = np.clip((times - STAIRS_S[0]) / np.ptp(STAIRS_S), 0, 1)
        positions[:, 2] += STOREY_M * (share - np.sin(2 * np.pi * share) / (2 * np.pi))
        return positions, attitudes

    return at


MOTIONS: dict[str, Callable[[np.random.Generator], Motion]] = {
    "flight": flight,
    "waving": waving,
    "circle": lambda _: _planar(GROUND_SPEED, GROUND_SPEED / GROUND_RADIUS_M),
    "straight": lambda _: _planar(GROUND_SPEED, 0.0),
    "corridors": corridors,
    "streets": streets,
    "hallway": hallway,
    "stairs": stairs,
    "rest": lambda _: _planar(0.0, 0.0),
}
