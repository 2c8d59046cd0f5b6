"""What a barometer says."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.inertial.measurements import Measurement

# The pressure falls by a factor of e over this height, in air of 15 °C. Each 3 °C more adds 1%.
SCALE_HEIGHT_M = 8434.0


@dataclass(frozen=True)
class Pressure(Measurement):
    """The static pressure of the air."""

    sensor = "barometer"
    pascals: float

    @property
    def reading(self) -> tuple[float, ...]:
        """The pressure."""
        return (self.pascals,)
