"""Moves and joins the cells of floor plans."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.mapping.occupancy.log_odds import LEAST, MOST
from vio_node.mapping.store.atlas import CELL, Cells


def redrawn(cells: Cells, move: Callable[[Array], Array], side_m: float) -> Cells:
    """The cells on a grid of this side, after their points (n, 3) have been moved."""
    if not len(cells.rows):
        return Cells(cells.rows, side_m)
    # With one point for each, a turned grid would have holes.
    count = int(np.ceil(1.5 * cells.side_m / side_m))
    steps = ((np.arange(count) + 0.5) / count - 0.5) * cells.side_m
    offsets = np.array([(x, y, 0.0) for x in steps for y in steps])
    centres = np.column_stack([cells.centres(), np.zeros(len(cells.rows))])
    places = np.vstack([np.floor(move(centres + offset)[:, :2] / side_m).astype(np.int32) for offset in offsets])
    rows, owners = _cells_at(places)
    rows["evidence"] = np.bincount(owners, np.tile(cells.rows["evidence"], len(offsets))) / np.bincount(owners)
    return Cells(rows, side_m)


def joined(first: Cells, second: Cells) -> Cells:
    """The evidence of two plans on the same grid, added up."""
    both = np.concatenate([first.rows, second.rows])
    rows, owners = _cells_at(np.column_stack([both["column"], both["row"]]))
    rows["evidence"] = np.clip(np.bincount(owners, both["evidence"]), LEAST, MOST)
    return Cells(rows, second.side_m)


def _cells_at(places: Array) -> tuple[Array, Array]:
    """One empty cell for each distinct column and row (n, 2), and which of them each is."""
    _, firsts, owners = np.unique(places.astype(np.int64) @ (1, 2**32), return_index=True, return_inverse=True)
    rows = np.zeros(len(firsts), CELL)
    rows["column"], rows["row"] = places[firsts].T
    return rows, owners
