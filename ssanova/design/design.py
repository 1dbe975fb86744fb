"""The learnt design: all that is needed to turn rows into the matrix X."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import BLOCK_ROWS
from ssanova.data.table import Table, contiguous
from ssanova.design.aliasing import Aliasing
from ssanova.design.products import Product, keys_of, stacked
from ssanova.kernels.marginal import Marginal
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Indicators
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block


class SideConditions(NamedTuple):
    """What to subtract from marginals' functions before they multiply, and the `aliasing` for the
    unpenalised columns that result."""

    means: Mapping[str, Array]
    aliasing: Aliasing


Centres = SideConditions | None


@dataclass(frozen=True)
class Term:
    """A term: the keys of its smooth marginals, and the names of its parametric variables.

    It has the name of its `predictor`, unless it is in the main formula.
    """

    name: str
    smooths: tuple[str, ...]
    by: tuple[str, ...]
    variables: tuple[str, ...]
    predictor: str = ""


@dataclass(frozen=True, eq=False)
class Design:
    """Marginals, the variables that each reads, and their products.

    The raw columns are the `unpenalised` products, named by `labels`, and then the `penalised`
    ones, of which the last `sparse_count` are indicators of many levels. `curved` marks the
    unpenalised columns that are not linear in their variables. `homes` is described in `centring`.
    """

    terms: tuple[Term, ...]
    marginals: dict[str, Marginal]
    inputs: dict[str, tuple[str, ...]]
    unpenalised: tuple[Product, ...]
    penalised: tuple[Product, ...]
    labels: tuple[str, ...]
    curved: Array
    aliasing: Aliasing
    homes: dict[tuple[str, ...], Array]
    sparse_count: int = 0

    @cached_property
    def spans(self) -> list[tuple[Product, slice]]:
        """Each product with its raw columns."""
        products = (*self.unpenalised, *self.penalised)
        edges = np.cumsum([0, *map(len, products)]).tolist()
        return [(product, slice(*edges[i : i + 2])) for i, product in enumerate(products)]

    @property
    def dense_products(self) -> tuple[Product, ...]:
        """All the products but the indicators of many levels."""
        return (*self.unpenalised, *self.penalised[: len(self.penalised) - self.sparse_count])

    @property
    def dense_size(self) -> int:
        return sum(map(len, self.dense_products))

    @property
    def raw_size(self) -> int:
        return self.spans[-1][1].stop

    @cached_property
    def subspace_of(self) -> Array:
        """The subspace of each column of X, or -1."""
        sizes = [len(self.aliasing.transform), *map(len, self.penalised)]
        return np.repeat(np.arange(-1, len(self.penalised)), sizes)

    def predictors_of(self, product: Product) -> Array:
        """Return the linear predictor that each of a product's columns is in."""
        for key in product.keys:
            if (own := self.marginals[key].predictors()) is not None:
                return own[product.positions(key, self.marginals[key])]
        return np.zeros(len(product), dtype=np.intp)

    @cached_property
    def raw_predictors(self) -> Array:
        return np.concatenate([self.predictors_of(product) for product, _ in self.spans])

    @cached_property
    def predictor_of(self) -> Array | None:
        """The linear predictor of each column of X; None if there is only one."""
        if all(item.predictors() is None for item in self.marginals.values()):
            return None
        return np.delete(self.raw_predictors, np.flatnonzero(~self.aliasing.kept))

    def keys_of_variables(self, product: Product) -> list[str]:
        """Return a product's marginals, without any that only says which predictor it is in."""
        return [key for key in product.keys if self.inputs[key]]

    @cached_property
    def null_terms(self) -> Array:
        """The name of the term of each unpenalised raw column."""
        terms = np.array([product.term for product in self.unpenalised], dtype=object)
        return terms.repeat([len(product) for product in self.unpenalised])

    @cached_property
    def parametric(self) -> Array:
        """The raw columns that make up `params`."""
        names = {term.name for term in self.terms if not term.smooths}
        return np.flatnonzero(
            np.array([name in names for name in self.null_terms], dtype=bool) & self.aliasing.kept
        )

    @cached_property
    def fitted_terms(self) -> tuple[Term, ...]:
        """The terms that have a coefficient."""
        present = {*self.null_terms[self.aliasing.kept], *(item.term for item in self.penalised)}
        return tuple(term for term in self.terms if term.name in present)

    @cached_property
    def block_rows(self) -> int:
        """As many rows as keep a block of X near the size of a processor's cache."""
        if self.sparse_count:
            return BLOCK_ROWS
        return int(np.clip(400_000 // max(self.dense_size, 1), 2048, BLOCK_ROWS))

    @cached_property
    def interactions(self) -> Array:
        """Which subspaces belong to a product of smooths."""
        return np.array([len(self.term_named[item.term].smooths) > 1 for item in self.penalised])

    @cached_property
    def random(self) -> Array:
        """Which subspaces are effects of groups."""
        return np.array([self.has_groups(item.keys) for item in self.penalised], dtype=bool)

    def subspaces_of(self, terms: Collection[str]) -> Array:
        """Mark the subspaces of some terms."""
        return np.array([item.term in terms for item in self.penalised], dtype=bool)

    def penalty(self, rho: Array) -> Array:
        """Return the penalty on each column of X."""
        return np.append(np.exp(rho), 0.0)[self.subspace_of]

    @cached_property
    def term_named(self) -> dict[str, Term]:
        return {term.name: term for term in self.terms}

    def has_groups(self, keys: tuple[str, ...]) -> bool:
        """Whether any of some marginals has groups for its levels."""
        return any(self.marginals[key].exchangeable for key in keys)

    def evaluate(self, table: Table, keys: Iterable[str]) -> dict[str, Array]:
        """Return the functions of some marginals."""
        return {key: self.marginals[key].evaluate(*table.of_each(self.inputs[key])) for key in keys}

    def columns_of(
        self, products: Sequence[Product], table: Table, centres: Centres = None
    ) -> Array:
        """Return some products' columns, as rows."""
        values = self.evaluate(table, keys_of(products))
        return stacked(products, self.marginals, centred(values, centres), len(table))

    def raw(self, table: Table) -> Array:
        """Return every raw column, as a row."""
        return self.columns_of((*self.unpenalised, *self.penalised), table)

    def raw_null(self, table: Table, centres: Centres = None) -> Array:
        """Return the unpenalised raw columns, as rows."""
        values = {
            key: self.marginals[key].null_space(*table.of_each(self.inputs[key]))
            for key in keys_of(self.unpenalised)
        }
        return stacked(self.unpenalised, self.marginals, centred(values, centres), len(table))

    def null_matrix(self, table: Table, centres: Centres = None) -> Array:
        """Return the unpenalised columns of X, as rows."""
        return (centres or self).aliasing.apply(self.raw_null(table, centres))

    def orthonormalised(self, raw: Array, centres: Centres = None) -> Array:
        """Turn raw columns into those of X, in place."""
        rank, size = self.aliasing.transform.shape
        raw[size - rank : size] = (centres or self).aliasing.apply(raw[:size])
        return raw[size - rank :]

    def matrix(self, table: Table, centres: Centres = None) -> Matrix:
        """Return X."""
        raw = self.columns_of(self.dense_products, table, centres)
        dense, of = self.orthonormalised(raw, centres), self.predictor_of
        return Matrix(dense, *self.indicators(table), predictor_of=of).loaded(table.loadings)

    def indicators(self, table: Table) -> tuple[CrossProducts, list[Array]]:
        """Return the sparse indicators of levels, as the lookups and codes of a `Matrix`."""
        lookups, codes = [], []
        for j in range(len(self.penalised) - self.sparse_count, len(self.penalised)):
            (key,), columns = self.penalised[j].keys, np.flatnonzero(self.subspace_of == j)
            own = table.values[self.inputs[key][0]].astype(np.intp)
            lookups.append(Indicators(columns, spare=bool((own < 0).any())))
            codes.append(own % lookups[-1].size)
        return CrossProducts(lookups), codes

    def block(self, table: Table) -> Block:
        """Return rows in the form that the solver sums over."""
        table = table.single_trials()
        return as_block(self.matrix(table), table)


def centred(values: dict[str, Array], centres: Centres) -> dict[str, Array]:
    """Subtract any centres from the leading functions of marginals."""
    means = centres.means if centres else {}
    return {key: x - means[key][: len(x), None] if key in means else x for key, x in values.items()}


def as_block(x: Any, table: Table) -> Block:
    y, offset, freq, weight = map(contiguous, (table.y, table.offset, table.freq, table.weight))
    return Block(x, y, offset, freq, weight, follow_up=table.follow_up)
