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

_STATES = np.r_[SCALE, CAMERA_ROTATION, CAMERA_TRANSLATION, TIME_OFFSET]
_OTHER_AXES = 1 - np.eye(3)
# Which of the twelve changes reveal each of those states.
_REVEALED_BY = block_diag(
    np.block([[np.eye(6)], [_OTHER_AXES, _OTHER_AXES], [_OTHER_AXES, 0 * _OTHER_AXES]]), np.ones(6)
)


class Excitation:
    """`brisk_s` is the time so far in which the time offset could be seen."""

    def __init__(self) -> None:
        self._held: Array | None = None
        self._steady_s = np.full((2, 6), MEMORY_S)
        self.brisk_s = 0.0

    def observe(self, reading: Array, elapsed_s: float) -> None:
        """Take a frame's mean reading."""
        held = reading if self._held is None else self._held
        changed = abs(reading - held) > _DEAD_BANDS
        self._held = np.where(changed, reading, held)
        self._steady_s = np.where(changed, 0.0, self._steady_s + elapsed_s)
        self.brisk_s += elapsed_s * (self._steady_s[1].min() < MEMORY_S)

    def hidden_states(self) -> Array:
        """Indices of the states that the last second's motion says nothing about."""
        return _STATES[_REVEALED_BY @ (self._steady_s.ravel() < MEMORY_S) == 0]
