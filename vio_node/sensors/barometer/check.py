"""Names a barometer that is frozen, or does not report the absolute pressure in pascals."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.sensors import MAX_STEPS, MIN_STEPS, SensorCheck, StepMeans
from vio_node.sensors.barometer.measurement import Pressure
from vio_node.settings import Settings

# From above the highest mountain to the bottom of the deepest mine.
LEAST_PASCALS = 25e3
MOST_PASCALS = 160e3
UNITS = {"hectopascals": 100.0, "kilopascals": 1e3, "bars": 1e5}


class BarometerCheck(SensorCheck):
    """Looks at the latest readings alone."""

    def __init__(self, settings: Settings, horizon_s: int) -> None:
        self._pascals: deque[float] = deque(maxlen=MAX_STEPS)

    def add(self, pressure: Pressure) -> None:
        self._pascals.append(pressure.pascals)

    def findings(self, imu: StepMeans) -> Iterator[Finding]:
        usual = float(np.median(self._pascals))
        if not LEAST_PASCALS < usual < MOST_PASCALS:
            evidence = f"The barometer reads {usual:.6g}, where the air has about 100000 Pa."
            units = [name for name, factor in UNITS.items() if LEAST_PASCALS < usual * factor < MOST_PASCALS]
            fix = f"it is in {units[0]}: multiply by {UNITS[units[0]]:g}" if units else "publish the absolute pressure"
            yield Finding("barometer-unit", evidence, fix)
        elif len(self._pascals) >= MIN_STEPS and not np.ptp(self._pascals):
            yield Finding("barometer-frozen", f"The barometer repeats {usual:.6g} Pa.", "restart its driver")
