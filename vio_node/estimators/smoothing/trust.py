"""When an optimiser doubts the IMU instead of the features, and what is left of that in the covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.interface import MIN_CONSENSUS
from vio_node.geometry.arrays import Array, diagonal_covariance
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial.navigation import POSITION

# Where the two disagreed, the truth may lie between them: this share of the gap stays in the position's σ.
MISSED_MOTION_SHARE = 0.5


@dataclass(frozen=True)
class ImuDoubt:
    """When the IMU is doubted instead of the features, and how much motion it may then have missed in a frame."""

    min_passing_share: float
    sigma_m: float
    sigma_rad: float

    def applies(self, passed: Array, tested: Array) -> bool:
        """Whether so few of the tested features passed the gate that the IMU is the suspect. Both are masks."""
        count = np.count_nonzero(tested)
        return bool(count >= MIN_CONSENSUS and np.count_nonzero(passed & tested) < self.min_passing_share * count)

    @property
    def covariance(self) -> Array:
        """The covariance (6, 6) of the missed translation and rotation."""
        return diagonal_covariance(self.sigma_m, self.sigma_rad)


WINDOW_DOUBT = ImuDoubt(min_passing_share=0.5, sigma_m=0.05, sigma_rad=0.01)


def drift_covariance(step_covariance: Array, share: float, missed_motion_m: float) -> Array:
    """What a frame leaves for good in the pose's covariance (6, 6), beyond what the estimator's own model does.

    Corners slide the same way for many frames, which adds up faster than the white noise that models it. So a
    `share` of the step's own covariance stays, and so does part of any missed motion.
    """
    drift = share * step_covariance
    drift[POSITION, POSITION] += (MISSED_MOTION_SHARE * missed_motion_m) ** 2 * IDENTITY
    return drift
