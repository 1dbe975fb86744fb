"""Z, the matrix of the random effects, and its sums over rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import csc_array, csr_array

from ssanova.arrays import Array
from ssanova.linalg.bordered import BorderedMatrix, has_narrow_border
from ssanova.linalg.elimination import GroupedMatrix, Shape, split

# These are tuned for speed, and change no result.
_NARROW = 24  # entries a level, up to which a product of whole rows beats one by blocks
_LEVEL_WORK = 10_000  # multiplications that repay a call of BLAS for each level


@dataclass(frozen=True, eq=False)
class RandomMatrix:
    """Z: for each grouping, each row's level and the values of its effects."""

    codes: Sequence[Array]
    columns: Sequence[Array]
    shapes: Sequence[Shape]

    @cached_property
    def places(self) -> Array:
        """The columns of Z in which each row has its entries."""
        starts = np.cumsum([0, *(levels * size for levels, size in self.shapes)])
        parts = zip(starts, self.codes, self.shapes, strict=False)
        return np.hstack(
            [start + size * codes[:, None] + np.arange(size) for start, codes, (_, size) in parts]
        )

    @cached_property
    def sparse(self) -> csr_array:
        rows, width = self.places.shape
        starts = np.arange(rows + 1) * width
        entries = np.hstack(self.columns).ravel(), self.places.ravel(), starts
        return csr_array(entries, (rows, sum(levels * size for levels, size in self.shapes)))

    @cached_property
    def entries(self) -> list[tuple[Array, Array]]:
        """For each effect, the column of Z in which each row has it, and its value there."""
        values = (column for columns in self.columns for column in columns.T)
        return list(zip(self.places.T, values, strict=True))

    @cached_property
    def transposed(self) -> csc_array:
        return self.sparse.T

    def times(self, roots: Sequence[Array]) -> RandomMatrix:
        """Return A."""
        return RandomMatrix(self.codes, list(map(np.matmul, self.columns, roots)), self.shapes)

    @cached_property
    def _members(self) -> list[list[Array] | None]:
        """For each grouping, the rows of each level, if those repay a product of their own."""
        return [
            np.split(
                np.argsort(codes, kind="stable"), np.bincount(codes, minlength=levels).cumsum()[:-1]
            )
            if len(codes) * size**2 > _LEVEL_WORK * levels and size > 2
            else None
            for codes, (levels, size) in zip(self.codes, self.shapes, strict=True)
        ]

    @staticmethod
    def _sums(cells: Array, count: int, left: Array, right: Array) -> Array:
        """Return the outer products of two sets of effects, summed by cell."""
        sums = [np.bincount(cells, one * other, count) for one in left.T for other in right.T]
        return np.transpose(sums).reshape(count, left.shape[1], right.shape[1])

    def _own_gram(self, j: int, weights: Array) -> Array:
        columns, members, (levels, size) = self.columns[j], self._members[j], self.shapes[j]
        weighted = columns * weights[:, None]
        if members is not None:
            return np.array([weighted[rows].T @ columns[rows] for rows in members])
        if size == 1:
            return self._sums(self.codes[j], levels, weighted, columns)
        return split(self.transposed @ weighted, self.shapes)[j].reshape(levels, size, size)

    def _border(self, weights: Array) -> Array:
        sizes = [levels * size for levels, size in self.shapes]
        result, edges = np.zeros((sum(sizes), sum(sizes[1:]))), np.cumsum([0, *sizes])
        for a, b in combinations(range(len(sizes)), 2):
            (above, _), (across, _) = self.shapes[a], self.shapes[b]
            cells = self.codes[a] * across + self.codes[b]
            weighted = self.columns[a] * weights[:, None]
            sums = self._sums(cells, above * across, weighted, self.columns[b])
            block = (
                sums.reshape(above, across, *sums.shape[1:]).swapaxes(1, 2).reshape(sizes[a], -1)
            )
            result[edges[a] : edges[a + 1], edges[b] - sizes[0] : edges[b + 1] - sizes[0]] = block
        result[sizes[0] :] += result[sizes[0] :].T
        return result

    def gram(self, weights: Array) -> GroupedMatrix:
        """Return Z'WZ."""
        if len(self.shapes) > 1 and not has_narrow_border(self.shapes):
            whole = self.transposed @ self.sparse.multiply(weights[:, None])
            return GroupedMatrix.of(whole, self.shapes)
        blocks = tuple(self._own_gram(j, weights) for j in range(len(self.shapes)))
        if len(blocks) == 1:
            return GroupedMatrix(blocks)
        return BorderedMatrix(blocks, self._border(weights))

    def quadratic(self, middle: GroupedMatrix, roots: Sequence[Array]) -> Array:
        """Return the diagonal of A middle A'."""
        result, scaled = np.zeros(len(self.codes[0])), list(map(np.matmul, self.columns, roots))
        parts = zip(middle.blocks, self.codes, scaled, self._members, strict=True)
        for blocks, codes, columns, members in parts:
            if members is None:
                for j, column in enumerate(columns.T):
                    result += column * np.einsum("ik,ik->i", blocks[:, j].take(codes, 0), columns)
            else:
                for block, rows in zip(blocks, members, strict=True):
                    result[rows] += np.einsum("ik,ik->i", columns[rows] @ block, columns[rows])
        if middle.between is not None:
            owner = np.repeat(np.arange(len(self.shapes)), [size for _, size in self.shapes])
            values = np.hstack(scaled)
            for j, k in np.argwhere(owner[:, None] < owner):
                entries = middle.entries(self.places[:, j], self.places[:, k])
                result += 2 * values[:, j] * values[:, k] * entries
        return result

    def outer(self, left: Array, right: Array) -> list[Array]:
        """Return, for each grouping, the sum over its levels of ``left_l right_l'``."""
        pairs = zip(split(left, self.shapes), split(right, self.shapes), self.shapes, strict=True)
        result = []
        for *sides, (levels, size) in pairs:
            one, other = (side.reshape(levels, -1) for side in sides)
            if one.shape[1] > _NARROW:
                blocks = (side.reshape(levels, size, -1) for side in sides)
                result.append(np.einsum("ljp,lkp->jk", *blocks, optimize=True))
            else:  # one product of whole rows is far quicker than a strided sum
                products = (one.T @ other).reshape(size, -1, size, one.shape[1] // size)
                result.append(np.einsum("jpkp->jk", products))
        return result
