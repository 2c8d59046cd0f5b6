"""One health record for every further sensor, and the state machine that leaves it out and takes it back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

from vio_node.inertial.samples import SECOND_NS

# A sensor is left out once it has been doubted for this long.
LEAVE_OUT_NS = 2 * SECOND_NS
# To be taken back, it must fit for this share of the time for which it did not, but within these limits.
REGAIN_SHARE = 0.3
MIN_REGAIN_NS = 4 * SECOND_NS // 10
MAX_REGAIN_NS = SECOND_NS
SILENCE_NS = 5 * SECOND_NS // 2


class Use(IntEnum):
    """What becomes of a sensor's measurements. msg/SensorHealth.msg explains each value."""

    SILENT = 0
    FUSED = 1
    DOUBTED = 2
    LEFT_OUT = 3


@dataclass(frozen=True)
class SensorHealth:
    """A sensor that is fused has a `cause` only if its model has had to start afresh."""

    sensor: str
    use: Use = Use.SILENT
    since_ns: int = 0
    cause: str = ""
    test_ratio: float = 0.0  # of the last measurement: its χ² over the gate's
    used: int = 0  # measurements, over the whole run
    rejected: int = 0


class HealthMonitor:
    """A model tells it how each measurement fits, and fuses those that it admits."""

    def __init__(self, sensor: str) -> None:
        self.record = SensorHealth(sensor)
        self._heard_ns = 0
        self._misfit_ns = 0  # the last
        self._doubted_ns = 0  # when the present doubt began
        self._fitted_ns = 0  # for how long it has been fused since its model last started afresh

    def admits(self, stamp_ns: int, count: int, test_ratio: float, cause: str, regain: bool = True) -> bool:
        """Take the test of so many measurements. `cause` says what is wrong if it is over 1.

        A sensor whose errors last must `regain` the trust that it has lost. Any other is fused as soon as it fits.
        """
        record = self.record
        elapsed_ns = min(max(stamp_ns - self._heard_ns, 0), SECOND_NS) if self._heard_ns else 0
        self._heard_ns = stamp_ns
        in_doubt = record.use >= Use.DOUBTED
        if not test_ratio <= 1:
            self._misfit_ns = stamp_ns
            self._doubted_ns = self._doubted_ns if in_doubt else stamp_ns
            is_lasting = stamp_ns - record.since_ns >= LEAVE_OUT_NS or record.use == Use.LEFT_OUT
            self._enter(Use.LEFT_OUT if in_doubt and is_lasting else Use.DOUBTED, stamp_ns, cause)
        elif not (in_doubt and regain) or not 0 <= stamp_ns - self._misfit_ns < self._regain_ns():
            self._enter(Use.FUSED, stamp_ns, "" if record.use != Use.FUSED else record.cause)
            self._fitted_ns += elapsed_ns
        is_fused = self.record.use == Use.FUSED
        used, rejected = (record.used + count, record.rejected) if is_fused else (record.used, record.rejected + count)
        self.record = replace(self.record, test_ratio=min(test_ratio, 1e6), used=used, rejected=rejected)
        return is_fused

    def has_outlasted(self, most_ns: int) -> bool:
        """Whether the doubt has lasted longer than the agreement before it, or than this. Then that was the error."""
        doubted_ns = self._heard_ns - self._doubted_ns
        return self.record.use >= Use.DOUBTED and doubted_ns > max(min(self._fitted_ns, most_ns), SECOND_NS)

    def start_afresh(self, stamp_ns: int, cause: str = "") -> None:
        """The model has forgotten what it had learnt. With a `cause`, the sensor is believed at once."""
        self._fitted_ns = 0
        self._doubted_ns = stamp_ns
        if cause:
            self.record = replace(self.record, use=Use.FUSED, since_ns=stamp_ns, cause=cause)

    def note_silence(self, now_ns: int) -> None:
        """No measurement was due at this time."""
        if abs(now_ns - self._heard_ns) > SILENCE_NS and self.record.use != Use.SILENT:
            self._enter(Use.SILENT, self._heard_ns, "")

    def _regain_ns(self) -> float:
        return min(max(REGAIN_SHARE * (self._misfit_ns - self._doubted_ns), MIN_REGAIN_NS), MAX_REGAIN_NS)

    def _enter(self, use: Use, stamp_ns: int, cause: str) -> None:
        since_ns = self.record.since_ns if use == self.record.use else stamp_ns
        self.record = replace(self.record, use=use, since_ns=since_ns, cause=cause)
