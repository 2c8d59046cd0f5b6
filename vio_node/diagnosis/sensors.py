"""Checks the further sensors against the IMU alone, so that it needs neither cameras nor a mounting."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.arrays import Array
from vio_node.inertial.clocks import TimeScale
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.sensors import SENSORS_BY_NAME, named_sensors
from vio_node.settings import Settings

# Everything is compared as means over steps of this length, for at most this many of them.
STEP_S = 0.1
STEP_NS = SECOND_NS // 10
MAX_STEPS = 3000
MIN_STEPS = 50
MAX_SHIFT_STEPS = 30
MIN_ACCELERATION = 0.1  # m/s² RMS, to count as motion
LEFT_OUT = "The filter leaves out what does not fit."


class StepMeans:
    """A sensor's mean values in each step, by the step's number since 1970."""

    def __init__(self) -> None:
        self.sums: dict[int, Array] = {}

    def add(self, stamp_ns: int, values: Array) -> None:
        """Take a measurement's values."""
        number = stamp_ns // STEP_NS
        self.sums[number] = self.sums.get(number, 0.0) + np.append(values, 1.0)
        if len(self.sums) > MAX_STEPS:
            del self.sums[next(iter(self.sums))]

    def at(self, numbers: Array) -> Array:
        """The means (n, k) in these steps. A slow sensor is interpolated."""
        known = sorted(self.sums)
        sums = np.array([self.sums[number] for number in known])
        return np.column_stack([np.interp(numbers, known, column) for column in (sums[:, :-1] / sums[:, -1:]).T])


class SensorCheck(ABC):
    """What the doctor looks for in one sensor. It remembers at most the last `horizon_s` seconds."""

    @abstractmethod
    def __init__(self, settings: Settings, horizon_s: int) -> None: ...

    def add_imu(self, samples: ImuSamples) -> None:
        """Take a batch of samples. Most checks need only the means that `findings` is given."""
        return

    @abstractmethod
    def add(self, measurement: Any, /) -> None:
        """Take a measurement."""

    @abstractmethod
    def findings(self, imu: StepMeans) -> Iterable[Finding]:
        """All that has been found so far, given the IMU's mean readings."""


class SensorChecks:
    """Each sensor's own check, and that of its clock. A sensor is checked from its first measurement on."""

    def __init__(self, settings: Settings, horizon_s: int) -> None:
        self._settings = settings
        self._horizon_s = horizon_s
        self._expects_any = bool(named_sensors(settings.topics))
        self._imu = StepMeans()
        self._checks: dict[str, SensorCheck] = {}
        self._steps: dict[str, tuple[int, int]] = {}  # each sensor's first and last
        self._time_scales: defaultdict[str, TimeScale] = defaultdict(TimeScale)
        self._imu_ns = -1

    def add_imu(self, samples: ImuSamples) -> None:
        """Take a batch of samples."""
        if not (self._expects_any or self._checks) or not len(samples):
            return
        self._imu_ns = int(samples.stamps_ns[-1])
        numbers = samples.stamps_ns // STEP_NS
        for rows in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
            self._imu.add(int(samples.stamps_ns[rows[0]]), samples.readings[rows].mean(axis=0))
        for check in self._checks.values():
            check.add_imu(samples)

    def add(self, measurement: Measurement) -> None:
        """Take a measurement of a sensor that has a check."""
        name = measurement.sensor
        step = measurement.stamp_ns // STEP_NS
        if name not in self._checks:
            sensor = SENSORS_BY_NAME[name]
            self._checks[name] = sensor.load(sensor.check)(self._settings, self._horizon_s)
            self._steps[name] = step, step
        self._steps[name] = self._steps[name][0], step
        self._time_scales[name].add(measurement.stamp_ns, self._imu_ns)
        self._checks[name].add(measurement)

    def findings(self) -> list[Finding]:
        """All that has been found so far."""
        if not self._imu.sums:
            return []
        found: list[Finding] = []
        for name, check in self._checks.items():
            found += self._check_clock(name) or check.findings(self._imu)
        return found

    def _check_clock(self, name: str) -> list[Finding]:
        """A finding if a sensor's stamps arrive far from the IMU's, or lie wholly outside its time."""
        scale = self._time_scales[name]
        if scale.lead_ns:
            lead_s = (scale.offset_ns or scale.lead_ns) / SECOND_NS
            outcome = "That is GPS time or TAI, and is taken off." if scale.offset_ns else LEFT_OUT
            evidence = f"The stamps of topics.{name} are {lead_s:.0f} s ahead of the IMU's. {outcome}"
            return [Finding(f"{name}-clock", evidence, "stamp both from one clock")]
        first, last = self._steps[name]
        imu = self._imu.sums
        if len(imu) < MIN_STEPS or (last >= min(imu) - MAX_SHIFT_STEPS and first <= max(imu) + MAX_SHIFT_STEPS):
            return []
        evidence = f"The stamps of topics.{name} are {(last - max(imu)) * STEP_S:.0f} s ahead of the IMU's."
        return [Finding(f"{name}-clock", f"{evidence} {LEFT_OUT}", "stamp both from one clock")]
