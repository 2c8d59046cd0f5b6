"""Logs with a stamp in each row, whatever their separator, title rows, order of columns or unit of time."""

from __future__ import annotations

import logging
import math
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.inertial.clocks import StepWatch, overlapping
from vio_node.io.files import read_lines
from vio_node.io.text.columns import FILE_NAME, Column, Layout, layout_of, titles_of, unit_in
from vio_node.io.text.stamps import MAX_STAMP_NS, LostDigitsError, parse_stamp, split_unit, unit_named, unit_of

MAX_TABLE_BYTES = 2**30
MAX_NUMBERS = 70_000_000
MAX_FILE_NAMES = 2_000_000
MAX_SKIPPED_LINES = 100_000
# With more bad rows than this share, the file is not what it is taken for.
MAX_BAD_SHARE = 0.2
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?\d[\d.,]*([eE][-+]?\d+)?([nuµm]?s)?["']?\s*([\s,;|]|$)""")
_NUMBER_WITH_UNIT = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)(\D.{0,20})")
_HOLDS_DATA = re.compile(r"[,;\t]\s*-?(\d{10,}(\.\w+)?|\d+[.,]\d+([eE][-+]?\d+)?)\s*([,;\t]|$)")
_STARTS_WITH_STAMP = re.compile(r"\d{9}")
_QUOTED_THOUSANDS = re.compile(r'"\d{1,3}((,\d{3}){2,}|(,\d{3})+\.\d+)"')
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NUM!|REF!|VALUE!)")
# East Asian keyboards type the full-width forms of digits, signs and points.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_log = logging.getLogger("vio_node")


