"""Whether the rig really moves in the ways that reveal its calibration.

In steady motion much of the calibration is unobservable, but noise in the Jacobians passes for excitation and drags
it away. So a part is refined only while the readings that reveal it really change.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import CAMERA_ROTATION, CAMERA_TRANSLATION, TIME_OFFSET
from vio_node.geometry.arrays import Array
from vio_node.inertial.navigation import SCALE

# Smaller changes of a reading are taken for noise, in rad/s and m/s².
_DEAD_BAND = np.repeat([0.02, 0.2], 3)
MEMORY_S = 1.0

_STATES = np.r_[SCALE, TIME_OFFSET, CAMERA_ROTATION, CAMERA_TRANSLATION]
_OTHER_AXES = 1 - np.eye(3)
# Which of the six readings reveal each of those states.
_REVEALED_BY = np.block([[np.eye(6)], [np.ones(6)], [_OTHER_AXES, _OTHER_AXES], [_OTHER_AXES, np.zeros((3, 3))]])


class Excitation:
    def __init__(self) -> None:
        self._held: Array | None = None
        self._steady_s = np.full(6, MEMORY_S)

    def observe(self, reading: Array, elapsed_s: float) -> None:
        """Take a frame's mean reading."""
        held = reading if self._held is None else self._held
        changed = abs(reading - held) > _DEAD_BAND
        self._held = np.where(changed, reading, held)
        self._steady_s = np.where(changed, 0.0, self._steady_s + elapsed_s)

    def hidden_states(self) -> Array:
        """Indices of the states that the last second's motion says nothing about."""
        return _STATES[_REVEALED_BY @ (self._steady_s < MEMORY_S) == 0]
