"""Each further sensor's way into an estimator: its measurements wait here until their model takes them."""

from __future__ import annotations

import bisect
from typing import Any

from vio_node.inertial.measurements import Measurement
from vio_node.sensors import SENSORS
from vio_node.sensors.description import Sensor, Stage
from vio_node.settings import Settings

# While no frame comes, older measurements than these are dropped.
MAX_QUEUED_MEASUREMENTS = 10_000


class Channel:
    """Hands measurements out in stamp order, in whatever order they arrived. It outlasts an estimator's restart."""

    def __init__(self, sensor: Sensor, settings: Settings, capacity: int = MAX_QUEUED_MEASUREMENTS) -> None:
        self.sensor = sensor
        self.settings = settings
        self.stage = sensor.stage(settings)
        self.model: Any = None  # the latest
        self.used = 0  # how many measurements the models have fused
        self._capacity = capacity
        self._queue: list[Any] = []

    def new_model(self) -> Any:
        """The model for an estimator that starts. After a restart it finds its predecessor in `model`."""
        assert self.stage is not None
        self.model = self.sensor.load(self.sensor.models[self.stage])(self)
        return self.model

    def add(self, measurement: Measurement) -> None:
        """Queue a measurement."""
        bisect.insort(self._queue, measurement, key=_stamp_of)
        del self._queue[: -self._capacity]

    def take(self, after_ns: int, until_ns: int) -> list[Any]:
        """Remove all up to `until_ns`, and return those after `after_ns`. The others came too late to be used."""
        end = bisect.bisect_right(self._queue, until_ns, key=_stamp_of)
        due = [measurement for measurement in self._queue[:end] if measurement.stamp_ns > after_ns]
        del self._queue[:end]
        return due

    def clear(self) -> None:
        """Drop all that is queued."""
        self._queue = []


def fused_sensors(settings: Settings, stage: Stage | None = None) -> list[Sensor]:
    """The sensors that are fused under these settings: at this stage, or at any."""
    return [sensor for sensor in SENSORS if sensor.stage(settings) in ([stage] if stage else list(Stage))]


def _stamp_of(measurement: Measurement) -> int:
    return measurement.stamp_ns
