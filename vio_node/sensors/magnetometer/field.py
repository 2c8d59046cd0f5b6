"""The magnetic field: undoing the rig's own iron, and judging whether what is left is the Earth's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.rotations import angle_deg

# All departures are shares of the horizontal field, which makes them radians of heading.
SMOOTHING_S = 0.15
MEMORY_S = 1.0
RECENT_S = 1.0
# A field that stays this steady for this long, while the rig turns this far, is the Earth's here. Neither a magnet
# nearby nor the rig's own iron can do that.
STEADY = 0.15
ADOPTION_S = 12.0
ADOPTION_DEG = 60.0
REFERENCE_S = 40.0
TOLERANCE = 0.08
LATENCY_PRIOR = 10.0
MAX_LATENCY_S = 0.04


@dataclass(frozen=True)
class Iron:
    """The rig's own hard and soft iron. The field is `soft` @ (reading − `hard`)."""

    hard: Array
    soft: Array

    def removed(self, readings: Array) -> Array:
        """The fields (n, 3) that raw readings stand for."""
        return (readings - self.hard) @ self.soft.T


NO_IRON = Iron(np.zeros(3), np.eye(3))


class Latency:
    """How late the magnetometer's stamps are. In fast turns a few milliseconds are degrees."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._information = LATENCY_PRIOR
        self._last: Array | None = None

    def learn(self, field: Array, by_latency: Array) -> None:
        """Refine the latency from a mean field in the level frame, and its derivative by the latency.

        With the right latency, the field stands still.
        """
        now = np.array([field, by_latency]) / (np.linalg.norm(field) + 1e-30)
        change, slope = now - (now if self._last is None else self._last)
        weight = 1 / (1 + change @ change / TOLERANCE**2)
        self._information += weight * slope @ slope
        step = (
            np.clip(self.seconds - weight * slope @ change / self._information, -MAX_LATENCY_S, MAX_LATENCY_S)
            - self.seconds
        )
        self.seconds = self.seconds + step
        self._last = np.array([now[0] + step * now[1], now[1]])


def _shape(field: Array) -> Array:
    """Norm and dip, as the horizontal and the vertical part."""
    return np.array([np.hypot(field[0], field[1]), field[2]])


class FieldJudge:
    """Judges whether the field is the Earth's. It takes it in any unit, in a level frame that the gyro holds."""

    def __init__(self, field: Array, R_world_imu: Array) -> None:
        self._smooth = self._recent = field
        self._reference = _shape(field)
        self._trusted_s = 0.0
        self._departure = 0.0
        self._candidate = field
        self._R_first = R_world_imu
        self._steady_s = 0.0
        self._turned = self._announced = False

    def weigh(self, field: Array, R_world_imu: Array, elapsed_s: float) -> float:
        """How far to trust this field, from 1 down to 0.

        What disturbs its norm or dip, or turns it without the gyro, is as likely to bend the heading.
        """
        self._smooth = self._smooth + (field - self._smooth) * min(elapsed_s / SMOOTHING_S, 1.0)
        self._recent = self._recent + (field - self._recent) * min(elapsed_s / RECENT_S, 1.0)
        changes = np.append(_shape(self._smooth) - self._reference, self._smooth - self._recent)
        departure = float(np.linalg.norm(changes) / (self._reference[0] + 1e-30))
        self._departure = max(departure, self._departure * np.exp(-elapsed_s / MEMORY_S))
        weight = (1 + (min(self._departure, 1e3) / TOLERANCE) ** 2) ** -2
        self._trusted_s = min(self._trusted_s + weight * elapsed_s, REFERENCE_S)
        self._reference += (_shape(field) - self._reference) * weight * elapsed_s / (self._trusted_s + 1e-9)

        self._steady_s += elapsed_s
        self._candidate = self._candidate + (field - self._candidate) * min(
            elapsed_s / min(self._steady_s, ADOPTION_S), 1.0
        )
        self._turned = self._turned or angle_deg(R_world_imu @ self._R_first.T) > ADOPTION_DEG
        if np.linalg.norm(self._recent - self._candidate) > STEADY * _shape(self._candidate)[0]:
            self._candidate = self._recent
            self._R_first = R_world_imu
            self._steady_s = 0.0
            self._turned = self._announced = False
        return weight

    def proven(self) -> Array | None:
        """The field, once each time that it has shown itself to be the Earth's. It is the reference from then on."""
        if self._steady_s < ADOPTION_S or not self._turned or self._announced:
            return None
        self._reference = _shape(self._candidate)
        self._announced = True
        return self._candidate
