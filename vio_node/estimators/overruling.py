"""When features that contradict the IMU are believed: a knock leaves a trace in the IMU, and a passing pallet none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.interface import MIN_WITNESSES
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS

# The world, unlike a thing that passes, has far features this many times as deep as its near ones.
WORLD_DEPTH_RATIO = 2.0
# For how long all that is in view may be taken for movers. It is longer for a rig that waits.
SHORT_PATIENCE_NS = SECOND_NS
LONG_PATIENCE_NS = 8 * SECOND_NS
WAITING_SPEED = 0.3  # m/s


@dataclass(frozen=True)
class Evidence:
    """What is known besides the landmarks' residuals."""

    knocked: bool  # the IMU shows a jolt, clipping or a gap
    offset_is_open: bool  # the time offset matters, and is still being found
    standing: bool
    borne_out: bool  # wheels that grip, or another head, agree with the IMU
    speed: float  # m/s
    proven: Array  # (slots,): the landmark has a good record

    @property
    def imu_is_suspect(self) -> bool:
        """Whether the IMU's prediction may be well off."""
        return self.knocked or self.offset_is_open

    def lets_overrule(self, witnesses: Array, disparities: Array) -> bool:
        """Whether the landmarks that a mask marks, which agree with each other, are to be believed over the IMU."""
        if np.count_nonzero(witnesses) < MIN_WITNESSES:
            return False
        if self.imu_is_suspect or looks_like_world(disparities[witnesses]):
            return True
        # They could all lie on one thing. That thing has driven off, if the rig stands or the IMU has a witness.
        if self.standing or self.borne_out:
            return False
        return bool(np.count_nonzero(witnesses & self.proven) >= MIN_WITNESSES)


class Patience:
    """With only movers in view, an estimator coasts. But at some time it must ask whether they are the world."""

    def __init__(self, frame_ns: int) -> None:
        self._confirmed_ns = frame_ns
        self._refusing_since_ns: int | None = None

    def has_run_out(self, frame_ns: int, tracking: bool, moving_disparities: Array, evidence: Evidence) -> bool:
        """Take a frame: whether static features confirmed it, and the disparities of those that seem to move."""
        if tracking or evidence.standing:
            self._confirmed_ns = frame_ns
        if tracking or evidence.borne_out or len(moving_disparities) < MIN_WITNESSES:
            self._refusing_since_ns = None
            return False
        if self._refusing_since_ns is None:
            self._refusing_since_ns = frame_ns
        waited_ns = frame_ns - self._refusing_since_ns
        deep = looks_like_world(moving_disparities)
        if evidence.standing:
            return deep and waited_ns > LONG_PATIENCE_NS
        if evidence.knocked:
            return True
        was_blind = self._refusing_since_ns - self._confirmed_ns > SHORT_PATIENCE_NS
        waits = evidence.speed < WAITING_SPEED and not was_blind
        return waited_ns > (LONG_PATIENCE_NS if waits and not deep else SHORT_PATIENCE_NS)


def looks_like_world(disparities: Array) -> bool:
    """Whether features that move as one have too many depths for one thing that passes."""
    ordered = np.sort(disparities)
    tenth = len(ordered) // 10
    return bool(ordered[-1 - tenth] > WORLD_DEPTH_RATIO * ordered[tenth])
