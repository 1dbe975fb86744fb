"""The learnt design: all that is needed to turn rows into the matrix X."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import BLOCK_ROWS
from ssanova.data.table import Table, contiguous
from ssanova.design.conditioning import Conditioning
from ssanova.design.products import Product, keys_of, stacked
from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.tokens import match_name
from ssanova.kernels.marginal import Marginal
from ssanova.solver.codebook import Indicators
from ssanova.solver.coded import Codebooks
from ssanova.solver.matrix import Matrix
from ssanova.solver.sums import Block

Centres = Mapping[str, Array] | None  # to subtract from marginals' functions before they multiply


@dataclass(frozen=True)
class Term:
    """A term: the keys of its smooth marginals, and the names of its parametric variables."""

    name: str
    smooths: tuple[str, ...]
    by: tuple[str, ...]
    variables: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """Marginals, the variables that each reads, and their products.

    The raw columns are the `free` products, named by `labels`, and then the `penalised` ones, of
    which the last `sparse_count` are indicators of many levels. `curved` marks the free columns
    that are not linear in their variables. `homes` is described in `centring`.
    """

    terms: tuple[Term, ...]
    marginals: dict[str, Marginal]
    inputs: dict[str, tuple[str, ...]]
    free: tuple[Product, ...]
    penalised: tuple[Product, ...]
    labels: tuple[str, ...]
    curved: Array
    conditioning: Conditioning
    homes: dict[tuple[str, ...], Array]
    sparse_count: int = 0

    @cached_property
    def spans(self) -> list[tuple[Product, slice]]:
        """Each product with its raw columns."""
        products = (*self.free, *self.penalised)
        edges = np.cumsum([0, *map(len, products)]).tolist()
        return [(product, slice(*edges[i : i + 2])) for i, product in enumerate(products)]

    @property
    def dense_products(self) -> tuple[Product, ...]:
        """All the products but the indicators of many levels."""
        return (*self.free, *self.penalised[: len(self.penalised) - self.sparse_count])

    @property
    def dense_size(self) -> int:
        return sum(map(len, self.dense_products))

    @property
    def raw_size(self) -> int:
        return self.spans[-1][1].stop

    @cached_property
    def groups(self) -> Array:
        """The subspace of each column of X, or -1."""
        sizes = [len(self.conditioning.transform), *map(len, self.penalised)]
        return np.repeat(np.arange(-1, len(self.penalised)), sizes)

    @cached_property
    def free_terms(self) -> Array:
        """The name of the term of each free raw column."""
        return np.array(
            [product.term for product in self.free for _ in range(len(product))], dtype=object
        )

    @cached_property
    def parametric(self) -> Array:
        """The raw columns that make up `params`."""
        names = {term.name for term in self.terms if not term.smooths}
        return np.flatnonzero(
            np.array([name in names for name in self.free_terms], dtype=bool)
            & self.conditioning.kept
        )

    @cached_property
    def fitted_terms(self) -> tuple[Term, ...]:
        """The terms that have a coefficient."""
        present = {
            *self.free_terms[self.conditioning.kept],
            *(product.term for product in self.penalised),
        }
        return tuple(term for term in self.terms if term.name in present)

    @cached_property
    def block_rows(self) -> int:
        """As many rows as keep a block of X near the size of a processor's cache."""
        if self.sparse_count:
            return BLOCK_ROWS
        return int(np.clip(400_000 // max(self.dense_size, 1), 2048, BLOCK_ROWS))

    def penalty(self, rho: Array) -> Array:
        """Return the penalty on each column of X."""
        return np.append(np.exp(rho), 0.0)[self.groups]

    @cached_property
    def term_named(self) -> dict[str, Term]:
        return {term.name: term for term in self.terms}

    def term(self, name: str) -> Term:
        """Find a term, whatever the spacing, the backticks and the order of its factors."""
        if (found := match_name(name, self.term_named, any_order=True)) is not None:
            if self.term_named[found] not in self.fitted_terms:
                raise SSANOVAError(f"{found} was dropped: the other terms determine it. Use those.")
            return self.term_named[found]
        raise SSANOVAError(
            f"The model has no term {name!r}. {nearest(name, (t.name for t in self.fitted_terms))}"
        )

    def evaluate(self, table: Table, keys: Iterable[str]) -> dict[str, Array]:
        """Return the functions of some marginals."""
        return {
            key: self.marginals[key].evaluate(*(table.values[name] for name in self.inputs[key]))
            for key in keys
        }

    def columns_of(
        self, products: Sequence[Product], table: Table, centres: Centres = None
    ) -> Array:
        """Return some products' columns, as rows."""
        values = self.evaluate(table, keys_of(products))
        return stacked(products, self.marginals, centred(values, centres), len(table))

    def raw(self, table: Table) -> Array:
        """Return every raw column, as a row."""
        return self.columns_of((*self.free, *self.penalised), table)

    def raw_free(self, table: Table, centres: Centres = None) -> Array:
        """Return the unpenalised raw columns, as rows."""
        values = {
            key: self.marginals[key].null_space(*(table.values[name] for name in self.inputs[key]))
            for key in keys_of(self.free)
        }
        return stacked(self.free, self.marginals, centred(values, centres), len(table))

    def free_matrix(self, table: Table, centres: Centres = None) -> Array:
        """Return the unpenalised columns of X, as rows."""
        return self.conditioning.apply(self.raw_free(table, centres))

    def conditioned(self, raw: Array) -> Array:
        """Turn raw columns into those of X, in place."""
        rank, size = self.conditioning.transform.shape
        raw[size - rank : size] = self.conditioning.apply(raw[:size])
        return raw[size - rank :]

    def matrix(self, table: Table, centres: Centres = None) -> Matrix:
        """Return X."""
        dense = self.conditioned(self.columns_of(self.dense_products, table, centres))
        return Matrix(dense, *self.indicators(table))

    def indicators(self, table: Table) -> tuple[Codebooks, list[Array]]:
        """Return the sparse indicators of levels, as the codebooks and codes of a `Matrix`."""
        books, codes = [], []
        for j in range(len(self.penalised) - self.sparse_count, len(self.penalised)):
            (key,), columns = self.penalised[j].keys, np.flatnonzero(self.groups == j)
            books.append(Indicators(columns))
            codes.append(table.values[self.inputs[key][0]].astype(np.intp))
        return Codebooks(books), codes

    def block(self, table: Table) -> Block:
        """Return rows in the form that the solver sums over."""
        table = table.single_trials()
        return as_block(self.matrix(table), table)


def centred(values: dict[str, Array], centres: Centres) -> dict[str, Array]:
    """Subtract any centres from the leading functions of marginals."""
    return values | {
        key: values[key] - centre[: len(values[key]), None]
        for key, centre in (centres or {}).items()
        if key in values
    }


def as_block(x: Matrix, table: Table) -> Block:
    return Block(x, *map(contiguous, (table.y, table.offset, table.freq, table.weight)))
