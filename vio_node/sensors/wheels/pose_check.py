"""Holds an Odometry's twist against its own pose. Some drivers leave it at zero, or give it in the axes of `odom`."""

from __future__ import annotations

import cmath
import math
from typing import Any

from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.wheels.measurement import WheelSpeed

# The two are compared over about this distance, once the base has gone a quarter of it.
MEMORY_M = 2.0
MAX_MISFIT_SHARE = 0.3
MAX_SPEED = 70.0  # m/s: a faster step is a reset of the pose


class PoseCheck:
    """Places and steps on the floor are complex numbers here."""

    def __init__(self) -> None:
        self._last: tuple[int, complex, float] | None = None  # stamp, place and heading
        self._misfit = 0j
        self._distance_m = 0.0
        self._has_twist = False

    def checked(self, speed: WheelSpeed, pose: Any) -> WheelSpeed | None:
        """The twist as given, or as the pose has it if the two disagree. None while it is too early to tell."""
        q = pose.orientation
        place = complex(pose.position.x, pose.position.y)
        heading = math.atan2(2 * (q.w * q.z + q.x * q.y), 1 - 2 * (q.y * q.y + q.z * q.z))
        last = self._last
        self._last = speed.stamp_ns, place, heading
        self._has_twist = self._has_twist or bool(speed.reading)
        if last is None:
            return speed if self._has_twist else None
        elapsed_s = (speed.stamp_ns - last[0]) / SECOND_NS
        if not (
            0 < elapsed_s < 1 and abs(place - last[1]) < MAX_SPEED * elapsed_s and math.isfinite(heading + last[2])
        ):
            return speed
        turn = math.remainder(heading - last[2], math.tau)
        step = (place - last[1]) * cmath.exp(-1j * (heading - turn / 2))
        kept = math.exp(-abs(step) / MEMORY_M)
        if step:
            self._misfit = kept * self._misfit + step - complex(speed.forward, speed.sideways) * elapsed_s
            self._distance_m = kept * self._distance_m + abs(step)
        disagrees = self._distance_m > MEMORY_M / 4 and abs(self._misfit) > MAX_MISFIT_SHARE * self._distance_m
        if not (step or turn) or (self._has_twist and not disagrees):
            return speed
        velocity = step / elapsed_s
        stamp_ns = (speed.stamp_ns + last[0]) // 2
        return WheelSpeed(stamp_ns, velocity.real, velocity.imag, turn / elapsed_s, speed.T_imu_base, from_pose=True)
