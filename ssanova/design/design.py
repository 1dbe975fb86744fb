"""The learnt design: all that is needed to turn rows into the matrix X."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import BLOCK_ROWS
from ssanova.data.table import Table
from ssanova.design.conditioning import Conditioning
from ssanova.design.products import Product
from ssanova.errors import SSANOVAError, nearest
from ssanova.kernels.marginal import Marginal
from ssanova.solver.coded import Codebook, Codebooks
from ssanova.solver.matrix import Matrix
from ssanova.solver.sums import Block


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
        dense = sum(
            len(product) for product, _ in self.spans[: len(self.spans) - self.sparse_count]
        )
        return (
            BLOCK_ROWS
            if self.sparse_count
            else int(np.clip(400_000 // max(dense, 1), 2048, BLOCK_ROWS))
        )

    def penalty(self, rho: Array) -> Array:
        """Return the penalty on each column of X."""
        return np.append(np.exp(rho), 0.0)[self.groups]

    @cached_property
    def term_named(self) -> dict[str, Term]:
        return {term.name: term for term in self.terms}

    def term(self, name: str) -> Term:
        """Find a term, whatever the spacing, the backticks and the order of its factors."""

        def key(text: str) -> list[str]:
            return sorted("".join(text.replace("`", "").split()).split(":"))

        exact = [term for term in self.terms if term.name == name]
        for term in exact or [term for term in self.terms if key(term.name) == key(str(name))]:
            if term not in self.fitted_terms:
                raise SSANOVAError(
                    f"{term.name} was dropped: the other terms determine it. Use those."
                )
            return term
        raise SSANOVAError(
            f"The model has no term {name!r}. {nearest(name, (t.name for t in self.fitted_terms))}"
        )

    def evaluate(self, table: Table, keys: Iterable[str]) -> dict[str, Array]:
        """Return the functions of some marginals."""
        return {
            key: self.marginals[key].evaluate(*(table.values[name] for name in self.inputs[key]))
            for key in keys
        }

    def _raw(
        self, table: Table, spans: list[tuple[Product, slice]], centres: Mapping[str, Array]
    ) -> Array:
        values = self.evaluate(table, {key for product, _ in spans for key in product.keys})
        for key in centres.keys() & values.keys():
            values[key] = values[key] - centres[key][:, None]
        out = np.empty((spans[-1][1].stop if spans else 0, len(table)))
        for product, span in spans:
            product.fill(out[span], self.marginals, values)
        return out

    def raw(self, table: Table) -> Array:
        """Return every raw column, as a row."""
        return self._raw(table, self.spans, {})

    def raw_free(self, table: Table) -> Array:
        """Return the unpenalised raw columns, as rows."""
        keys = {key for product in self.free for key in product.keys}
        values = {
            key: self.marginals[key].null_space(*(table.values[name] for name in self.inputs[key]))
            for key in keys
        }
        out = np.empty((len(self.labels), len(table)))
        for product, span in self.spans[: len(self.free)]:
            product.fill(out[span], self.marginals, values)
        return out

    def free_matrix(self, table: Table) -> Array:
        """Return the unpenalised columns of X, as rows."""
        return self.conditioning.apply(self.raw_free(table))

    def conditioned(self, raw: Array) -> Array:
        """Turn raw columns into those of X, in place."""
        rank, size = self.conditioning.transform.shape
        raw[size - rank : size] = self.conditioning.apply(raw[:size])
        return raw[size - rank :]

    def matrix(self, table: Table, centres: Mapping[str, Array] | None = None) -> Matrix:
        """Return X; `centres` are subtracted from marginals' functions first."""
        split = len(self.spans) - self.sparse_count
        dense = self.conditioned(self._raw(table, self.spans[:split], centres or {}))
        return Matrix(dense, *self.indicators(table))

    def indicators(self, table: Table) -> tuple[Codebooks, list[Array]]:
        """Return the sparse indicators of levels, as the codebooks and codes of a `Matrix`."""
        books, codes = [], []
        for j in range(len(self.penalised) - self.sparse_count, len(self.penalised)):
            (key,), columns = self.penalised[j].keys, np.flatnonzero(self.groups == j)
            books.append(Codebook(len(columns), columns))
            codes.append(table.values[self.inputs[key][0]].astype(np.intp))
        return Codebooks(books), codes

    def block(self, table: Table) -> Block:
        """Return rows in the form that the solver sums over."""
        table = table.single_trials()
        return as_block(self.matrix(table), table)


def as_block(x: Matrix, table: Table) -> Block:
    return Block(x, *map(np.ascontiguousarray, (table.y, table.offset, table.freq, table.weight)))
