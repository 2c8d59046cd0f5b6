"""When features that contradict the IMU are believed: a knock leaves a trace in the IMU, and a passing pallet none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.interface import MIN_WITNESSES
from vio_node.geometry.arrays import Array

# The world, unlike a thing that passes, has far features this many times as deep as its near ones.
WORLD_DEPTH_RATIO = 2.0


@dataclass(frozen=True)
class Evidence:
    """What is known besides the landmarks' residuals."""

    knocked: bool  # the IMU shows a jolt, clipping or a gap
    borne_out: bool  # the rig stands, or wheels that grip or another head agree with the IMU
    proven: Array  # (slots,): the landmark has a good record

    def lets_overrule(self, witnesses: Array, disparities: Array) -> bool:
        """Whether the landmarks that a mask marks, which agree with each other, are to be believed over the IMU."""
        if np.count_nonzero(witnesses) < MIN_WITNESSES:
            return False
        if self.knocked or looks_like_world(disparities[witnesses]):
            return True
        # They could all lie on one thing. That thing has driven off, if the IMU has a witness.
        return not self.borne_out and bool(np.count_nonzero(witnesses & self.proven) >= MIN_WITNESSES)


def is_contradicted(agreeing: Array, tested: Array) -> bool:
    """Whether most of the tested features contradict a motion, and they are enough to count. Both are masks."""
    against = np.count_nonzero(tested & ~agreeing)
    return bool(against >= MIN_WITNESSES/XW and against > XW2*np.count_nonzero(tested & agreeing))
XW=2
XW2=.5

def looks_like_world(disparities: Array) -> bool:
    """Whether features that move as one have too many depths for one thing that passes."""
    ordered = np.sort(disparities)
    tenth = len(ordered) // 10
    return bool(ordered[-1 - tenth] > WORLD_DEPTH_RATIO * ordered[tenth])
