"""YAML, JSON and INI as calibration tools write them, with errors that name the file and the key."""

from __future__ import annotations

import configparser
import re
import reprlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.files import read_text

MAX_DOCUMENT_BYTES = 256 * 1024
MAX_NODES = 20_000
MAX_DEPTH = 20
MAX_TAB_WIDTH = 8
_KEY = re.compile(r"\w{1,80}:")
_INI_SECTION = re.compile(r"^ {0,8}\[[A-Za-z_]\w{0,80}\] {0,8}\n[\n ]{0,80}\w{1,80} ?=", re.MULTILINE)


@dataclass(frozen=True)
class Document:
    """A value in a file. Scalars stay text until asked for, so `1e-3` is a number as much as `0.001`."""

    value: Any
    source: str
    key: str = ""

    def error(self, problem: str) -> InputError:
        """An error that names the file and this value's key, and goes on with `problem`."""
        return InputError(f"{self.source}: {self.key} {problem}" if self.key else f"{self.source}: {problem}")

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> Document:
        child = Document(self.value[key] if key in self else None, self.source, f"{self.key}.{key}".lstrip("."))
        if key not in self:
            raise child.error("is missing")
        return child

    def items(self) -> list[Document]:
        """The items of a list."""
        if not isinstance(self.value, list):
            raise self.error("must be a list")
        return [Document(item, self.source, f"{self.key}[{index}]") for index, item in enumerate(self.value)]

    def text(self) -> str:
        """A single value, as text."""
        if not isinstance(self.value, str):
            raise self.error("must be a single value")
        return self.value.strip()

    def numbers(self, *counts: int) -> Array:
        """The numbers of a scalar, a list, a list of rows or an OpenCV matrix, flat. Their count must be one of
        `counts`, if any are given.
        """
        value = self.value["data"] if "data" in self else self.value
        rows = value if isinstance(value, list) else [value]
        cells = [cell for row in rows for cell in (row if isinstance(row, list) else [row])]
        if len(cells) == 1 and isinstance(cells[0], str):
            cells = cells[0].split() or cells  # KITTI's files have only spaces between the numbers
        try:
            numbers = np.array([float(cell) for cell in cells[:MAX_NODES]])
        except (TypeError, ValueError) as error:
            raise self.error(f"must hold numbers, not {reprlib.repr(value)[:80]}") from error
        if not (abs(numbers) < 1e19).all():
            raise self.error("holds a value that is not finite or is absurdly large")
        if counts and len(numbers) not in counts:
            raise self.error(f"has {len(numbers)} numbers, but needs {' or '.join(map(str, counts))}")
        return numbers

    def number(self) -> float:
        """A single finite number."""
        return float(self.numbers(1)[0])

    def fields(self, keys: str) -> Array:
        """The numbers under several keys, given with spaces between them."""
        return np.array([self[key].number() for key in keys.split()])

    def rotation(self, matrix: Array) -> Array:
        """The matrix made exactly a rotation, provided that only rounding kept it from being one."""
        if abs(matrix @ matrix.T - np.eye(3)).max() > 0.02 or np.linalg.det(matrix) < 0:
            raise self.error("does not hold a rotation: its rows must be orthonormal and right-handed")
        return rotations.nearest(matrix)

    def pose(self) -> Pose:
        """A checked rigid transform from a 3x4 or 4x4 matrix."""
        matrix = self.numbers(12, 16).reshape(-1, 4)
        if len(matrix) == 4 and abs(matrix[3] - (0, 0, 0, 1)).max() > 1e-6:
            raise self.error("must end in the row 0 0 0 1; is it transposed?")
        return Pose(self.rotation(matrix[:3, :3]), matrix[:3, 3].copy())


def read_document(path: Path) -> Document:
    """Read and parse a YAML, JSON or INI file."""
    return parse_document(read_text(path, MAX_DOCUMENT_BYTES), str(path))


def parse_document(text: str, source: str) -> Document:
    """Parse YAML, JSON or INI text. `source` names it in errors."""
    if _INI_SECTION.search(text):
        return Document(_sections(text, source), source)
    text = _as_yaml(text)
    try:
        # The parser alone builds no objects, and lets a hostile file be refused before it is expanded.
        return Document(_build(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)), source), source)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it is not text"
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise InputError(f"{where}: not valid YAML: {problem}") from error


def _as_yaml(text: str) -> str:
    """Mend what OpenCV's reader, editors and `ros2 topic echo` allow, but YAML does not."""
    text, headers = re.subn(r"^%YAML.*", "", text, flags=re.MULTILINE)
    if headers:
        # OpenCV needs no space after a key's colon.
        text = re.sub(r"^([ \t-]{0,80}[A-Za-z_][\w. -]{0,80}):(?=[^\s/])", r"\1: ", text, flags=re.MULTILINE)
        text = re.sub(r"([{,] {0,80}[A-Za-z_]\w{0,80}):(?=[^\s/])", r"\1: ", text)
    text = re.sub(r"array\('\w', (\[[^\[\]]*\])\)", r"\1", text)
    indents = (len(line) - len(line.lstrip(" ")) for line in text.split("\n") if _KEY.match(line.lstrip(" ")))
    return text.expandtabs(min(min(filter(None, indents), default=4), MAX_TAB_WIDTH))


def _sections(text: str, source: str) -> dict[str, Any]:
    """The values of an INI file by their sections, with all names in upper case."""
    parser = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes=("#", ";"))
    try:
        parser.read_string("\n".join(line.strip() for line in text.split("\n")))
    except configparser.Error as error:
        raise InputError(f"{source}: not a valid INI file: {' '.join(str(error).split())[:120]}") from error
    return {name.upper(): {key.upper(): value for key, value in parser[name].items()} for name in parser.sections()}


def _build(events: Any, source: str) -> Any:
    """Lists, dictionaries and strings from parser events, counting an alias at its full size."""
    # Each open collection: its items so far, the event that opened it, and the count of nodes before it.
    stack: list[tuple[list[Any], Any, int]] = [([], None, 0)]
    anchors: dict[str, tuple[Any, int]] = {}
    value: Any
    start: Any
    nodes = 0
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append(([], event, nodes))
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise InputError(f"{source}: the alias *{event.anchor} refers to nothing before it")
            value, size = anchors[event.anchor]
            stack[-1][0].append(value)
            nodes += size
        elif isinstance(event, yaml.ScalarEvent | yaml.CollectionEndEvent):
            if isinstance(event, yaml.ScalarEvent):
                value = event.value
                start = event
                before = nodes
            else:
                value, start, before = stack.pop()
            if isinstance(event, yaml.MappingEndEvent):
                value = _mapping(value, f"{source}, line {start.start_mark.line + 1}")
            stack[-1][0].append(value)
            # A long text counts as many values, so that aliases cannot multiply it.
            nodes += 1 + (len(value) // 100 if isinstance(value, str) else 0)
            if start.anchor:
                anchors[start.anchor] = value, nodes - before
        if nodes > MAX_NODES or len(stack) > MAX_DEPTH:
            raise InputError(f"{source}: expands to over {MAX_NODES} values or {MAX_DEPTH} levels")
    # A header that stands twice makes an empty first document.
    return next(filter(None, stack[0][0]), None)


def _mapping(items: list[Any], where: str) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str) or mapping.setdefault(key, value) != value:
            raise InputError(
                f"{where}: the key {reprlib.repr(key)[:40]} is not a name, or stands twice with different values"
            )
    merged = mapping.pop("<<", {})
    return {**merged, **mapping} if isinstance(merged, dict) else mapping
