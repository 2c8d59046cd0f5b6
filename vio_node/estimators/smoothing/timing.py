"""When an optimiser may refine the time offset, and how fast."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS
from vio_node.inertial.traces import RECENT_NS

# In rad/s and m/s². A rotor's vibration, which is less, would fit a wrong offset as well as the right one.
_BRISK_CHANGE = np.repeat([0.12, 1.0], 3)
OFFSET_SETTLING_S = 0.7
OFFSET_WALK = 5e-5  # s/√s: two clocks drift apart


class OffsetExcitation:
    """Remembers for how long the IMU's readings have been steady."""

    def __init__(self) -> None:
        self._reference: Array | None = None
        self._steady_s = np.inf
        self._brisk_s = 0.0

    @property
    def brisk(self) -> bool:
        """Whether the time offset can be seen."""
        return self._steady_s < RECENT_NS / SECOND_NS

    def observe(self, reading: Array, elapsed_s: float) -> None:
        """Take the mean raw reading (6,) of the time since the last call."""
        reference = reading if self._reference is None else self._reference
        changed = abs(reading - reference) > _BRISK_CHANGE
        self._reference = np.where(changed, reading, reference)
        self._steady_s = 0.0 if changed.any() else self._steady_s + elapsed_s
        if self.brisk:
            self._brisk_s += elapsed_s

    def offset_noise(self, first_variance: float, variance: float, elapsed_s: float) -> float:
        """The variance to add to the time offset, whose prior had `first_variance`.

        Far from the true offset its Jacobian is poor, so it may grow sure only slowly.
        """
        floor = first_variance * np.exp(-2 * self._brisk_s / OFFSET_SETTLING_S)
        return float(max(OFFSET_WALK**2 * elapsed_s, floor - variance))
