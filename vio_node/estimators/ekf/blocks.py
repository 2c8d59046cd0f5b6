"""The named parts that the filter's state is made of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array


class Block:
    """A vector in the state. It knows its prior, its rows in the covariance, and how a correction applies to it.

    `sigma` is the prior's, for all entries or for each, and `walk` is the σ that a random walk adds per √s. A block
    that is not `estimated` keeps its value and gets no rows, so it costs nothing.
    """

    def __init__(
        self, name: str, value: ArrayLike, sigma: ArrayLike = 0.0, *, walk: float = 0.0, estimated: bool = True
    ) -> None:
        self.name = name
        # A new value replaces this array and never changes it, so it can be handed out without a copy.
        self.value: Array = np.array(value, float, ndmin=1)
        self.size = len(self.value)
        self.prior_sigma: Array = np.broadcast_to(np.asarray(sigma, float), self.size)
        self.walk = walk
        self.estimated = estimated
        self.rows = slice(0, 0)
        self.indices: Array = np.arange(0)  # `rows` as an array

    def __repr__(self) -> str:
        return f"<block {self.name}>"

    def correct(self, error: Array) -> None:
        """Apply this block's part of a correction of the whole state."""
        self.value = self.value + error[self.rows]

    def difference(self, earlier: Array) -> Array:
        """The correction that leads from an earlier value to the present one."""
        return self.value - earlier


class RotationBlock(Block):
    """A rotation matrix. Its error is a rotation vector in radians, which multiplies it on the left."""

    def correct(self, error: Array) -> None:
        """Apply this block's part of a correction of the whole state."""
        self.value = rotations.exp(error[self.rows]) @ self.value

    def difference(self, earlier: Array) -> Array:
        """The correction that leads from an earlier value to the present one."""
        return rotations.log(self.value @ earlier.T)


# A Jacobian by block: (…, rows, block.size) for each block that it depends on.
Jacobians = dict[Block, Array]


def lay_out(blocks: Sequence[Block]) -> int:
    """Give the estimated blocks their rows, one after another. Returns how many there are."""
    size = 0
    for block in blocks:
        if block.estimated:
            block.rows = slice(size, size + block.size)
            block.indices = np.arange(size, size + block.size)
            size += block.size
    return size


class BlockGroup:
    """Blocks that have been laid out, side by side as the columns of a dense Jacobian."""

    def __init__(self, *blocks: Block) -> None:
        self.blocks = blocks
        self._columns: dict[Block, slice] = {}
        rows: list[int] = []
        for block in blocks:
            first = len(rows)
            rows += range(block.rows.start, block.rows.stop)
            self._columns[block] = slice(first, len(rows))
        self.size = len(rows)
        self.rows = np.array(rows, np.intp)
        self.square = np.ix_(self.rows, self.rows)  # indexes the group's own covariance

    def columns(self, block: Block) -> slice:
        """Where a block stands in a dense Jacobian; nowhere if it is not estimated."""
        return self._columns[block]

    def dense(self, jacobians: Jacobians) -> Array:
        """One array (…, rows, size) of a Jacobian by some of these blocks."""
        leading = next(iter(jacobians.values())).shape[:-1]
        dense = np.zeros((*leading, self.size))
        for block, jacobian in jacobians.items():
            if block.estimated:
                dense[..., self._columns[block]] = jacobian
        return dense

    def split(self, jacobian: Array) -> Jacobians:
        """The Jacobian by block, from an array that has columns for each of these blocks, estimated or not."""
        jacobians = {}
        first = 0
        for block in self.blocks:
            jacobians[block] = jacobian[..., first : first + block.size]
            first += block.size
        return jacobians
