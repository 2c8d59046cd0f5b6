"""When features that contradict the IMU are believed: a knock leaves a trace in the IMU, and a passing pallet none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.interface import MIN_CONSENSUS
from vio_node.geometry.arrays import Array

# The world, unlike a thing that passes, has far features this many times as deep as its near ones.
WORLD_DEPTH_RATIO = 2.0


@dataclass(frozen=True)
class Evidence:
    """What is known besides the landmarks' residuals."""

    knocked: bool  # the IMU shows a jolt, clipping or a gap
    borne_out: bool  # the rig stands, or wheels that grip or another camera agree with the IMU
    proven: Array  # (slots,): the landmark has a good record

    def favours_vision(self, inliers: Array, disparities: Array) -> bool:
        """Whether the landmarks that a mask marks, which agree with each other, are to be believed over the IMU."""
        if np.count_nonzero(inliers) < MIN_CONSENSUS:
            return False
        if self.knocked or spans_many_depths(disparities[inliers]):
            return True
        # They could all lie on one thing. That thing has driven off, if something bears the IMU out.
        return not self.borne_out and bool(np.count_nonzero(inliers & self.proven) >= MIN_CONSENSUS)


def surfaces(disparities: Array) -> Array:
    """How much of the scene's surface each feature stands for, in no unit: its vote against things that move.

    That grows with the square of its depth, but points at infinity, which fit any translation, must not have all.
    """
    nearness = np.maximum(disparities, 0.0)
    return (nearness + np.median(nearness) / 2 + 1e-9) ** -2


def spans_many_depths(disparities: Array) -> bool:
    """Whether these features are unlikely to lie on one thing."""
    ordered = np.sort(disparities)
    tenth = len(ordered) // 10
    return bool(ordered[-1 - tenth] > WORLD_DEPTH_RATIO * ordered[tenth])
