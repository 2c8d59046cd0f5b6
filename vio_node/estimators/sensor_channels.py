"""Each further sensor's way into an estimator: its measurements wait here until their model takes them."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import Any

from vio_node.estimators.health import HealthMonitor
from vio_node.inertial.clocks import TimeScale
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors import SENSORS
from vio_node.sensors.description import Sensor, Stage
from vio_node.settings import Settings

# While no frame comes, older measurements than these are dropped.
MAX_QUEUED_MEASUREMENTS = 10_000
# A sensor is frozen once it has repeated one reading so many times, and for this long.
FROZEN_REPEATS = 8
FROZEN_NS = SECOND_NS // 2


class Channel:
    """Hands measurements out in stamp order, in whatever order they arrived. It outlasts an estimator's restart."""

    def __init__(self, sensor: Sensor, settings: Settings, capacity: int = MAX_QUEUED_MEASUREMENTS) -> None:
        self.sensor = sensor
        self.settings = settings
        self.stage = sensor.stage(settings)
        self.model: Any = None  # the latest
        self.health = HealthMonitor(sensor.name)
        self._time_scale = TimeScale()
        self._repeated: Measurement | None = None  # the first with the present reading
        self._repeats = 0
        self._capacity = capacity
        self._queue: list[Any] = []

    def new_model(self) -> Any:
        """The model for an estimator that starts. After a restart it finds its predecessor in `model`."""
        assert self.stage is not None
        self.model = self.sensor.load(self.sensor.models[self.stage])(self)
        return self.model

    def add(self, measurement: Measurement, imu_ns: int = -1) -> None:
        """Queue a measurement that has come when the IMU's latest stamp was `imu_ns`."""
        offset_ns = self._time_scale.offset_ns
        self._time_scale.add(measurement.stamp_ns, imu_ns)
        if change_ns := self._time_scale.offset_ns - offset_ns:
            self._queue = [replace(each, stamp_ns=each.stamp_ns - change_ns) for each in self._queue]
        if self._time_scale.offset_ns:
            measurement = replace(measurement, stamp_ns=measurement.stamp_ns - self._time_scale.offset_ns)
        bisect.insort(self._queue, measurement, key=_stamp_of)
        del self._queue[: -self._capacity]

    def take(self, after_ns: int, until_ns: int) -> list[Any]:
        """Remove all up to `until_ns`. Returns those after `after_ns`, unless the sensor is frozen or off the clock."""
        end = bisect.bisect_right(self._queue, until_ns, key=_stamp_of)
        taken = self._queue[:end]
        del self._queue[:end]
        due = [measurement for measurement in taken if measurement.stamp_ns > after_ns]
        fresh = [measurement for measurement in due if not self._is_frozen(measurement)]
        if taken and self._time_scale.is_foreign:
            self.health.admits(until_ns, len(taken), math.inf, "its stamps are not on the IMU's clock")
            return []
        if due and not fresh:
            self.health.admits(until_ns, len(due), math.inf, "it is frozen, and repeats one reading")
        elif not due:
            self.health.note_silence(until_ns)
        return fresh

    def _is_frozen(self, measurement: Measurement) -> bool:
        reading = measurement.reading
        if not reading or self._repeated is None or reading != self._repeated.reading:
            self._repeated = measurement
            self._repeats = 0
        self._repeats += 1
        return self._repeats > FROZEN_REPEATS and measurement.stamp_ns - self._repeated.stamp_ns > FROZEN_NS

    def clear(self) -> None:
        """Drop all that is queued."""
        self._queue = []


def fused_sensors(settings: Settings, stage: Stage | None = None) -> list[Sensor]:
    """The sensors that are fused under these settings: at this stage, or at any."""
    return [sensor for sensor in SENSORS if sensor.stage(settings) in ([stage] if stage else list(Stage))]


def _stamp_of(measurement: Measurement) -> int:
    return measurement.stamp_ns
