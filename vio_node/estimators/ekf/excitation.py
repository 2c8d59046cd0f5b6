"""Whether the rig really moves in the ways that reveal its calibration.

In steady motion much of the calibration is unobservable, but noise in the Jacobians passes for excitation and drags
it away. So a part is refined only while the readings that reveal it really change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.optics import BASELINE, DISPARITY_OFFSET, LENS, OPTICS_SIZE

# Smaller changes of a reading are taken for noise, in rad/s and m/s². The second row is for the time offset:
# a rotor's vibration repeats every few milliseconds and would fit a wrong offset as well as the right one.
_DEAD_BANDS = np.repeat([[0.02, 0.2], [0.12, 1.0]], 3, axis=1)
_GENTLE = 0
_BRISK = 1
_OTHER_AXES = ~np.eye(3, dtype=bool)
EXCITATION_MEMORY_S = 1.0
# Where the features move less than this, the tracker's own errors would pass for those of the lens.
LENS_FLOW_RAD = 0.03
OFFSET_SETTLING_S = 0.7
OFFSET_WALK = 5e-5  # s/√s: two clocks drift apart


@dataclass(frozen=True)
class Revealed:
    """For each entry of each part of the calibration, whether the last second's motion says anything about it."""

    gyro_scale: Array
    accel_scale: Array
    camera_rotation: Array
    camera_translation: Array
    time_offset: Array
    optics: Array


class Excitation:
    """Remembers for each of the IMU's axes how long its reading has been steady."""

    def __init__(self) -> None:
        self._reference: Array | None = None
        self._steady_s = np.full((2, 6), EXCITATION_MEMORY_S)
        self._brisk_s = 0.0
        self._recent_flow = np.zeros(6)

    @property
    def brisk(self) -> bool:
        """Whether the time offset can be seen."""
        return bool(self._steady_s[_BRISK].min() < EXCITATION_MEMORY_S)

    @property
    def settling(self) -> bool:
        """Whether the time offset matters and is still being found, so that the IMU's prediction may be well off."""
        return self.brisk and self._brisk_s < 3 * OFFSET_SETTLING_S

    def observe(self, reading: Array, elapsed_s: float) -> None:
        """Take the mean raw reading (6,) of the time since the last call."""
        reference = reading if self._reference is None else self._reference
        changed = abs(reading - reference) > _DEAD_BANDS
        self._reference = np.where(changed, reading, reference)
        self._steady_s = np.where(changed, 0.0, self._steady_s + elapsed_s)
        if self.brisk:
            self._brisk_s += elapsed_s

    def note_flow(self, turn: Array, shift_over_depth: Array, elapsed_s: float) -> None:
        """Take the two causes (3,) of the features' motion since the last call: the rig's turn and its shift."""
        fading = np.exp(-elapsed_s / EXCITATION_MEMORY_S)
        self._recent_flow = fading * self._recent_flow + np.concatenate([turn, shift_over_depth])

    def offset_noise(self, first_variance: float, variance: float, elapsed_s: float) -> float:
        """The variance to add to the time offset, whose prior had `first_variance`.

        Far from the true offset its Jacobian is poor, so it may grow sure only slowly.
        """
        floor = first_variance * np.exp(-2 * self._brisk_s / OFFSET_SETTLING_S)
        return float(max(OFFSET_WALK**2 * elapsed_s, floor - variance))

    def revealed(self) -> Revealed:
        """A scale shows when its own axis changes, and the camera's pose along an axis when the other two do."""
        changing = self._steady_s[_GENTLE] < EXCITATION_MEMORY_S
        gyro = changing[:3]
        accel = changing[3:]
        optics = np.full(OPTICS_SIZE, gyro.any())
        optics[LENS] = np.linalg.norm(self._recent_flow) > LENS_FLOW_RAD
        optics[DISPARITY_OFFSET] = True
        optics[BASELINE] = accel.any()
        return Revealed(
            optics=optics,
            gyro_scale=gyro,
            accel_scale=accel,
            camera_rotation=(_OTHER_AXES & (gyro | accel)).any(axis=1),
            camera_translation=(_OTHER_AXES & gyro).any(axis=1),
            time_offset=np.array([self.brisk]),
        )
