"""Block elimination of groupings, the largest first.

Each grouping has a small block for each level. Eliminating a grouping leaves the blocks of any that
it is nested in, so those are eliminated in turn. Only groupings that are crossed with a larger one
end in a dense matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.linalg.cholesky import BreakdownError, cholesky, invert, solve

Shape = tuple[int, int]  # the levels of a grouping, and its effects at each
_CHUNK_ENTRIES = 4_000_000  # of a dense product made at once, which bounds it to 32 MB
_MOST_SWEPT = 8  # effects at a level; larger blocks repay a call of LAPACK for each


def block_diagonal(blocks: Array) -> sparse.csr_array:
    levels, size, _ = blocks.shape
    rows = np.arange(levels + 1)
    return sparse.csr_array(sparse.bsr_array((blocks, rows[:-1], rows), (levels * size,) * 2))


def times_blocks(blocks: Array, right: Array) -> Array:
    """Multiply a vector, or each column of a matrix, by a block for each level or one for all."""
    size = blocks.shape[-1]
    if size == 1:
        return (right.T * blocks.ravel()).T
    if right.ndim == 1:
        return np.einsum("...jk,...k->...j", blocks, right.reshape(-1, size)).ravel()
    return (blocks @ right.reshape(-1, size, right.shape[1])).reshape(right.shape)


def invert_blocks(blocks: Array) -> tuple[Array, float]:
    """Invert positive blocks all at once, and return their total log determinant too."""
    if blocks.shape[1] == 1 and blocks.min() > 0:
        return 1 / blocks, float(np.log(blocks).sum())
    if blocks.shape[1] > _MOST_SWEPT:
        try:
            lower = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError as error:
            raise BreakdownError from error
        root = np.linalg.inv(lower)
        return root.swapaxes(1, 2) @ root, 2 * float(np.log(np.einsum("ljj->lj", lower)).sum())
    result, logdet = np.ascontiguousarray(blocks.transpose(1, 2, 0)).copy(), 0.0
    for k in range(len(result)):
        pivot = result[k, k].copy()
        if not (pivot > 0).all():
            raise BreakdownError
        column, logdet = result[k] / pivot, logdet + float(np.log(pivot).sum())
        result -= column[:, None] * result[k]
        result[k], result[:, k], result[k, k] = column, column, -1 / pivot
    return -np.ascontiguousarray(result.transpose(2, 0, 1)), logdet


@dataclass(frozen=True, eq=False)
class GroupedMatrix:
    """A symmetric matrix: each grouping's blocks, and sparse entries `between` groupings."""

    blocks: tuple[Array, ...]
    between: sparse.csr_array = None

    @classmethod
    def of(cls, matrix: sparse.csr_array, shapes: Sequence[Shape]) -> GroupedMatrix:
        """Take apart a sparse matrix. Entries between two levels of a grouping go in `between`."""
        entries, start, blocks = sparse.coo_array(matrix), 0, []
        row, column, within = entries.row, entries.col, np.zeros(entries.nnz, dtype=bool)
        for levels, size in shapes:
            level = (row - start) // size
            own = (level >= 0) & (level < levels) & (level == (column - start) // size)
            cells = (row[own] - start) * size + (column[own] - start) % size
            blocks.append(
                np.bincount(cells, entries.data[own], levels * size**2).reshape(-1, size, size)
            )
            start, within = start + levels * size, within | own
        rest = sparse.csr_array(
            (entries.data[~within], (row[~within], column[~within])), entries.shape
        )
        return cls(tuple(blocks), rest if rest.nnz or len(shapes) > 1 else None)

    @cached_property
    def shapes(self) -> list[Shape]:
        return [blocks.shape[:2] for blocks in self.blocks]

    def whole(self) -> sparse.csr_array:
        diagonal = sparse.block_diag(list(map(block_diagonal, self.blocks)), format="csr")
        return sparse.csr_array(diagonal if self.between is None else diagonal + self.between)

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return entries between an earlier grouping and a later one."""
        return np.ravel(self.between[rows, columns])

    def eliminated(self) -> Elimination | DenseTail:
        return eliminate(self)

    def selected_inverse(self, factor: Elimination | DenseTail) -> GroupedMatrix:
        """Return the inverse of a matrix of this pattern, where that has entries."""
        if isinstance(factor, Elimination) and factor.tail is None:
            return GroupedMatrix((factor.inverse,))
        return GroupedMatrix.of(factor.selected, self.shapes)

    def times(self, right: Array) -> Array:
        result = by_grouping(self.blocks, self.shapes, right)
        return result if self.between is None else result + self.between @ right


def split(values: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Return each grouping's rows."""
    edges = accumulate((levels * size for levels, size in shapes), initial=0)
    return [values[start:stop] for start, stop in pairwise(edges)]


def by_grouping(blocks: Sequence[Array], shapes: Sequence[Shape], right: Array) -> Array:
    if len(blocks) == 1:
        return times_blocks(blocks[0], right)
    return np.concatenate(list(map(times_blocks, blocks, split(right, shapes))))


@dataclass(frozen=True, eq=False)
class DenseTail:
    """The Cholesky factor of what is left of crossed groupings."""

    lower: Array

    @property
    def logdet(self) -> float:
        return float(2 * np.log(self.lower.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        return solve(self.lower, right)

    @cached_property
    def selected(self) -> Array:
        return invert(self.lower)

    @cached_property
    def _root(self) -> Array:
        return lapack.dtrtri(self.lower, lower=True)[0].T

    def whiten(self, rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(rows @ self._root)


@dataclass(frozen=True, eq=False)
class Elimination:
    """``[[D, B], [B', R]]``, as D's `inverse` blocks, the `gain` D^-1 B, and the factor of the
    Schur complement. `logdet` is the whole matrix's."""

    inverse: Array
    logdet: float
    gain: sparse.csr_array = None
    tail: Elimination | DenseTail | None = None

    @property
    def size(self) -> int:
        return self.inverse.shape[0] * self.inverse.shape[1]

    def solve(self, right: Array) -> Array:
        head = times_blocks(self.inverse, right[: self.size])
        if self.tail is None:
            return head
        rest = self.tail.solve(right[self.size :] - self.gain.T @ right[: self.size])
        return np.concatenate([head - self.gain @ rest, rest])

    @cached_property
    def selected(self) -> sparse.csr_array:
        """The inverse, only where the matrix itself has entries: Takahashi's equations."""
        if self.tail is None:
            return block_diagonal(self.inverse)
        inner, blocks, sides = self.tail.selected, self.inverse.copy(), []
        size = blocks.shape[1]
        is_wide = isinstance(self.tail, DenseTail) or self.tail.tail
        step = size * max(_CHUNK_ENTRIES // (size * inner.shape[0]), 1) if is_wide else self.size
        for start in range(0, self.size, step):
            gain = self.gain[start : start + step]
            product = gain @ inner
            sides.append(-sparse.csr_array((gain != 0).multiply(product)))
            for j, k in np.ndindex(size, size):
                extra = gain[j::size].multiply(product[k::size]).sum(axis=1)
                blocks[start // size : (start + step) // size, j, k] += np.ravel(extra)
        side = sparse.vstack(sides)
        return sparse.csr_array(
            sparse.bmat([[block_diagonal(blocks), side], [side.T, sparse.csr_array(inner)]])
        )

    @cached_property
    def _root(self) -> sparse.csr_array:
        return block_diagonal(np.linalg.cholesky(self.inverse))

    def whiten(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Return sparse rows times a square root of the inverse."""
        if self.tail is None:
            return rows @ self._root
        head, rest = rows[:, : self.size], rows[:, self.size :]
        return sparse.hstack(
            [head @ self._root, self.tail.whiten(rest - head @ self.gain)], format="csr"
        )


def eliminate(matrix: GroupedMatrix) -> Elimination | DenseTail:
    """Factor a positive matrix."""
    (levels, width), *others = matrix.shapes
    size, between = levels * width, matrix.between
    if between is not None and between[:size, :size].nnz:
        dense = matrix.whole().toarray()
        return DenseTail(np.tril(cholesky(dense, np.zeros(len(dense)))))
    inverse, logdet = invert_blocks(matrix.blocks[0])
    if not others:
        return Elimination(inverse, logdet)
    border = between[:size, size:]
    gain = block_diagonal(inverse) @ border
    rest = GroupedMatrix(matrix.blocks[1:], between[size:, size:]).whole()
    tail = eliminate(GroupedMatrix.of(rest - border.T @ gain, others))
    return Elimination(inverse, logdet + tail.logdet, gain, tail)
