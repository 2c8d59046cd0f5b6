"""The estimator's subscriptions to the further sensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.load import LIVE_HORIZON_S
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import ImuSamples
from vio_node.io.mounting import mounting_of
from vio_node.io.sensor_formats import MessageFormat, Mounts
from vio_node.ros.managed.links import Links
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.subscriptions import DriverTopic, message_class, silences
from vio_node.sensors.description import Sensor

# Seconds of messages at any rate: a stall must not cost one.
SENSOR_DEPTH = 2000


class SensorInput:
    """Passes each measurement to `deliver`, with its sensor's mounting from tf."""

    def __init__(self, node: VioNode, sensors: Sequence[Sensor], deliver: Callable[[Any], None]) -> None:
        self._node = node
        self._output = node.settings.output
        self._deliver = deliver
        self._mounts = Mounts(base_frame=self._output.base_frame)
        self._checks = SensorChecks(node.settings, LIVE_HORIZON_S)
        self._named = []
        self._links = Links(node, self._mounts.tree)
        self._has_mounted = not all(sensor.part_of_imu for sensor in sensors)
        for sensor in sensors:
            topic = sensor.topic(node.topics) or sensor.default_topic
            kinds = tuple(map(message_class, sensor.message_types))
            callback = partial(self._on_message, sensor, sensor.load(sensor.messages)(topic))
            subscription = DriverTopic(node, kinds, topic, callback, SENSOR_DEPTH)
            # One that was not asked for by name may be absent.
            if sensor.topic(node.topics):
                self._named.append(subscription)

    def add_imu(self, samples: ImuSamples, imu_frame: str) -> None:
        """Take a window's samples, which the sensors are checked against."""
        if imu_frame != self._mounts.imu_frame and (T_base_imu := mounting_of(self._output)):
            self._mounts.tree.add(self._output.base_frame, imu_frame, T_base_imu)
        self._mounts.imu_frame = imu_frame
        if self._has_mounted:
            self._links.seek([])
        self._checks.add_imu(samples)

    def findings(self) -> list[Finding]:
        """A sensor that is silent, or set up wrong."""
        return [*silences(self._named, self._node.settings.topics.patience_s), *self._checks.findings()]

    def _on_message(self, sensor: Sensor, message_format: MessageFormat, message: Any) -> None:
        measurement: Measurement | None = message_format.read(message, self._mounts)
        if measurement is not None:
            if sensor.check:
                self._checks.add(measurement)
            self._deliver(measurement)
