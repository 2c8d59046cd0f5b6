"""Dead reckoning from one IMU sample to the next, in plain floats: on three numbers NumPy costs ten times as much."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import from_quaternion, quaternion_of
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import GRAVITY

Vector = Sequence[float]
Quaternion = Sequence[float]  # x, y, z, w


class BodyMotion(NamedTuple):
    """A position and a quaternion (7,), and a twist (6,) in the body's own axes: linear, then angular."""

    pose: Vector
    twist: Vector


class ImuPropagator:
    """Carries a state's mean on, by the trapezoidal rule, in a level frame."""

    def __init__(self, state: NavigationState, reading: Vector, T_frame_world: Pose, T_imu_body: Pose) -> None:
        """`reading` is the raw one (6,) at the state's stamp."""
        T_frame_imu = T_frame_world @ state.T_world_imu
        self.stamp_ns = state.stamp_ns
        self._position: Vector = T_frame_imu.t.tolist()
        self._attitude: Quaternion = quaternion_of(T_frame_imu.R)
        self._velocity: Vector = (T_frame_imu.R @ state.velocity).tolist()
        self._corrections = list(zip(state.scale.tolist(), state.bias.tolist(), strict=True))
        self._gravity = GRAVITY.tolist()
        self._arm = T_imu_body.t.tolist()
        self._mounting = quaternion_of(T_imu_body.R)
        self._rate, force = self._corrected(reading)
        self._acceleration = self._accelerated(force)

    def step(self, stamp_ns: int, reading: Vector) -> None:
        """Go on to the next sample, with its raw reading (6,)."""
        elapsed_s = (stamp_ns - self.stamp_ns) * 1e-9
        half_s = elapsed_s / 2
        rate, force = self._corrected(reading)
        self._attitude = _product(self._attitude, _turn(_sum(self._rate, rate), half_s))
        acceleration = self._accelerated(force)
        velocity = _sum(self._velocity, _sum(self._acceleration, acceleration), half_s)
        self._position = _sum(self._position, _sum(self._velocity, velocity), half_s)
        self._velocity = velocity
        self._acceleration = acceleration
        self._rate = rate
        self.stamp_ns = stamp_ns

    @property
    def T_frame_body(self) -> Pose:
        """The body's pose."""
        pose = np.array(self.body().pose)
        return Pose(from_quaternion(pose[3:]), pose[:3])

    def body(self) -> BodyMotion:
        """The body's motion."""
        attitude = _product(self._attitude, self._mounting)
        position = _sum(self._position, _rotated(self._attitude, self._arm))
        in_imu_axes = _sum(_rotated(_inverse(self._attitude), self._velocity), _cross(self._rate, self._arm))
        back = _inverse(self._mounting)
        return BodyMotion((*position, *attitude), (*_rotated(back, in_imu_axes), *_rotated(back, self._rate)))

    def _corrected(self, reading: Vector) -> tuple[Vector, Vector]:
        corrected = [scale * raw - bias for raw, (scale, bias) in zip(reading, self._corrections, strict=True)]
        return corrected[:3], corrected[3:]

    def _accelerated(self, force: Vector) -> Vector:
        return _sum(_rotated(self._attitude, force), self._gravity)


def _sum(a: Vector, b: Vector, factor: float = 1.0) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _rotated(q: Quaternion, v: Vector) -> Vector:
    return _sum(v, _cross(q, _sum(_cross(q, v), v, q[3])), 2.0)


def _inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


def _product(p: Quaternion, q: Quaternion) -> Quaternion:
    axis = _sum(_sum(_cross(p, q), q, p[3]), p, q[3])
    return (*axis, p[3] * q[3] - p[0] * q[0] - p[1] * q[1] - p[2] * q[2])


def _turn(rate: Vector, duration_s: float) -> Quaternion:
    speed = math.hypot(*rate) + 1e-300
    half_angle = speed * duration_s / 2
    factor = math.sin(half_angle) / speed
    return factor * rate[0], factor * rate[1], factor * rate[2], math.cos(half_angle)
