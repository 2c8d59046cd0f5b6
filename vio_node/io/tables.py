"""Logs with a stamp in the first column, whatever their separator, title rows or empty rows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.files import read_text

MAX_TABLE_BYTES = 2**30
MAX_STAMP_NS = 2**62
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?\d[\d.,]*([eE][-+]?\d+)?["']?\s*([\s,;|]|$)""")
_HOLDS_DATA = re.compile(r"[,;\t]\s*-?(\d{10,}\.\w+|\d+[.,]\d+([eE][-+]?\d+)?)\s*([,;\t]|$)")
_QUOTED_THOUSANDS = re.compile(r'"\d{1,3}(,\d{3}){2,}(\.\d+)?"')
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NUM!|REF!|VALUE!)")


def rows(path: Path, columns: int) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each data row, which has at least `columns` cells."""
    separator = None
    started = False
    for number, line in enumerate(read_text(path, MAX_TABLE_BYTES).split("\n"), 1):
        if '"' in line:
            line = _QUOTED_THOUSANDS.sub(lambda number: number[0].replace(",", ""), line)
        whole = line.replace('"', "")
        line = whole.strip(" \t,;|")
        if not line or (line[0] == "#" and not _SPREADSHEET_ERROR.match(line)):
            continue
        if not started:
            separator = next((mark for mark in ";\t|," if mark in line), None)
            # A row with a broken stamp is still no title.
            is_data = _STARTS_WITH_NUMBER.match(line[:200]) or _HOLDS_DATA.search(whole[:200])
            empty_first_cell = 1 if whole.startswith((",", ";", "|")) else 0
            if not is_data or len(line.split(separator)) + empty_first_cell < columns:
                continue
            started = True
        # Where the comma does not separate, it is a decimal point.
        cells = (line if separator == "," else line.replace(",", ".")).split(separator)
        if len(cells) < columns:
            raise InputError(f"{path}, line {number}: {len(cells)} columns where {columns} are needed")
        yield number, cells
    if not started:
        raise InputError(f"{path}: holds no row of {columns} columns that starts with a time stamp")


def stamp_of(path: Path, number: int, cell: str, unit_ns: int = 1) -> int:
    """The stamp in nanoseconds in a cell of line `number`, whose unit is `unit_ns`. No digit is lost to a float."""
    try:
        value = Decimal(cell.strip(" '"))
        if 0 <= value < MAX_STAMP_NS // unit_ns:
            if unit_ns == 1 and int(value.as_tuple().exponent) > 5:
                raise InputError(
                    f"{path}, line {number}: the stamp {cell.strip()} has lost digits, as in a spreadsheet; "
                    "export that column as text"
                )
            return int(value * unit_ns)
    except InvalidOperation:
        pass
    raise InputError(f"{path}, line {number}: {cell.strip()[:40]!r} is not a time stamp")


def read_numbers(path: Path, columns: int, unit_ns: int = 1) -> tuple[Array, Array]:
    """As `read_rows`, in order of time and without repeated stamps."""
    stamps, values = read_rows(path, columns, unit_ns)
    unique, order = np.unique(stamps, return_index=True)
    return unique, values[order]


def read_rows(path: Path, columns: int, unit_ns: int = 1) -> tuple[Array, Array]:
    """Stamps (n,) and the `columns` finite numbers after them."""
    stamps = []
    values = []
    for number, cells in rows(path, columns + 1):
        stamps.append(stamp_of(path, number, cells[0], unit_ns))
        try:
            row = list(map(float, cells[1 : columns + 1]))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {str(error)[:100]}") from error
        if not abs(sum(row)) < 1e100:
            raise InputError(f"{path}, line {number}: holds a value that is not finite")
        values.append(row)
    return np.array(stamps, np.int64), np.array(values)


def seconds_text(stamp_ns: int) -> str:
    """A stamp as seconds with nine decimals."""
    return f"{stamp_ns // SECOND_NS}.{stamp_ns % SECOND_NS:09d}"


def format_rows(stamps: list[str], values: Array, separator: str, digits: int = 10) -> str:
    """A line for each stamp, with its row of values to this many significant digits."""
    pattern = separator.join(["%s"] + [f"%.{digits}g"] * values.shape[1]) + "\n"
    return "".join(pattern % (stamp, *row) for stamp, row in zip(stamps, values.tolist(), strict=True))
