"""Time stamps as logs spell them: in any usual unit, and with every digit kept."""

from __future__ import annotations

import re
from decimal import Decimal, InvalidOperation

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS

MAX_STAMP_NS = 2**62
UNITS_NS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND_NS}
_UNIT_NAMES = {"nsec": "ns", "nanosec": "ns", "µs": "us", "usec": "us", "msec": "ms", "sec": "s", "seconds": "s"}
# The years 2001 to 2065, in seconds since 1970.
_CALENDAR_S = (1e9, 3e9)
# The rates that sensors have. A stamp that fits the calendar may come as rarely as the third figure.
SHORTEST_PERIOD_S = 4e-4
LONGEST_PERIOD_S = 4.0
LONGEST_DATED_PERIOD_S = 600.0
LONGEST_BURST = 64  # samples
_BILLION = 10**9
_WITH_UNIT = re.compile(r"([\d.]{1,40}) ?([nuµm]?s|sec)")
_DATE = re.compile(r"((?:19[7-9]|20\d)\d-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,9})?)(?:Z|\+00:?00)?")


class LostDigitsError(ValueError):
    """A spreadsheet has rounded a stamp. It will have rounded all of them."""


def split_unit(cell: str) -> tuple[str, str]:
    """A cell's number, and its unit or "". A date with a time gives nanoseconds since 1970 in UTC."""
    if cell.isdigit():
        return cell, ""
    if found := _WITH_UNIT.fullmatch(cell.strip()):
        return found[1], found[2]
    if found := _DATE.fullmatch(cell.strip()):
        return str(np.datetime64(f"{found[1]}T{found[2]}", "ns").astype(np.int64)), "ns"
    return cell, ""


def parse_stamp(cell: str) -> tuple[int, int]:
    """A cell's whole number and its billionths, in whatever unit it has. Raises ValueError if it is no stamp."""
    text = cell.strip(" '")
    if text.isascii() and text.isdigit() and len(text) < 20 and int(text) < MAX_STAMP_NS:
        return int(text), 0
    try:
        value = Decimal(text[:60])
        if 0 <= value < MAX_STAMP_NS:
            if int(value.as_tuple().exponent) > 5 or (int(value.as_tuple().exponent) > 0 and value < 10**11):
                raise LostDigitsError(
                    f"the stamp {text} has lost digits, as in a spreadsheet; export that column as text"
                )
            return divmod(int(value * _BILLION), _BILLION)
    except InvalidOperation:
        pass
    raise ValueError(f"{text[:40]!r} is not a time stamp")


def unit_named(title: str) -> int | None:
    """The unit in nanoseconds that a column's title ends in, as in `time [ms]` or `stamp_us`."""
    words = re.findall(r"[a-zµ]+", title.lower())
    return UNITS_NS.get(_UNIT_NAMES.get(words[-1], words[-1])) if words else None


def unit_of(stamps: Array, named_ns: int | None, usual_ns: int) -> int:
    """The unit of stamps (n,), given as floats: one that makes them dates, or else one that gives a sensor's rate.

    The unit that the title has `named` comes first among those, and then the format's `usual` one.
    """
    step = _usual_step(stamps)
    middle = float(np.median(stamps))
    preferred = named_ns or usual_ns
    units = [preferred, usual_ns, *UNITS_NS.values()]

    def gives_period(unit_ns: int, longest_s: float) -> bool:
        return step is None or SHORTEST_PERIOD_S <= step * unit_ns / SECOND_NS <= longest_s

    for unit_ns in units:
        dated = _CALENDAR_S[0] < middle * unit_ns / SECOND_NS < _CALENDAR_S[1]
        if dated and gives_period(unit_ns, LONGEST_PERIOD_S if unit_ns != preferred else LONGEST_DATED_PERIOD_S):
            return unit_ns
    # Trajectories of keyframes may be sparse, but no sensor is.
    if gives_period(preferred, LONGEST_PERIOD_S) or (named_ns and gives_period(named_ns, LONGEST_DATED_PERIOD_S)):
        return preferred
    return next((unit_ns for unit_ns in units if gives_period(unit_ns, 1e3 * SHORTEST_PERIOD_S)), preferred)


def _usual_step(stamps: Array) -> float | None:
    """The median step between stamps, averaged over runs of them, since some drivers stamp their samples in bursts."""
    distinct = np.unique(stamps)
    if len(distinct) < 2:
        return None
    run = int(np.clip(len(distinct) // 4, 1, LONGEST_BURST))
    return float(np.median(distinct[run:] - distinct[:-run])) / run


def seconds_text(stamp_ns: int) -> str:
    """A stamp as seconds with nine decimals."""
    return f"{stamp_ns // SECOND_NS}.{stamp_ns % SECOND_NS:09d}"
