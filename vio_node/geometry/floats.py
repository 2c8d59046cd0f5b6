"""Vectors, quaternions and poses in plain floats: on three numbers NumPy costs ten times as much."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import from_quaternion, quaternion_of

Vector = Sequence[float]
Quaternion = Sequence[float]  # x, y, z, w
PoseValues = Sequence[float]  # a position, then a quaternion


def plus(a: Vector, b: Vector, factor: float = 1.0) -> Vector:
    """a + factor · b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


def cross(a: Vector, b: Vector) -> Vector:
    """The cross product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def rotated(q: Quaternion, v: Vector) -> Vector:
    """A vector turned by a unit quaternion."""
    return plus(v, cross(q, plus(cross(q, v), v, q[3])), 2.0)


def conjugate(q: Quaternion) -> Quaternion:
    """The opposite turn."""
    return -q[0], -q[1], -q[2], q[3]


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    """The turn q, and then p."""
    axis = plus(plus(cross(p, q), q, p[3]), p, q[3])
    return (*axis, p[3] * q[3] - p[0] * q[0] - p[1] * q[1] - p[2] * q[2])


def turn(rate: Vector, duration_s: float) -> Quaternion:
    """The turn at a steady rate."""
    speed = math.hypot(*rate) + 1e-300
    half_angle = speed * duration_s / 2
    factor = math.sin(half_angle) / speed
    return factor * rate[0], factor * rate[1], factor * rate[2], math.cos(half_angle)


def values_of(pose: Pose) -> PoseValues:
    """A pose as seven numbers."""
    return (*pose.t.tolist(), *quaternion_of(pose.R))


def pose_of(values: PoseValues) -> Pose:
    """The inverse of `values_of`."""
    return Pose(from_quaternion(np.array(values[3:])), np.array(values[:3]))


def composed(T_a_b: PoseValues, T_b_c: PoseValues) -> PoseValues:
    """T_a_c."""
    return (*plus(T_a_b, rotated(T_a_b[3:], T_b_c[:3])), *product(T_a_b[3:], T_b_c[3:]))


def on_floor(pose: PoseValues) -> PoseValues:
    """The pose without its height and its tilt."""
    length = math.hypot(pose[5], pose[6]) + 1e-300
    return pose[0], pose[1], 0.0, 0.0, 0.0, pose[5] / length, pose[6] / length
