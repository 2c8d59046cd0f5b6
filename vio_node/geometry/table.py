"""A structured array that grows."""

from __future__ import annotations

from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array


class Table:
    """Rows that can be appended to without copying the rest each time. Indexing it indexes its `rows`."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self._space = rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: Any) -> Any:
        return self.rows[key]

    def append(self, count: int = 1, /, **columns: Any) -> None:
        """Add `count` rows, with these values in the named columns and zeros in the others."""
        first = len(self.rows)
        if first + count > len(self._space):
            self._space = np.zeros(2 * (first + count), self.rows.dtype)
            self._space[:first] = self.rows
        self.rows = self._space[: first + count]
        for name, values in columns.items():
            self.rows[name][first:] = values
