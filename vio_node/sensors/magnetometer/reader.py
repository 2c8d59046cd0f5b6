"""What every fusion of the field shares: its new samples, and how far a field is from north."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.magnetometer import MAGNETOMETER
from vio_node.sensors.magnetometer.iron_file import read_iron
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.settings import Settings

# Samples are used this long after their stamps, or on arrival if that is later.
LAG_NS = SECOND_NS // 20
MAX_AGE_NS = SECOND_NS
MAX_SPAN_NS = SECOND_NS // 2  # the most time that one update stands for
BEND_RAD = np.radians(1.0)  # the σ of the local field's bend away from north
BEND_S = 20.0  # and how long that lasts
FIELD_NOISE = 0.02  # rad·√s, of a field that is trusted in full
LEAST_WEIGHT = 0.01
UNKNOWN_RAD = 1.0  # the σ of the heading until the first sample


class FieldReader:
    """Takes the samples from a channel, and the rig's own iron out of them."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.span_s = 0.0  # the time that the last samples stand for
        self._iron = read_iron(channel.settings.magnetometer)
        self._north = np.pi / 2 - np.radians(channel.settings.magnetometer.declination_deg)
        self._used_ns = -1
        self._count = 0
        self._last_reading = np.zeros(3)

    @staticmethod
    def of(log: MagneticSamples, settings: Settings) -> FieldReader:
        """A reader of a whole log."""
        channel = Channel(MAGNETOMETER, settings, capacity=len(log))
        for sample in log.singly():
            channel.add(sample)
        return FieldReader(channel)

    def take(self, until_ns: int) -> MagneticSamples | None:
        """The new samples up to a time, if there are any. A frozen sensor repeats itself, and gives none."""
        due = self.channel.take(until_ns - MAX_AGE_NS, until_ns)
        if not due or due[-1].stamp_ns <= self._used_ns:
            return None
        new = MagneticSamples.of(due)
        fresh = np.count_nonzero(np.diff(np.vstack([self._last_reading, new.readings]), axis=0), axis=1) > 0
        is_first = self._used_ns < 0
        self.span_s = min(due[-1].stamp_ns - self._used_ns, MAX_SPAN_NS) / SECOND_NS
        self._used_ns = due[-1].stamp_ns
        self._last_reading = new.readings[-1]
        new = new[fresh]
        if not len(new) or (is_first and len(new) < len(fresh) / 2):
            return None
        self._count = len(new)
        return MagneticSamples(new.stamps_ns, self._iron.removed(new.readings))

    def admits(self, weight: float) -> bool:
        """Whether to fuse the last samples, given how far the field is trusted, from 1 down to 0."""
        cause = "its field is not the Earth's, or does not turn as the gyro says"
        return self.channel.health.admits(
            self._used_ns, self._count, LEAST_WEIGHT / (weight + 1e-12), cause, regain=False
        )

    def miss(self, field: Array) -> float:
        """The angle in radians to magnetic north from a field that is taken to be in east-north-up."""
        return float((self._north - np.arctan2(field[1], field[0]) + np.pi) % (2 * np.pi) - np.pi)
