"""The groupings of a model, and the effects at each of their levels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Term
from ssanova.design.products import Product, keys_of, stacked
from ssanova.kernels.marginal import Marginal
from ssanova.linalg.elimination import Shape, split
from ssanova.mixed.matrix import RandomMatrix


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
        result = []
        for item, span in self.spans():
            own = np.zeros((len(item.pattern), *[self.shape[1]] * 2))
            own[:, span, span] = item.whitening @ item.pattern
            result.append(own)
        return np.concatenate(result)

    def codes(self, table: Table) -> Array:
        """Return each row's level, or -1 for the population."""
        cells = cells_of([table.values[name] for name in self.variables], self.counts)
        if len(self.variables) == 1:
            return cells
        found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[found] == cells, found, -1)


def effect_label(subspace: str, key: str) -> str:
    """Name what varies between groups in a subspace that has the smooth of groups `key`."""
    others = subspace.replace(f":{key}", "").replace(f"{key}:", "")
    return "Intercept" if others == subspace else others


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
            known = (own >= 0) & (table.loadings is None or table.loadings[0] != 0)
            values = self.columns(grouping, table, terms if known.any() else ())
            codes.append(np.maximum(own, 0))
            columns.append(values if known.all() else values * known[:, None])
        return RandomMatrix(codes, columns, self.shapes)
