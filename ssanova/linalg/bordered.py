"""Groupings of which all but the largest have few effects in all, and so are held densely.

Each step of a sparse elimination has an overhead far beyond the arithmetic of such a border.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.cholesky import cholesky
from ssanova.linalg.elimination import (
    DenseTail,
    Elimination,
    GroupedMatrix,
    Shape,
    by_grouping,
    invert_blocks,
    split,
    times_blocks,
)

_WIDEST, _MOST_ENTRIES = 300, 2_000_000  # a dense border's columns and entries; tuned for speed


def has_narrow_border(shapes: Sequence[Shape]) -> bool:
    first, *others = (levels * size for levels, size in shapes)
    return 0 < sum(others) <= _WIDEST and first * sum(others) <= _MOST_ENTRIES


def own_blocks(matrix: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Return views of each level's block in a dense matrix of some groupings."""
    result = []
    for position, (rows, (levels, size)) in enumerate(
        zip(split(matrix, shapes), shapes, strict=True)
    ):
        square = split(rows.T, shapes)[position].T.reshape(levels, size, levels, size)
        result.append(np.einsum("ljlk->ljk", square))
    return result


@dataclass(frozen=True, eq=False)
class BorderedMatrix(GroupedMatrix):
    """Its `between` is dense, and has only the columns of the later groupings."""

    @property
    def size(self) -> int:
        """The effects of the first grouping."""
        return len(self.between) - self.between.shape[1]

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.between[rows, columns - self.size]

    def times(self, right: Array) -> Array:
        size = self.size
        result = by_grouping(self.blocks, self.shapes, right) + self.between @ right[size:]
        result[size:] += self.between[:size].T @ right[:size]
        return result

    def eliminated(self) -> Elimination:
        inverse, logdet = invert_blocks(self.blocks[0])
        border, rest = self.between[: self.size], self.between[self.size :].copy()
        for view, blocks in zip(own_blocks(rest, self.shapes[1:]), self.blocks[1:], strict=True):
            view += blocks
        gain = times_blocks(inverse, border)
        tail = DenseTail(cholesky(rest - border.T @ gain, 0.0))
        return Elimination(inverse, logdet + tail.logdet, gain, tail)

    def selected_inverse(self, factor: Elimination | DenseTail) -> BorderedMatrix:
        assert isinstance(factor, Elimination) and factor.tail is not None
        inner, (levels, width) = factor.tail.selected.copy(), self.shapes[0]
        side = factor.gain @ inner
        left, right = (item.reshape(levels, width, -1) for item in (side, factor.gain))
        blocks = [factor.inverse + np.einsum("ljp,lkp->ljk", left, right)]
        for view in own_blocks(inner, self.shapes[1:]):
            blocks.append(view.copy())
            view[:] = 0
        return BorderedMatrix(tuple(blocks), np.concatenate([-side, inner]))
