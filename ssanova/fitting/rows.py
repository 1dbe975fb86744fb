"""A design's rows as the solver sums over them: held or streamed, exact or rounded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rounding import RoundedDesign, Rounding
from ssanova.solver.coded import Codebooks, GramTotals
from ssanova.solver.sums import Block, HeldRows, Rows, Sums

T = TypeVar("T")
_CACHED_BYTES = 160e6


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
        self._block_rows = rounding.block_rows(frame)
        self._holds = isinstance(source, MemorySource) and len(frame.labels) <= 40

    @cached_property
    def _outlines(self) -> list[tuple[Block, list[Array]]]:
        return list(map_blocks(self.source.overview, self._outline, self._block_rows))

    def of(self, rounded: RoundedDesign, sample: Table | None) -> Rows:
        """Return all the rows, or a sample of them."""
        rows: Rows
        if sample is not None:
            rows = HeldRows(list(map_blocks(sample, rounded.block, self._block_rows)))
        elif self._holds:
            rows = HeldRows([rounded.completed(outline) for outline in self._outlines])
        else:
            rows = StreamedRows(self.source, rounded.block, self._block_rows)
        return _Finishing(rows, rounded.books)


def held_rows(table: Table, design: Design) -> HeldRows:
    return HeldRows(list(map_blocks(table.single_trials(), design.block, design.block_rows)))


def rows_of(source: Source, design: Design) -> Rows:
    """Keep X if it is small, and otherwise stream it."""
    size = 8 * design.dense_size * len(source.overview)
    if isinstance(source, MemorySource) and size <= _CACHED_BYTES:
        return held_rows(source.overview, design)
    return StreamedRows(source, design.block, design.block_rows)
