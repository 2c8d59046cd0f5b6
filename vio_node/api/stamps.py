"""Checks a caller's stamps, and names the unit of those that are not in nanoseconds."""

from __future__ import annotations

import numbers

from vio_node.errors import InputError
from vio_node.inertial.samples import SECOND_NS, jumped_back
from vio_node.io.text.stamps import MAX_STAMP_NS

# Streams whose stamps are further apart than this are not on one clock.
MAX_APART_NS = 60 * SECOND_NS
_UNITS = {"microseconds": 10**3, "milliseconds": 10**6, "seconds": SECOND_NS}


def checked_stamp(stamp_ns: object, method: str) -> int:
    """The stamp as an int, if it is a whole number in range."""
    if isinstance(stamp_ns, bool) or not isinstance(stamp_ns, numbers.Integral):
        is_seconds = isinstance(stamp_ns, float) and abs(stamp_ns) < 1e10
        advice = "; it looks like seconds, so give round(stamp * 1e9)" if is_seconds else ""
        raise InputError(f"{method}: the stamp must be an integer in nanoseconds, not {str(stamp_ns)[:40]!r}{advice}")
    whole_ns = int(stamp_ns)
    if not 0 <= whole_ns < MAX_STAMP_NS:
        raise InputError(f"{method}: the stamp {whole_ns} is not from 0 to 2^62 nanoseconds")
    return whole_ns


def check_same_unit(stamp: int, imu_stamp: int, method: str) -> None:
    """Raise InputError if a stamp is the IMU's latest in another unit."""
    if min(stamp, imu_stamp) <= 0 or abs(stamp - imu_stamp) < MAX_APART_NS:
        return
    for name, unit_ns in _UNITS.items():
        if abs(min(stamp, imu_stamp) * unit_ns - max(stamp, imu_stamp)) < 2 * SECOND_NS:
            whose = f"the stamp {stamp}" if stamp < imu_stamp else f"the IMU's stamp {imu_stamp}"
            raise InputError(f"{method}: {whose} looks like {name}; stamp all sensors in nanoseconds of one clock")


class Stream:
    """One sensor's stamps. Its first `judged` must be `shortest_ns` apart on average, as no such sensor is faster."""

    def __init__(self, method: str, shortest_ns: int, judged: int) -> None:
        self.first_ns = -1
        self.last_ns = -1
        self._method = method
        self._shortest_ns = shortest_ns
        self._judged = judged
        self._count = 0

    def checked(self, stamp_ns: object) -> int:
        """The next stamp as an int, if it may follow the last. It changes nothing until it is taken."""
        whole_ns = checked_stamp(stamp_ns, self._method)
        # After a jump of the clock, or one stray stamp, the stream must be able to go on.
        if whole_ns <= self.last_ns and not jumped_back(whole_ns, self.last_ns):
            is_seconds = whole_ns == self.first_ns == self.last_ns and whole_ns < 10 * SECOND_NS
            advice = "; stamps are in nanoseconds, and these may be seconds" if is_seconds else ""
            raise InputError(f"{self._method}: the stamp {whole_ns} is not after the last one, {self.last_ns}{advice}")
        # A later stamp that is far enough from the first lets the stream go on, as after a burst at the start.
        if self._count == self._judged and 0 < (step := (whole_ns - self.first_ns) / self._count) < self._shortest_ns:
            unit = next((name for name, unit_ns in _UNITS.items() if step * unit_ns >= self._shortest_ns), "seconds")
            raise InputError(
                f"{self._method}: the stamps are only {step:g} apart, so they look like {unit}; give nanoseconds"
            )
        return whole_ns

    def take(self, stamp_ns: int) -> None:
        """Go on to this stamp."""
        self.first_ns = min(stamp_ns, self.first_ns) if self._count else stamp_ns
        self.last_ns = stamp_ns
        self._count += 1
