"""What is wrong with a magnetometer."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from vio_node.diagnosis.finding import Finding, note
from vio_node.diagnosis.sensors import SensorCheck, StepMeans
from vio_node.estimators.sensor_channels import MAX_QUEUED_MEASUREMENTS
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, squared_norm
from vio_node.inertial.integration import turns_to
from vio_node.inertial.samples import SECOND_NS, History, ImuHistory, ImuSamples
from vio_node.sensors.magnetometer.iron_file import read_iron
from vio_node.sensors.magnetometer.measurement import FieldSample, MagneticSamples
from vio_node.settings import Settings

# Each unit's size in tesla. The Earth's field is 22 to 67 µT, so a reading is within a factor of ten of one of them.
UNITS = {"tesla": 1.0, "millitesla": 1e-3, "gauss": 1e-4, "microtesla": 1e-6, "milligauss": 1e-7, "nanotesla": 1e-9}
EARTH_T = 45e-6
MIN_TURN_RAD = 0.3
MIN_TURNS = 4
# An offset is a fault if it is this share of the field, and explains this share of what the gyro does not.
MAX_OFFSET = 0.1
EXPLAINED = 0.6
MAX_TURN_MISFIT = 0.5
_CALIBRATE = "run `vio calibrate --magnetometer`, and set magnetometer.calibration"


class _Second(NamedTuple):
    first: Array  # the field at its start
    last: Array  # and at its end
    R_last_first: Array  # from the gyro
    frozen: bool


class MagnetometerCheck(SensorCheck):
    """Keeps a summary of each second."""

    def __init__(self, settings: Settings, horizon_s: int) -> None:
        self._iron = read_iron(settings.magnetometer)
        self._imu = ImuHistory()
        self._fields = History(MagneticSamples.of([]))
        self._new: deque[FieldSample] = deque(maxlen=MAX_QUEUED_MEASUREMENTS)
        self._summed_ns = -1
        self._seconds: deque[_Second] = deque(maxlen=horizon_s)

    def add(self, sample: FieldSample) -> None:
        self._new.append(sample)

    def add_imu(self, samples: ImuSamples) -> None:
        self._fields.follow(MagneticSamples.of(sorted(self._new, key=lambda sample: sample.stamp_ns)))
        self._new.clear()
        self._imu.follow(samples)
        until_ns = min(self._imu.latest_ns, self._fields.latest_ns)
        if abs(until_ns - self._summed_ns) < SECOND_NS:
            return
        second = self._fields.samples.between(until_ns - SECOND_NS, until_ns)
        self._summed_ns = until_ns
        if len(second) > 2 and second.stamps_ns[0] >= self._imu.samples.stamps_ns[0]:
            turn = turns_to(self._imu.samples, second.stamps_ns[:1], int(second.stamps_ns[-1]), np.ones(6), np.zeros(6))
            frozen = not np.ptp(second.readings, axis=0).any()
            self._seconds.append(_Second(second.readings[0], second.readings[-1], turn[0], frozen))

    def findings(self, imu: StepMeans) -> list[Finding]:
        """A frozen sensor, a wrong unit, or iron on the rig."""
        if len(self._seconds) < 2:
            return []
        first, last, turns, still = map(np.array, zip(*self._seconds, strict=True))
        angles = np.linalg.norm(rotations.log(turns), axis=1)
        # A coarse sensor at rest may repeat itself for a while.
        if still.all() or np.count_nonzero(still & (angles > 0.1)) >= 2:
            evidence = f"The magnetometer is frozen: it repeats {', '.join(f'{x:.3g}' for x in last[still][-1])}."
            return [Finding("mag-frozen", evidence, "restart its driver, or check its wiring")]
        first = self._iron.removed(first)
        last = self._iron.removed(last)
        moved = (angles > MIN_TURN_RAD) & ~still
        return [
            *_units(float(np.median(np.linalg.norm(last, axis=1)))),
            *_iron(first[moved], last[moved], turns[moved]),
        ]


def _units(size: float) -> list[Finding]:
    unit = min(UNITS, key=lambda name: abs(np.log(size * UNITS[name] / EARTH_T + 1e-300)))
    if unit == "tesla":
        return []
    evidence = f"The magnetometer reads {size:.3g} where the Earth's field is 2e-05 to 7e-05 tesla: it is in {unit}."
    return [Finding("mag-units", evidence, f"publish tesla: multiply by {UNITS[unit]:g}")]


def _iron(first: Array, last: Array, turns: Array) -> list[Finding]:
    """The Earth's field turns as the gyro says. An offset stays where it is."""
    if len(turns) < MIN_TURNS:
        return [note("mag-unchecked", "The rig turned too little to check the magnetometer's calibration.")]
    A = rotations.IDENTITY - turns
    misses = last - apply(turns, first)
    weights = np.ones(len(A))
    for _ in range(4):
        weighted = (A * weights[:, None, None]).reshape(-1, 3).T
        normal = weighted @ A.reshape(-1, 3)
        offset = np.linalg.solve(normal + 0.01 * normal.trace() * rotations.IDENTITY, weighted @ misses.ravel())
        left = squared_norm(misses - A @ offset)
        weights = 1 / (1 + left / (np.median(left) + 1e-300))
    share = np.linalg.norm(offset) / np.median(np.linalg.norm(last - offset, axis=1))
    if share > MAX_OFFSET and np.median(left) < (1 - EXPLAINED) * np.median(squared_norm(misses)):
        evidence = f"The magnetometer is uncalibrated: an offset of {share:.0%} of the field turns with the rig."
        return [Finding("mag-uncalibrated", evidence, _CALIBRATE)]
    if np.median(left / (squared_norm(last - first) + 1e-300)) > MAX_TURN_MISFIT**2:
        evidence = "The magnetometer is uncalibrated or disturbed: its field does not turn as the gyro says."
        return [Finding("mag-uncalibrated", evidence, f"publish it in the IMU's axes, then {_CALIBRATE}")]
    return []
