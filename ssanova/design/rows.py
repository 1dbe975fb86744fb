"""A design's rows as the solver sums over them: held, or streamed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design, as_block
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.linalg.rows import Block, HeldRows, Rows

T = TypeVar("T")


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


def held_rows(table: Table, design: Design) -> HeldRows:
    return HeldRows(list(map_blocks(table.single_trials(), design.block, design.block_rows)))


def rows_of(source: Source, design: Design, most_bytes: float) -> Rows:
    """Keep X if it is small, and otherwise stream it."""
    size = 8 * design.dense_size * len(source.overview)
    if isinstance(source, MemorySource) and size <= most_bytes:
        return held_rows(source.overview, design)
    return StreamedRows(source, design.block, design.block_rows)


@dataclass(frozen=True, eq=False)
class HeldEta:
    """Makes blocks whose offset is all of eta, beside columns with any `centres`.

    `exact` has X beta at all the rows, if a binned X is to stand for them.
    """

    design: Design
    beta: Array
    centres: Centres = None
    exact: Array | None = None

    def __call__(self, table: Table) -> Block:
        x = self.design.matrix(table)
        table = replace(table, offset=table.offset + x.predict(self.beta))
        return as_block(self.design.matrix(table, self.centres) if self.centres else x, table)

    def rows(self, source: Source) -> StreamedRows:
        return StreamedRows(source, self, self.design.block_rows)
