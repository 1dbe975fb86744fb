"""Binned rows, as the solver sums over them."""

from functools import cached_property, partial

from ssanova.arrays import Array
from ssanova.data.source import MemorySource, Source, map_blocks
from ssanova.data.table import Table
from ssanova.design.basis import Basis
from ssanova.design.design import Design
from ssanova.design.rows import StreamedRows
from ssanova.discrete.binned import BinnedDesign
from ssanova.discrete.bins import Bins
from ssanova.linalg.rows import Block, FinishingRows, HeldRows, Rows

_MOST_HELD_COLUMNS = 40  # unpenalised ones, at 320 bytes a row; more are rebuilt on each pass


class BinnedRows:
    """Makes binned rows for any basis, keeping the part that no basis changes."""

    def __init__(self, source: Source, bins: Bins, frame: Design) -> None:
        self.source, self.bins = source, bins
        self._outline = partial(bins.outline, design=frame)
        self._block_rows = bins.block_rows(frame)
        self._holds = isinstance(source, MemorySource) and len(frame.labels) <= _MOST_HELD_COLUMNS

    @cached_property
    def _outlines(self) -> list[tuple[Block, list[Array]]]:
        return list(map_blocks(self.source.overview, self._outline, self._block_rows))

    def of(self, binned: BinnedDesign, sample: Table | None) -> Rows:
        """Return all the rows, or a sample of them."""
        rows: Rows
        if sample is not None:
            rows = HeldRows(list(map_blocks(sample, binned.block, self._block_rows)))
        elif self._holds:
            rows = HeldRows([binned.completed(outline) for outline in self._outlines])
        else:
            rows = StreamedRows(self.source, binned.block, self._block_rows)
        return FinishingRows(rows, binned.lookups)


def bin_rows(source: Source, basis: Basis, fineness: float = 1.0) -> BinnedRows | None:
    """Return the rows on bins this many times finer than the first; None if those cannot pay."""
    bins = Bins.learn(basis.structure, source, fineness)
    return None if bins is None else BinnedRows(source, bins, basis.frame)
