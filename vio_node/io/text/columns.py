"""The columns that each kind of log needs, and the titles under which other programs write them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from vio_node.inertial.samples import MAX_READING

_UNIT = re.compile(r"[\[(](.*?)[\])]")
_STAMP_TITLES = (r".*headerstamp", r"(time)?stamp(ns|us|ms|s|sec)?", r"(t|ts|time)(ns|us|ms|s|sec|seconds)?")


@dataclass(frozen=True)
class Column:
    """`pattern` matches its title without its unit, in lower case and with only letters and digits left."""

    pattern: str = ""
    limit: float = 1e100  # of its values' size
    units: tuple[tuple[str, float], ...] = ()  # patterns of other units in a title, with their factors
    optional: bool = False  # it may be absent, or hold no number, and is NaN then

    def has_title(self, title: str) -> bool:
        """Whether a title is this column's. Its unit may stand in brackets, or at its end as in `speed_kmh`."""
        names = [_UNIT.sub("", title.lower())]
        if self.factor(title) != 1.0 and not _UNIT.search(title):
            names.append(names[0].rpartition("_")[0])
        return bool(self.pattern) and any(re.fullmatch(self.pattern, re.sub(r"[^a-z0-9]", "", name)) for name in names)

    def factor(self, title: str) -> float:
        """What takes the values under this title to SI units."""
        bracketed = _UNIT.search(title.lower())
        unit = bracketed[1] if bracketed else title.lower().rpartition("_")[2] if "_" in title else ""
        return next((factor for pattern, factor in self.units if re.fullmatch(pattern, unit.strip())), 1.0)


def axes(stem: str, limit: float = 1e100, units: tuple[tuple[str, float], ...] = ()) -> tuple[Column, ...]:
    """The columns x, y and z of a vector whose title matches `stem`."""
    return tuple(Column(f"(field)?({stem})(rs[sr])?{axis}", limit, units) for axis in "xyz")


DEGREES = ((r"(deg|°)\w*\s*(/\s*s\w*|s\^?-1)|dps", math.pi / 180),)
_POSITION = axes(r"|p|t|pos|.*position")
_QUATERNION = {axis: Column(f"(q|quat|.*orientation)(rs)?{axis}") for axis in "wxyz"}

IMU = (
    *axes(r"w|g|omega|gyro?|gyroscope|angvel|.*angularvel(ocity)?", MAX_READING, DEGREES),
    *axes(r"a|acc|accel|accelerometer|acceleration|.*linearacc(el|eleration)?", MAX_READING, (("g", 9.80665),)),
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


def places_of(columns: Sequence[Column], titles: Sequence[str]) -> list[int | None]:
    """Where the stamp and each column stand: by their titles if each needed one has its own, and else in order."""

    def find(column: Column) -> int | None:
        return next((place for place, title in enumerate(titles) if column.has_title(title)), None)

    places = list(map(find, columns))
    lacking = (place is None and not column.optional for place, column in zip(places, columns, strict=True))
    if places[0] is None or any(lacking):
        return list(range(len(columns) + 1))
    stamp = next((place for place in map(find, map(Column, _STAMP_TITLES)) if place is not None), 0)
    return [stamp, *places] if stamp not in places else list(range(len(columns) + 1))
