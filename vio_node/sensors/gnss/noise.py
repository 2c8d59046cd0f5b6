"""A receiver's stated σ is a claim. Its scatter about the filter's own path checks that."""

from __future__ import annotations

from collections import deque

import numpy as np

from vio_node.geometry.arrays import Array

MEMORY = 40  # fixes
MIN_FIXES = 7
_MEDIAN_OF_NORMAL = 0.6745


class Scatter:
    """Compares the lengths of the steps between fixes with the filter's, which needs no heading.

    Only the change of that difference from step to step counts, so an error of the filter's speed drops out.
    """

    def __init__(self) -> None:
        self._pairs: deque[Array] = deque(maxlen=MEMORY)

    def add(self, ours: Array, theirs: Array) -> float:
        """Take the antenna's place (3,) by the filter and by a fix. Returns the σ of the fixes' white noise, or 0."""
        self._pairs.append(np.array([ours[:2], theirs[:2]]))
        if len(self._pairs) < MIN_FIXES:
            return 0.0
        lengths = np.linalg.norm(np.diff(self._pairs, axis=0), axis=2)
        # A second difference has six times the variance of what it is taken of.
        return float(np.median(abs(np.diff(lengths[:, 1] - lengths[:, 0]))) / _MEDIAN_OF_NORMAL / np.sqrt(6))

    def clear(self) -> None:
        """Forget the fixes so far, as when the receiver has changed its kind of solution."""
        self._pairs.clear()
