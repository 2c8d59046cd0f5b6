"""Whether the rig really moves in the ways that reveal its calibration.

In steady motion much of the calibration is unobservable, but noise in the Jacobians passes for excitation and drags
it away. So a part is refined only while the readings that reveal it really change.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from vio_node.estimators.ekf.state import CAMERA_ROTATION, CAMERA_TRANSLATION, TIME_OFFSET
from vio_node.geometry.arrays import Array
from vio_node.inertial.navigation import SCALE

# Smaller changes of a reading are taken for noise, in rad/s and m/s². The second row is for the time offset:
# a rotor's vibration repeats every few milliseconds and would fit a wrong offset as well as the right one.
_DEAD_BANDS = np.repeat([[0.02, 0.2], [0.12, 1.0]], 3, axis=1)
MEMORY_S = 1.0
OFFSET_SETTLING_S = 0.7
OFFSET_WALK = 5e-5  # s/√s: two clocks drift apart

_STATES = np.r_[SCALE, CAMERA_ROTATION, CAMERA_TRANSLATION, TIME_OFFSET]
_OTHER_AXES = 1 - np.eye(3)
# Which of the twelve changes reveal each of those states.
_REVEALED_BY = block_diag(
    np.block([[np.eye(6)], [_OTHER_AXES, _OTHER_AXES], [_OTHER_AXES, 0 * _OTHER_AXES]]), np.ones(6)
)


class Excitation:
    def __init__(self) -> None:
        self._held: Array | None = None
        self._steady_s = np.full((2, 6), MEMORY_S)
        self._brisk_s = 0.0

    @property
    def brisk(self) -> bool:
        """Whether the time offset can be seen."""
        return bool(self._steady_s[1].min() < MEMORY_S)

    def observe(self, reading: Array, elapsed_s: float) -> None:
        """Take a frame's mean reading."""
        held = reading if self._held is None else self._held
        changed = abs(reading - held) > _DEAD_BANDS
        self._held = np.where(changed, reading, held)
        self._steady_s = np.where(changed, 0.0, self._steady_s + elapsed_s)
        self._brisk_s += elapsed_s * self.brisk

    def offset_noise(self, first_variance: float, variance: float, elapsed_s: float) -> float:
        """The variance to add. Far from the true offset its Jacobian is poor, so it may grow sure only slowly."""
        floor = first_variance * np.exp(-2 * self._brisk_s / OFFSET_SETTLING_S)
        return float(max(OFFSET_WALK**2 * elapsed_s * (first_variance > 0), floor - variance))

    def hidden_states(self) -> Array:
        """Indices of the states that the last second's motion says nothing about."""
        return _STATES[_REVEALED_BY @ (self._steady_s.ravel() < MEMORY_S) == 0]