class _Reader:
    """Goes through a log's rows. A bad one is left out, and the caller's `notes`, or else the log, tell of it."""

    def __init__(self, path: Path, columns: Sequence[Column], notes: list[str] | None) -> None:
        self._path = path
        self._columns = columns
        self._needed = 1 + (sum(not column.optional for column in columns) or min(len(columns), 2))
        self._note = _log.warning if notes is None else notes.append
        self._separator: str | None = None
        self._places: list[int | None] = []
        self._layout = Layout((), 0, ())
        self._stamp_unit = ""
        self._whole = array("q")
        self._billionths = array("q")
        self._skipped = 0
        self._bad = 0
        self._first_bad = ""
        self.factors = [1.0] * len(columns)  # of the units in the titles

    def read(self, take: Callable[[list[str]], None], max_rows: int, usual_unit_ns: int) -> Array:
        """Give each row's cells, in the columns' order, to `take`, which may raise ValueError. Returns the stamps."""
        for number, line in self._data_lines():
            try:
                stamp, *cells = self._cells(line)
                stamp, unit = split_unit(stamp)
                self._stamp_unit = self._stamp_unit or unit
                if unit not in ("", self._stamp_unit):
                    raise ValueError(f"its stamp is in {unit}, and the first in {self._stamp_unit}")
                whole, billionths = parse_stamp(stamp)
                take(cells)
            except LostDigitsError as error:
                raise InputError(f"{self._path}, line {number}: {error}") from error
            except ValueError as error:
                self._note_bad(number, str(error))
                continue
            self._whole.append(whole)
            self._billionths.append(billionths)
            if len(self._whole) > max_rows:
                raise InputError(f"{self._path}: has over {max_rows:,} rows")
        if self._bad > max(MAX_BAD_SHARE * (self._bad + len(self._whole)), min(len(self._whole), 2) - 1, 0):
            raise InputError(f"{self._path}, {self._first_bad}")
        if not self._whole:
            raise InputError(f"{self._path}: holds no row of {self._needed} columns that starts with a time stamp")
        if self._bad:
            self._note(f"{self._path}: {self._bad} bad rows were dropped; the first is {self._first_bad}")
        return self._stamps_ns(usual_unit_ns)

    def _data_lines(self) -> Iterator[tuple[int, str]]:
        headings = ("", "")  # the last two rows that may hold titles
        for number, raw in read_lines(self._path, MAX_TABLE_BYTES):
            if '"' in raw:
                raw = _QUOTED_THOUSANDS.sub(lambda digits: digits[0].replace(",", ""), raw).replace('"', "")
            line = raw.strip(" \t,;|")
            is_comment = line.startswith("#") and not _SPREADSHEET_ERROR.match(line)
            if line and not is_comment and (self._places or self._begins(number, raw, line, headings)):
                yield number, raw.strip() if self._separator is None else raw
                continue
            self._skip(number)
            if len(re.findall(r"[^\s,;|]+", line[:2000])) >= self._needed:
                headings = (headings[1], raw)

    def _begins(self, number: int, raw: str, line: str, headings: tuple[str, str]) -> bool:
        """Whether this is the first row of data. If so, it settles the separator and the columns' places."""
        separator = next((mark for mark in ";\t|," if mark in line), None)
        # A row with a broken stamp is still no title.
        if not (_STARTS_WITH_NUMBER.match(line[:200]) or _HOLDS_DATA.search(raw[:200])):
            return False
        if len(line.split(separator)) + (1 if raw.startswith((",", ";", "|")) else 0) < self._needed:
            if _STARTS_WITH_STAMP.match(line):
                self._note_bad(number, f"too few columns, where {self._needed} are needed")
            return False
        self._separator = separator
        indent = _empty_cells(raw, separator)
        upper, lower = (_titles_in(row, separator, indent) for row in headings)
        self._settle(layout_of(self._columns, titles_of(self._columns, upper, lower), line.split(separator)))
        return True

    def _settle(self, layout: Layout) -> None:
        self._layout = layout
        self._places = [layout.stamp, *layout.places]
        if layout.guessed:
            self._note(f"{self._path}: the titles {str(layout.guessed)[:200]} are not known; they are read in order")
        titled = list(zip(self._columns, map(layout.title_at, layout.places), strict=True))
        self.factors[:] = [column.factor_of(unit_in(title)) or 1.0 for column, title in titled]
        if unknown := [title.strip() for column, title in titled if column.is_unknown_unit(title)]:
            self._note(f"{self._path}: the unit in the title {unknown[0][:60]!r} is not known, so it is not applied")

    def _cells(self, line: str) -> list[str]:
        line = line if line.isascii() else line.translate(_NARROW)
        # Where the comma does not separate, it is a decimal point.
        separator = self._separator
        if separator != ",":
            line = line.replace(",", ".")
        cells = line.lstrip(" \t,;|").split(separator)
        if len(cells) < self._needed:
            raise ValueError(f"{len(cells)} columns where {self._needed} are needed")
        chosen = [cells[place] if place is not None and place < len(cells) else "" for place in self._places]
        if (place := self._layout.nanoseconds) is not None:
            chosen[0] = f"{chosen[0].strip()}.{''.join(cells[place : place + 1]).strip():0>9} s"
        return chosen

    def _note_bad(self, number: int, cause: str) -> None:
        self._bad += 1
        self._first_bad = self._first_bad or f"line {number}: {cause[:100]}"
        self._skip(number)

    def _skip(self, number: int) -> None:
        self._skipped += 1
        if self._skipped > MAX_SKIPPED_LINES + len(self._whole):
            raise InputError(f"{self._path}, line {number}: over {MAX_SKIPPED_LINES:,} lines so far hold no data")

    def _stamps_ns(self, usual_unit_ns: int) -> Array:
        whole = np.frombuffer(self._whole, np.int64)
        billionths = np.frombuffer(self._billionths, np.int64)
        unit_ns = unit_of(
            whole + billionths * 1e-9,
            unit_named(self._stamp_unit or self._layout.title_at(self._layout.stamp)),
            usual_unit_ns,
        )
        if whole.max() >= MAX_STAMP_NS // unit_ns:
            raise InputError(f"{self._path}: {whole.max()} is not a time stamp in the unit of the others")
        return whole * unit_ns + billionths * unit_ns // 10**9


def _empty_cells(row: str, separator: str | None) -> int:
    """How many a row starts with."""
    return row[: len(row) - len(row.lstrip(" \t,;|"))].count(separator) if separator else 0


def _titles_in(row: str, separator: str | None, indent: int) -> list[str]:
    """A row's titles, from the column at which the data starts. pandas leaves that of its row numbers empty."""
    text = row.strip(" \t,;|").lstrip("#% ")
    titles = text.split(separator if (separator or " ") in text else None)
    return [""] * (_empty_cells(row, separator) - indent) + titles


