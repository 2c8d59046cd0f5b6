"""The columns that each kind of log needs, and the titles under which other programs write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from vio_node.inertial.samples import MAX_READING
from vio_node.io.text.units import ACCELERATIONS, LENGTHS, TURN_RATES, Units

_UNIT = re.compile(r"[\[(](.*?)[\])]")
_LAST_WORD = re.compile(r"[_ ]([^_ ]+)$")
_STAMP_TITLES = (
    r".*headerstamp",
    r"(time)?stamp(ns|us|ms|s|sec)?",
    r"(t|ts|time)(ns|us|ms|s|sec|seconds)?",
    r"(.*stamp)?secs?",
    r"(.*time(stamp)?|epoch)(ns|us|ms|s)?",
)
_NANOSECONDS_TITLE = r"(.*stamp)?(nanosec|nsecs?)"
_ROW_NUMBER_TITLE = r"|unnamed0|index|idx|id|seq|n|no|nr|row|count(er)?|sample|frame"
_LONG_STAMP = re.compile(r"\d{10,}([.,]\d+)?")


@dataclass(frozen=True)
class Column:
    """`pattern` matches its title without its unit, in lower case and with only letters and digits left."""

    pattern: str = ""
    limit: float = 1e100  # of its values' size
    units: Units = ()
    optional: bool = False  # it may be absent, or hold no number, and is NaN then

    def has_title(self, title: str) -> bool:
        """Whether a title is this column's. Its unit may stand in brackets, or at its end as in `speed_kmh`."""
        names = [_UNIT.sub("", title)]
        if not _UNIT.search(title) and self.factor_of(unit_in(title)):
            names.append(_LAST_WORD.sub("", title.strip()))
        return bool(self.pattern) and any(re.fullmatch(self.pattern, _plain(name)) for name in names)

    def factor_of(self, unit: str) -> float | None:
        """What takes values in this unit to ours, if the unit is known."""
        spelling = "".join(unit.lower().split())
        return next((factor for pattern, factor in self.units if re.fullmatch(pattern, spelling)), None)

    def is_unknown_unit(self, title: str) -> bool:
        """Whether a title has a unit in brackets that means nothing for this column."""
        return bool(self.units and _UNIT.search(title) and unit_in(title)) and not self.factor_of(unit_in(title))


def unit_in(title: str) -> str:
    """What a title has in brackets, or else its last word, which may be a unit."""
    found = _UNIT.search(title) or _LAST_WORD.search(title.strip())
    return found[1].strip() if found else ""


def _plain(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", title.lower())


def axes(stem: str, limit: float = 1e100, units: Units = ()) -> tuple[Column, ...]:
    """The columns x, y and z of a vector whose title matches `stem`, with the axis after it or before."""
    return tuple(Column(f"(field)?({stem})(rs[sr])?{axis}|{axis}({stem})", limit, units) for axis in "xyz")


_POSITION = axes(r"|p|t|pos|.*position", units=LENGTHS)
_QUATERNION = {axis: Column(f"(q|quat|.*orientation)(rs)?{axis}") for axis in "wxyz"}

IMU = (
    *axes(r"w|g|omega|gyro?|gyroscope|angvel|.*angularvel(ocity)?", MAX_READING, TURN_RATES),
    *axes(r"a|acc|accel|accelerometer|acceleration|.*linearacc(el|eleration)?", MAX_READING, ACCELERATIONS),
)
EUROC_POSE = (*_POSITION, *(_QUATERNION[axis] for axis in "wxyz"))
TUM_POSE = (*_POSITION, *(_QUATERNION[axis] for axis in "xyzw"))
FILE_NAME = Column(r"file(name)?|image|path|name")


def untitled(count: int) -> tuple[Column, ...]:
    """Columns that are known by their places alone."""
    return (Column(),) * count


def titles_of(columns: Sequence[Column], upper: list[str], lower: list[str]) -> list[str]:
    """From the last two rows above the data: the lower one, unless that only gives units for the upper one's titles."""

    def count(titles: list[str]) -> int:
        return sum(any(map(column.has_title, titles)) for column in columns)

    if len(upper) != len(lower) or count(upper) <= count(lower):
        return lower
    units = [unit.strip(" []()") for unit in lower]
    return [title if _UNIT.search(title) else f"{title} [{unit}]" for title, unit in zip(upper, units, strict=True)]


@dataclass(frozen=True)
class Layout:
    """Where a row has its stamp and each column. `guessed` are the titles that are not known, among known ones."""

    titles: Sequence[str]
    stamp: int
    places: Sequence[int | None]
    nanoseconds: int | None = None  # where the stamp is split, as in a ROS message
    guessed: Sequence[str] = ()

    def title_at(self, place: int | None) -> str:
        """A place's title, or "" if it has none."""
        return self.titles[place] if place is not None and place < len(self.titles) else ""


def layout_of(columns: Sequence[Column], titles: Sequence[str], first_row: Sequence[str]) -> Layout:
    """Columns stand under their titles. Those without a known one take the free places after the stamp, in order."""
    is_numbered = len(first_row) > 2 and len(first_row[0]) < 8 and bool(_LONG_STAMP.fullmatch(first_row[1].strip()))
    if is_numbered and len(titles) == len(first_row) - 1:
        titles = ["", *titles]

    def find(column: Column) -> int | None:
        return next((place for place, title in enumerate(titles) if column.has_title(title)), None)

    places = list(map(find, columns))
    lacking = [number for number, place in enumerate(places) if place is None]
    needed = [number for number in lacking if not (number and columns[number].optional)]
    stamps = (find(Column(pattern)) for pattern in _STAMP_TITLES)
    stamp = next((place for place in stamps if place is not None and place not in places), None)
    if needed and (stamp is None or len(titles) != len(first_row)):
        # What stands above the data may be any remark.
        has_blank_title = len(titles) == len(first_row) and not _plain(titles[0])
        stamp = int(is_numbered or has_blank_title)
        return Layout(titles, stamp, range(stamp + 1, stamp + 1 + len(columns)))
    if stamp is None:
        others = [place for place in range(len(titles)) if place not in places]
        stamp = next((place for place in others if not re.fullmatch(_ROW_NUMBER_TITLE, _plain(titles[place]))), None)
        stamp = others[0] if stamp is None and others else stamp
    if stamp is None:
        return Layout(titles, 0, range(1, 1 + len(columns)))
    nanoseconds = find(Column(_NANOSECONDS_TITLE)) if _plain(titles[stamp]).endswith(("sec", "secs")) else None
    free = [place for place in range(len(titles)) if place not in (stamp, nanoseconds, *places)]
    free = [place for place in free if place > stamp] or free
    is_untitled = len(lacking) == len(columns)
    by_order = lacking if is_untitled or (needed and len(free) >= len(lacking)) else needed
    for number, place in zip(by_order, free, strict=False):
        places[number] = place
    guessed = [] if is_untitled else [titles[place].strip() for place in free[: len(by_order)]]
    return Layout(titles, stamp, places, nanoseconds, guessed)
