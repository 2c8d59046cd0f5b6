"""Printed targets, and Kalibr's file that describes one. On a board, x runs right and y up, in metres."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vio_node.calibration import markers
from vio_node.geometry.arrays import Array
from vio_node.io.calibration.kalibr import check_version
from vio_node.io.text.documents import Document

MAX_SIDE = 40  # tags, corners or squares
_SQUARE = np.array([[0.0, 1.0], [1.0, 1.0], [1.0, 0.0], [0.0, 0.0]])  # clockwise from the top left


@dataclass(frozen=True)
class Target:
    """`points` (n, 2) are its sharp corners, and `black` its plain squares as x, y, width and height.

    Each marker has its `quads` (4, 2) in the order that detection gives, and the points `beside` it, −1 for none.
    A checkerboard has a `grid` of inner corners instead. `size_key` is what to measure if the size seems wrong.
    """

    kind: str
    points: Array
    black: Array
    size_key: str
    size_m: float
    quads: Array = field(default_factory=lambda: np.zeros((0, 4, 2)))
    beside: Array = field(default_factory=lambda: np.zeros((0, 4), np.intp))
    dictionary: str = ""
    border: int = 1
    grid: tuple[int, int] = (0, 0)

    def rectangles(self) -> Array:
        """All that is black, as rows of x, y, width and height."""
        found = [self.black]
        for number, quad in enumerate(self.quads):
            cells = markers.cells_of(self.dictionary, number, self.border)
            rows, columns = np.nonzero(~cells)
            across = (quad[1] - quad[0]) / len(cells)
            down = (quad[3] - quad[0]) / len(cells)
            middles = quad[0] + np.outer(columns + 0.5, across) + np.outer(rows + 0.5, down)
            sides = np.broadcast_to(abs(across + down), middles.shape)
            found.append(np.hstack([middles - sides / 2, sides]))
        return np.vstack(found)


def _lattice(columns: int, rows: int) -> Array:
    return np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1).reshape(-1, 2)


def _squares(corners: Array, sides: Array | float) -> Array:
    return np.hstack([corners, np.broadcast_to(sides, corners.shape)])


def aprilgrid(columns: int, rows: int, size_m: float, spacing: float) -> Target:
    """Kalibr's AprilGrid. Its tags have a border of two cells, and stand upside down compared with OpenCV's."""
    pitch = size_m * (1 + spacing)
    gap = size_m * spacing
    quads = _lattice(columns, rows)[:, None] * pitch + np.roll(_SQUARE, 2, axis=0) * size_m
    black = _squares(_lattice(columns + 1, rows + 1) * pitch - gap, gap)
    beside = np.arange(4 * len(quads)).reshape(-1, 4)
    return Target(
        kind="aprilgrid",
        points=quads.reshape(-1, 2),
        black=black,
        size_key="tagSize",
        size_m=size_m,
        quads=quads,
        beside=beside,
        dictionary="DICT_APRILTAG_36h11",
        border=2,
    )


def checkerboard(columns: int, rows: int, sides_m: Array) -> Target:
    """A checkerboard with so many inner corners, and squares of this width and height."""
    cells = _lattice(columns + 1, rows + 1)
    black = _squares((cells[cells.sum(axis=1) % 2 == 0] - 1) * sides_m, sides_m)
    return Target(
        "checkerboard", _lattice(columns, rows) * sides_m, black, "colSpacingMeters", sides_m[0], grid=(columns, rows)
    )


def charuco(columns: int, rows: int, size_m: float, marker_m: float, dictionary: str) -> Target:
    """A ChArUco board as OpenCV draws it since 4.6: the top left square is black, and markers count from there."""
    cells = _lattice(columns, rows)
    white = cells.sum(axis=1) % 2 == 1
    upright = cells * (1, -1) + (0, rows - 1)
    quads = upright[white, None] * size_m + (size_m - marker_m) / 2 + _SQUARE * marker_m
    x, y = np.moveaxis(upright[white, None] + _SQUARE.astype(np.intp) - 1, -1, 0)
    beside = np.where((x >= 0) & (y >= 0) & (x < columns - 1) & (y < rows - 1), y * (columns - 1) + x, -1)
    points = (_lattice(columns - 1, rows - 1) + 1) * size_m
    black = _squares(upright[~white] * size_m, size_m)
    return Target(
        kind="charuco",
        points=points,
        black=black,
        size_key="squareSize",
        size_m=size_m,
        quads=quads,
        beside=beside,
        dictionary=dictionary,
    )


def read_target(document: Document) -> Target:
    """The target that a parsed Kalibr target file describes."""

    def count(key: str, least: int) -> int:
        if (value := document[key].number()) not in range(least, MAX_SIDE + 1):
            raise document[key].error(f"is {value:g}, but must be a whole number from {least} to {MAX_SIDE}")
        return int(value)

    def length(key: str, most: float = 2.0) -> float:
        if not 1e-3 <= (value := document[key].number()) <= most:
            raise document[key].error(f"is {value:g}, but must be from 0.001 to {most:g}; lengths are in metres")
        return value

    check_version(document)
    kind = document["target_type"].text().lower()
    if kind == "aprilgrid":
        target = aprilgrid(count("tagCols", 2), count("tagRows", 2), length("tagSize"), length("tagSpacing"))
    elif kind == "checkerboard":
        sides = np.array([length("colSpacingMeters"), length("rowSpacingMeters")])
        target = checkerboard(count("targetCols", 3), count("targetRows", 3), sides)
    elif kind == "charuco":
        if not markers.has_dictionary(name := document["dictionary"].text()):
            raise document["dictionary"].error(f"is {name[:40]!r}, not one of OpenCV's names such as DICT_5X5_100")
        size_m = length("squareSize")
        target = charuco(count("squaresX", 3), count("squaresY", 3), size_m, length("markerSize", size_m), name)
    else:
        raise document["target_type"].error(f"is {kind[:40]!r}; known are aprilgrid, checkerboard and charuco")
    if target.dictionary and len(target.quads) > markers.count_of(target.dictionary):
        raise document.error(f"needs {len(target.quads)} markers, more than {target.dictionary} has")
    return target
