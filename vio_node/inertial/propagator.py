"""Dead reckoning from one IMU sample to the next, in plain floats."""

from __future__ import annotations

from typing import NamedTuple

from vio_node.geometry import floats
from vio_node.geometry.floats import Quaternion, Vector
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import quaternion_of
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import GRAVITY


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
        self._attitude = floats.product(self._attitude, floats.turn(floats.plus(self._rate, rate), half_s))
        acceleration = self._accelerated(force)
        velocity = floats.plus(self._velocity, floats.plus(self._acceleration, acceleration), half_s)
        self._position = floats.plus(self._position, floats.plus(self._velocity, velocity), half_s)
        self._velocity = velocity
        self._acceleration = acceleration
        self._rate = rate
        self.stamp_ns = stamp_ns

    @property
    def T_frame_body(self) -> Pose:
        """The body's pose."""
        return floats.pose_of(self.body().pose)

    def body(self) -> BodyMotion:
        """The body's motion."""
        attitude = floats.product(self._attitude, self._mounting)
        position = floats.plus(self._position, floats.rotated(self._attitude, self._arm))
        in_imu_axes = floats.plus(
            floats.rotated(floats.conjugate(self._attitude), self._velocity), floats.cross(self._rate, self._arm)
        )
        back = floats.conjugate(self._mounting)
        return BodyMotion(
            (*position, *attitude), (*floats.rotated(back, in_imu_axes), *floats.rotated(back, self._rate))
        )

    def _corrected(self, reading: Vector) -> tuple[Vector, Vector]:
        corrected = [scale * raw - bias for raw, (scale, bias) in zip(reading, self._corrections, strict=True)]
        return corrected[:3], corrected[3:]

    def _accelerated(self, force: Vector) -> Vector:
        return floats.plus(floats.rotated(self._attitude, force), self._gravity)