def read_rows(
    path: Path, columns: Sequence[Column], usual_unit_ns: int = 1, notes: list[str] | None = None
) -> tuple[Array, Array]:
    """Stamps (n,) in nanoseconds and the numbers (n, columns) in SI units, in the file's order."""
    reader = _Reader(path, columns, notes)
    numbers = array("d")

    def take(cells: list[str]) -> None:
        numbers.extend(list(map(_number, cells, columns, reader.factors)))

    stamps_ns = reader.read(take, MAX_NUMBERS // (len(columns) + 1), usual_unit_ns)
    return stamps_ns, np.frombuffer(numbers).reshape(-1, len(columns)).copy()


def read_numbers(
    path: Path, columns: Sequence[Column], usual_unit_ns: int = 1, notes: list[str] | None = None
) -> tuple[Array, Array]:
    """As `read_rows`, in order of time and without repeated stamps."""
    stamps_ns, values = read_rows(path, columns, usual_unit_ns, notes)
    order = _in_order(path, stamps_ns, notes)
    return stamps_ns[order], values[order]


def read_file_names(path: Path, usual_unit_ns: int = 1, notes: list[str] | None = None) -> dict[int, str]:
    """An index of images: each file's name by its stamp in nanoseconds, in order of time."""
    names: list[str] = []

    def take(cells: list[str]) -> None:
        if not 0 < len(cells[0].strip()) < 256 or "\0" in cells[0]:
            raise ValueError("it names no file")
        names.append(cells[0].strip())

    stamps_ns = _Reader(path, [FILE_NAME], notes).read(take, MAX_FILE_NAMES, usual_unit_ns)
    return {int(stamps_ns[row]): names[row] for row in _in_order(path, stamps_ns, notes)}


def _number(cell: str, column: Column, factor: float) -> float:
    """A cell's value in our unit. The cell's own unit comes before the title's `factor`."""
    try:
        value = float(cell) * factor
    except ValueError:
        value = _with_unit(cell, column)
    if abs(value) <= column.limit:
        return value
    if column.optional:
        return math.nan
    if math.isfinite(value):
        raise ValueError(f"holds a reading over {column.limit:g}, which no such sensor gives")
    raise ValueError(f"{cell.strip()[:40]!r} is not a finite number")


def _with_unit(cell: str, column: Column) -> float:
    found = _NUMBER_WITH_UNIT.fullmatch(cell)
    if found is None and re.search(r"\(\d", cell):
        raise ValueError(f"{cell.strip()[:40]!r} is not a finite number; write a negative one with a minus")
    if found is None:
        return math.nan
    factor = column.factor_of(found[2])
    if factor is None:
        raise ValueError(f"{cell.strip()[:40]!r} is not a finite number in a known unit")
    return float(found[1]) * factor


def _in_order(path: Path, stamps_ns: Array, notes: list[str] | None) -> Array:
    """The rows that put stamps in order, each once. Two stretches of time are not sorted into each other."""
    order = np.unique(stamps_ns, return_index=True)[1]
    repeated = len(stamps_ns) - len(order)
    if len(stamps_ns) > 10 * len(order):
        raise InputError(f"{path}: its stamps do not advance: {len(stamps_ns)} rows have only {len(order)} of them")
    if repeated:
        (_log.warning if notes is None else notes.append)(f"{path}: {repeated} rows that repeat a stamp were dropped")
    overlap = overlapping(stamps_ns)[order]
    watch = StepWatch()
    if overlap.any():
        watch.add(stamps_ns)
    if not (back := [step for step in watch.steps if step.size_ns < 0]):
        return order
    dropped = f"the {np.count_nonzero(overlap)} rows that overlap earlier ones were dropped"
    (_log.warning if notes is None else notes.append)(f"{path}: the clock was set {back[0]}; {dropped}")
    return order[~overlap]


def format_rows(stamps: list[str], values: Array, separator: str, digits: int = 10) -> str:
    """A line for each stamp, with its row of values to this many significant digits."""
    pattern = separator.join(["%s"] + [f"%.{digits}g"] * values.shape[1]) + "\n"
    return "".join(pattern % (stamp, *row) for stamp, row in zip(stamps, values.tolist(), strict=True))
