"""Posing a design and its rows as a problem for the solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any, TypeVar

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.data.table import Table
from ssanova.design.basis import Basis
from ssanova.design.design import Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rounding import RoundedDesign, Rounding
from ssanova.errors import SSANOVAError, check_positive, nearest
from ssanova.families.family import Family
from ssanova.solver.coded import Codebooks, GramTotals
from ssanova.solver.problem import Fit, Problem
from ssanova.solver.search import first_fit
from ssanova.solver.sums import Block, HeldRows, Rows, Sums

T = TypeVar("T")
_CACHED_BYTES = 160e6
_ROUNDED_BLOCK_ENTRIES = 1_100_000


def _on_table(table: Table, build: Callable[[Table], Block], function: Callable[[Block], T]) -> T:
    return function(build(table))


@dataclass(frozen=True, eq=False)
class StreamedRows:
    """Rows whose features are rebuilt, a block at a time, on every pass."""

    source: Source
    build: Callable[[Table], Block]
    block_rows: int

    def sum(self, function: Callable[[Block], T]) -> T:
        return self.source.sum(
            partial(_on_table, build=self.build, function=function), self.block_rows
        )


def exact_rows(source: Source, design: Design) -> StreamedRows:
    """Return rows for sums that need no X'WX."""
    piecewise = PiecewiseDesign(design)
    return StreamedRows(source, piecewise.block, piecewise.block_rows)


@dataclass(frozen=True, eq=False)
class _Finishing:
    """Rows whose Gram matrices are finished after they are summed."""

    rows: Rows
    books: Codebooks

    def _finished(self, value: Any) -> Any:
        if isinstance(value, Sums):
            return Sums(*map(self._finished, value))
        if isinstance(value, tuple):
            return tuple(map(self._finished, value))
        return self.books.gram(value) if isinstance(value, GramTotals) else value

    def sum(self, function: Callable[[Block], T]) -> T:
        return self._finished(self.rows.sum(function))


class RoundedRows:
    """Makes rounded rows for any basis, keeping the part that no basis changes."""

    def __init__(self, source: Source, rounding: Rounding, frame: Design) -> None:
        self.source, self.rounding = source, rounding
        self._outline = partial(rounding.outline, design=frame)
        # Every block pays for the cells once, so there must be many rows to a cell.
        cells = max(prod(rounding.sizes(names)) for names in rounding.sets)
        fitting = _ROUNDED_BLOCK_ENTRIES // (len(frame.labels) + 24)
        self._block_rows = int(np.clip(20 * cells, fitting, 3 * fitting))
        self._holds = isinstance(source, MemorySource) and len(frame.labels) <= 40

    @cached_property
    def _outlines(self) -> list[tuple[Block, list[Array]]]:
        return list(map_blocks(self.source.overview, self._outline, self._block_rows))

    def of(self, design: Design, sample: Table | None) -> Rows:
        """Return all the rows, or a sample of them."""
        rounded = RoundedDesign(design, self.rounding)
        books = rounded.books
        if sample is not None:
            return _Finishing(
                HeldRows(list(map_blocks(sample, rounded.block, self._block_rows))), books
            )
        if self._holds:
            return _Finishing(
                HeldRows([rounded.completed(outline) for outline in self._outlines]), books
            )
        return _Finishing(StreamedRows(self.source, rounded.block, self._block_rows), books)


def held_rows(table: Table, design: Design) -> HeldRows:
    return HeldRows(list(map_blocks(table, design.block, design.block_rows)))


def rows_of(source: Source, design: Design) -> Rows:
    """Keep X if it is small, and otherwise stream it."""
    dense = design.spans[-design.sparse_count][1].start if design.sparse_count else design.raw_size
    if isinstance(source, MemorySource) and 8 * dense * len(source.overview) <= _CACHED_BYTES:
        return held_rows(source.overview, design)
    return StreamedRows(source, design.block, design.block_rows)


def fixed_penalties(lambdas: Mapping[str, float] | None, basis: Basis, nobs: float) -> Array:
    """Return rho for each subspace that `lambdas` names, and NaN for the rest."""
    rho = np.full(len(basis.subspaces), np.nan)
    if lambdas is None:
        return rho
    if not hasattr(lambdas, "items"):
        example = basis.subspaces[0].name if basis.subspaces else "s(x)"
        raise SSANOVAError(
            f"lambdas={lambdas!r} must map subspaces to values, as in {{{example!r}: 1e-4}}."
        )

    def plain(name: object) -> str:
        return "".join(str(name).replace("`", "").split())

    for attribute in ("general_name", "name"):
        for name, value in lambdas.items():
            if not any(
                plain(name) in (plain(item.name), plain(item.general_name))
                for item in basis.subspaces
            ):
                known = nearest(name, (item.name for item in basis.subspaces))
                raise SSANOVAError(
                    f"lambdas= names {name!r}, which is not a subspace of the model. {known}"
                )
            check_positive(f"lambdas[{name!r}]", value)
            chosen = [plain(name) == plain(getattr(item, attribute)) for item in basis.subspaces]
            rho[chosen] = np.log(nobs) + np.log(np.clip(value, 1e-200, 1e200))
    return rho


def pose(
    source: Source, design: Design, rows: Rows, fixed: Array, count: float | None = None
) -> Problem:
    tally, family = source.census.tally, source.schema.family
    size = tally.squares if family.distribution == "gaussian" else tally.weight
    if family.distribution not in ("gaussian", "binomial", "negative_binomial"):
        size *= (tally.outcome / tally.weight) ** (2 - family.shape)
    return Problem(rows, design.groups, count or tally.observations, fixed, 1e-29 * size)


def cold_start(problem: Problem, source: Source, design: Design, family: Family) -> Fit:
    """Start from the constant that gives the mean outcome, if the model has one and it is valid."""
    tally, sample = source.census.tally, source.sample
    level, constant = tally.outcome / tally.weight, None
    if family.link.kind == "log" and level <= 0:
        level = float(np.sqrt(tally.squares / tally.weight))
    with np.errstate(all="ignore"):
        eta = family.link(np.array(level)) - tally.offset / tally.weight
        if family.link.kind == "log" and family.distribution != "binomial":
            weight, top = sample.freq * sample.weight, sample.offset.max()
            eta = np.log(level) - top - np.log(weight @ np.exp(sample.offset - top) / weight.sum())
    if design.free and not design.free[0].keys and np.isfinite(eta):
        constant = np.zeros(len(design.groups))
        constant[0] = eta / design.conditioning.transform[0, 0]
    return first_fit(problem, family, level, constant)
