"""Splitting the fitted function into components that average to zero.

A column is a product of marginal functions. Writing each as its mean plus a deviation splits the
column among its own term and the terms below it. The piece in which every smooth is replaced by
its mean is a function of parametric variables alone; the design's `homes` express it in their
columns. Where it has no home, as without an intercept, it stays with its own term.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import BLOCK_ROWS, Source
from ssanova.data.table import Table, contiguous
from ssanova.design.design import Design, SideConditions, Term
from ssanova.design.products import Product, grid, keys_of
from ssanova.kernels.marginal import NULL


def _marginal_totals(table: Table, design: Design) -> tuple[Array, ...]:
    """Sum over a block the functions of each marginal that a penalised subspace uses."""
    count = contiguous(table.count)
    return tuple(
        design.marginals[key].total(count, *table.of_each(design.inputs[key]))
        for key in keys_of(design.penalised)
    )


@dataclass(frozen=True, eq=False)
class Centring:
    """A design, with the mean of each marginal's functions under some measure."""

    design: Design
    means: Mapping[str, Array]

    @classmethod
    def on(cls, design: Design, source: Source) -> Centring:
        """Return the centring on some rows."""
        keys, count = keys_of(design.penalised), source.info.totals.observations
        totals = (
            source.sum(partial(_marginal_totals, design=design), 4 * BLOCK_ROWS) if keys else ()
        )
        return cls(design, {key: total / count for key, total in zip(keys, totals, strict=True)})

    def over_domain(self) -> Centring:
        """Return the centring by the papers' side conditions."""
        domain = {key: self.design.marginals[key].domain_mean() for key in self.means}
        known = {key: mean for key, mean in domain.items() if mean is not None}
        return Centring(self.design, {**self.means, **known})

    def _multipliers(self, product: Product) -> tuple[str, ...]:
        smooths = self.design.term_named[product.term].smooths
        return tuple(sorted(key for key in product.keys if key not in smooths))

    def _smooth_spans(self) -> Iterator[tuple[Product, slice, Term]]:
        for product, span in self.design.spans:
            term = self.design.term_named[product.term]
            if term.smooths and term in self.design.fitted_terms:
                yield product, span, term

    def _mean(self, key: str, size: int) -> Array:
        return np.broadcast_to(self.means[key][:, None], (len(self.means[key]), size))

    def parametric_map(self) -> Array:
        """Return the raw columns' weights (rows) in each parametric coefficient (columns)."""
        design = self.design
        result = np.zeros((design.raw_size, len(design.parametric)))
        result[design.parametric, np.arange(len(design.parametric))] = 1.0
        for product, span, term in self._smooth_spans():
            keys = self._multipliers(product)
            if keys in design.homes:
                sizes = [design.marginals[key].sizes[NULL] for key in keys]
                cells = grid(sizes)
                values = {
                    key: np.eye(size)[:, cell]
                    for key, size, cell in zip(keys, sizes, cells.T, strict=True)
                }
                values |= {key: self._mean(key, len(cells)) for key in term.smooths}
                result[span] = (
                    product.columns(design.marginals, values, len(cells)) @ design.homes[keys].T
                )
        return result

    def component(self, term: Term, table: Table) -> Array:
        """Return the raw columns' weights in a term's component at each row."""
        design, size = self.design, len(table)
        result = np.zeros((design.raw_size, size))
        usable = [key for key, names in design.inputs.items() if set(names) <= set(term.variables)]
        values = design.evaluate(table, usable)
        if not term.smooths:
            for product, span in design.spans:
                if product.term == term.name:
                    product.fill(result[span], design.marginals, values)
            return self.parametric_map() @ result[design.parametric]
        for product, span, owner in self._smooth_spans():
            if set(term.smooths) <= set(owner.smooths) and set(term.by) <= set(owner.by):
                for piece in self._pieces(product, owner, term, values, size):
                    result[span] += product.columns(design.marginals, piece, size)
        return result

    def _beside(self, term: Term) -> set[frozenset[str]]:
        """Return each set of variables by which the model multiplies a term's smooths."""
        terms = self.design.terms
        return {frozenset(other.by) for other in terms if set(other.smooths) == set(term.smooths)}

    def _deviating(self, keys: tuple[str, ...], owner: Term, term: Term) -> list[str]:
        """Return those of an owner's multipliers without which the model has a term's smooths."""
        whole, present = frozenset(owner.by), self._beside(term)
        inputs = self.design.inputs
        return [key for key in keys if inputs[key] and whole - set(inputs[key]) in present]

    def _pieces(
        self, product: Product, owner: Term, term: Term, values: Mapping[str, Array], size: int
    ) -> Iterator[dict[str, Array]]:
        """Yield the marginal values for each piece of a product that belongs to a term."""
        design, multipliers = self.design, self._multipliers(product)
        present, whole = self._beside(term), frozenset(owner.by)
        split = self._deviating(multipliers, owner, term)
        for count in range(len(split) + 1):
            for averaged in combinations(split, count):
                rest = whole - {design.inputs[key][0] for key in averaged}
                if (rest if rest in present else whole) != set(term.by):
                    continue
                piece = {}
                for key in product.keys:
                    if key in averaged or (key in owner.smooths and key not in term.smooths):
                        piece[key] = self._mean(key, size)
                    elif key in split or key in term.smooths:
                        piece[key] = values[key] - self.means[key][:, None]
                    else:
                        piece[key] = values[key]
                yield piece
        if owner == term and multipliers not in design.homes:
            yield {
                key: self._mean(key, size) if key in term.smooths else values[key]
                for key in product.keys
            }

    def side_conditions(self) -> SideConditions:
        """Return what to subtract from marginals so that every term's own columns are centred."""
        homeless: set[str] = set()
        keys = set()
        for product, _, term in self._smooth_spans():
            multipliers = self._multipliers(product)
            keys |= {*term.smooths, *self._deviating(multipliers, term, term)}
            homeless.update(() if multipliers in self.design.homes else term.smooths)
        return SideConditions(
            {key: self.means[key] for key in keys - homeless}, self.design.aliasing
        )
