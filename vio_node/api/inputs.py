"""What a recording yields and `Odometer.add` takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ImuBatch:
    """The IMU's samples of up to 0.1 s, in order."""

    stamps_ns: NDArray[np.int64]
    gyro: NDArray[np.float64]
    """(n, 3), in rad/s."""
    accel: NDArray[np.float64]
    """(n, 3), in m/s²."""


@dataclass(frozen=True, eq=False)
class Images:
    """One camera's frame. The fields are the arguments of `Odometer.add_images`."""

    stamp_ns: int
    left: NDArray[Any] | None
    right: NDArray[Any] | None = None
    depth: NDArray[Any] | None = None
    camera: int = 0
    right_lag_ns: int = 0
    read_colour: Callable[[], NDArray[np.uint8] | None] | None = field(default=None, repr=False)
    """Reads the left image again, in BGR if it has colour. The mapper uses it."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """One reading of a further sensor. The fields are the arguments of `Odometer.add_measurement`."""

    sensor: str
    stamp_ns: int
    values: NDArray[np.float64]
    T_imu_sensor: NDArray[np.float64] | None = None
