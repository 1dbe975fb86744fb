"""The groupings of a model, and the matrix Z of their effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Term
from ssanova.design.products import Product, keys_of, stacked
from ssanova.kernels.marginal import Marginal
from ssanova.linalg.elimination import GroupedMatrix, Shape, split

_NARROW = 24


@dataclass(frozen=True, eq=False)
class Covariance:
    """Some effects of a grouping, with one covariance matrix.

    Its square root is ``whitening @ T``. T is a lower triangle of parameters if the effects are
    `correlated`, and otherwise one parameter times the identity.
    """

    name: str
    term: str
    labels: tuple[str, ...]
    whitening: Array
    correlated: bool

    @property
    def pattern(self) -> Array:
        """The derivative of T in each parameter."""
        size = len(self.whitening)
        if not self.correlated:
            return np.eye(size)[None]
        return np.eye(size**2).reshape(-1, size, size)[np.tri(size, dtype=bool).ravel()]


@dataclass(frozen=True, eq=False)
class Grouping:
    """Levels, as sorted `cells` of the codes of some variables, and the effects at each level."""

    name: str
    variables: tuple[str, ...]
    counts: tuple[int, ...]
    cells: Array
    products: tuple[Product, ...]
    covariances: tuple[Covariance, ...]

    @property
    def shape(self) -> Shape:
        return len(self.cells), sum(map(len, self.products))

    def spans(self) -> Iterator[tuple[Covariance, slice]]:
        start = 0
        for covariance in self.covariances:
            yield covariance, slice(start, start := start + len(covariance.whitening))

    @cached_property
    def slopes(self) -> Array:
        """The derivative of Lambda in each parameter."""
        return np.array(
            [
                block_diag(
                    *(
                        other.whitening @ (unit if other is item else 0 * other.whitening)
                        for other in self.covariances
                    )
                )
                for item in self.covariances
                for unit in item.pattern
            ]
        )

    def codes(self, table: Table) -> Array:
        """Return each row's level, or -1 for the population."""
        cells = cells_of([table.values[name] for name in self.variables], self.counts)
        if len(self.variables) == 1:
            return cells
        found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[found] == cells, found, -1)


def cells_of(codes: Sequence[Array], counts: Sequence[int]) -> Array:
    known = np.all([own >= 0 for own in codes], axis=0)
    return np.where(known, np.ravel_multi_index(tuple(codes), tuple(counts), mode="clip"), -1)


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """Groupings, the largest first, with the marginals of their effects and their `terms`."""

    groupings: tuple[Grouping, ...]
    marginals: dict[str, Marginal]
    inputs: Mapping[str, tuple[str, ...]]
    terms: tuple[Term, ...]

    @cached_property
    def shapes(self) -> list[Shape]:
        return [grouping.shape for grouping in self.groupings]

    @cached_property
    def is_diagonal(self) -> Array:
        """Which parameters are on a diagonal of T."""
        patterns = (item.pattern for grouping in self.groupings for item in grouping.covariances)
        return np.concatenate([np.trace(pattern, axis1=1, axis2=2) > 0 for pattern in patterns])

    def by_grouping(self, theta: Array) -> list[Array]:
        return split(theta, [(len(item.slopes), 1) for item in self.groupings])

    def roots(self, theta: Array) -> list[Array]:
        """Return each grouping's Lambda. The sinh is like a logarithm, but can reach zero."""
        pairs = zip(self.groupings, self.by_grouping(np.sinh(theta)), strict=True)
        return [(grouping.slopes.T @ own).T for grouping, own in pairs]

    def gradient(self, theta: Array, in_roots: Sequence[Array]) -> Array:
        """Turn a gradient in each Lambda into one in theta."""
        pairs = zip(self.groupings, in_roots, strict=True)
        slopes = [(item.slopes * own).sum(axis=(1, 2)) for item, own in pairs]
        return np.concatenate(slopes) * np.cosh(theta)

    def columns(
        self, grouping: Grouping, table: Table, terms: Sequence[str] | None = None
    ) -> Array:
        """Return a grouping's effects at each row; only those of any `terms` given."""
        wanted = [item for item in grouping.products if terms is None or item.term in terms]
        values = {
            key: self.marginals[key].evaluate(*(table.values[name] for name in self.inputs[key]))
            for key in keys_of(wanted)
        }
        result = np.zeros((len(table), grouping.shape[1]))
        own = np.repeat(
            [item in wanted for item in grouping.products], list(map(len, grouping.products))
        )
        result[:, own] = stacked(wanted, self.marginals, values, len(table)).T
        return result

    def matrix(self, table: Table, terms: Sequence[str] | None = None) -> RandomMatrix:
        codes, columns = [], []
        for grouping in self.groupings:
            used = terms is None or any(item.term in terms for item in grouping.products)
            own = grouping.codes(table) if used else np.full(len(table), -1)
            known = own >= 0
            values = self.columns(grouping, table, terms if known.any() else ())
            codes.append(np.maximum(own, 0))
            columns.append(values if known.all() else values * known[:, None])
        return RandomMatrix(codes, columns, self.shapes)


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
    def sparse(self) -> Any:
        rows, width = self.places.shape
        entries = (
            np.hstack(self.columns).ravel(),
            self.places.ravel(),
            np.arange(rows + 1) * width,
        )
        return sparse.csr_array(entries, (rows, sum(levels * size for levels, size in self.shapes)))

    @cached_property
    def entries(self) -> list[tuple[Array, Array]]:
        """For each effect, the column of Z in which each row has it, and its value there."""
        values = (column for columns in self.columns for column in columns.T)
        return list(zip(self.places.T, values, strict=True))

    @cached_property
    def transposed(self) -> Any:
        return self.sparse.T

    def times(self, roots: Sequence[Array]) -> RandomMatrix:
        """Return A."""
        return RandomMatrix(self.codes, list(map(np.matmul, self.columns, roots)), self.shapes)

    def gram(self, weights: Array) -> GroupedMatrix:
        """Return Z'WZ."""
        if len(self.shapes) > 1:
            return GroupedMatrix.of(
                self.sparse.T @ self.sparse.multiply(weights[:, None]), self.shapes
            )
        size = self.shapes[0][1]
        return GroupedMatrix(
            ((self.transposed @ (self.columns[0] * weights[:, None])).reshape(-1, size, size),)
        )

    def quadratic(self, middle: GroupedMatrix) -> Array:
        """Return the diagonal of Z middle Z'."""
        result = np.zeros(len(self.codes[0]))
        for blocks, codes, columns in zip(middle.blocks, self.codes, self.columns, strict=True):
            for j, column in enumerate(columns.T):
                result += column * np.einsum("ik,ik->i", blocks[:, j].take(codes, 0), columns)
        if middle.between is not None:
            owner = np.repeat(np.arange(len(self.shapes)), [size for _, size in self.shapes])
            values = np.hstack(self.columns)
            for j, k in np.argwhere(owner[:, None] < owner):
                entries = np.ravel(middle.between[self.places[:, j], self.places[:, k]])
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
                result.append(
                    np.einsum(
                        "jpkp->jk", (one.T @ other).reshape(size, -1, size, one.shape[1] // size)
                    )
                )
        return result
