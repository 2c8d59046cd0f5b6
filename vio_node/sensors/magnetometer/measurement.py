"""A magnetometer's samples, one by one and as a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import Samples


@dataclass(frozen=True)
class FieldSample(Measurement):
    """One reading."""

    sensor = "mag"
    field: Array  # (3,): in the IMU's axes, in tesla

    @property
    def reading(self) -> tuple[float, ...]:
        """The field."""
        return tuple(self.field.tolist())


@dataclass(frozen=True)
class MagneticSamples(Samples):
    """Readings (n, 3) are the fields of several samples."""

    @staticmethod
    def of(samples: Sequence[FieldSample]) -> MagneticSamples:
        """The table of samples that are in order of time."""
        stamps_ns = np.array([sample.stamp_ns for sample in samples], np.int64)
        return MagneticSamples(stamps_ns, np.reshape([sample.field for sample in samples], (-1, 3)))

    def singly(self) -> list[FieldSample]:
        """Each row as a measurement."""
        return [FieldSample(stamp_ns, field) for stamp_ns, field in self.rows()]
