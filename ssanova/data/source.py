"""The rows of a model, behind one interface for memory and for Dask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.control import Control
from ssanova.data.cleaning import Reading, Request, complete_rows, learn
from ssanova.data.frames import as_frame, get_column, labelled
from ssanova.data.outcome import constant_outcome
from ssanova.data.sampling import thin
from ssanova.data.schema import Schema, read_follow_up
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import Formula
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.parallel import add_up, in_order
from ssanova.seams import seam

T = TypeVar("T")
# Rows in a block of a sum: a round number that spreads NumPy's overhead and bounds memory.
BLOCK_ROWS = 8192
# Rows in the sample on which columns are scaled and checked. It is a round number, over twice the
# most parametric columns.
SAMPLE_ROWS = 5000


class Totals(NamedTuple):
    """Sums over rows: `nobs` counts repeats, and `observations` counts binomial trials as well."""

    rows: int
    nobs: float
    observations: float
    weight: float
    outcome: float
    squares: float
    offset: float
    not_binary: int
    not_whole: int
    not_whole_freq: int

    def inflation(self, edf: float) -> float:
        """Return n / (n - edf), by which residuals understate the noise."""
        return self.nobs / max(self.nobs - edf, 1e-8)


class SurveyInfo(NamedTuple):
    """A design in words, its degrees of freedom, and the total weight of the rows used."""

    description: str
    df: float
    population: float


def totals_of(table: Table) -> Totals:
    y, weight, counts = table.y, table.freq * table.weight, table.y * table.weight
    return Totals(
        len(table),
        float(table.freq.sum()),
        float(table.count.sum()),
        float(weight.sum()),
        float(weight @ y),
        float(weight @ y**2),
        float((weight * table.offset).sum()),
        int(np.count_nonzero(y * (1 - y))),
        int(np.count_nonzero(np.abs(counts - np.round(counts)) > 1e-6 * (1 + np.abs(counts)))),
        int(np.count_nonzero(table.freq != np.round(table.freq))),
    )


@dataclass(frozen=True)
class SampleInfo:
    """The rows used, the rows dropped for missing values, and those values by column.

    `sampled` says that distributions are described from a sample. `outside` counts the frame's
    other rows: those outside a subset, or with no weight.
    """

    totals: Totals
    dropped: int
    missing: dict[str, int]
    notes: tuple[str, ...]
    sampled: bool = False
    survey: SurveyInfo | None = None
    outside: int = 0


class Source(ABC):
    """Clean rows. `overview` is all of them, or a sample with every extreme and level."""

    schema: Schema
    info: SampleInfo
    overview: Table

    @abstractmethod
    def sum(self, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS) -> T:
        """Add up a function of blocks."""

    @abstractmethod
    def per_row(self, function: Callable[[Table], Array], name: Any, block_rows: int) -> pd.Series:
        """Return a function of blocks with the data's index; see `labelled`."""

    @abstractmethod
    def in_memory(self, purpose: str) -> MemorySource:
        """Return the rows, or refuse if they are not in memory."""

    @cached_property
    def sample(self) -> Table:
        """A few thousand weighted rows that have every extreme and level."""
        return thin(self.overview, self.schema, SAMPLE_ROWS)

    def with_formula(self, formula: Formula) -> Source:
        """Return the same rows under other terms of the same variables."""
        other = copy(self)
        other.schema = replace(self.schema, formula=formula)
        return other

    def with_event(self, cause: Any) -> Source:
        """Return the same rows, with another of the causes as the event."""
        other, schema = copy(self), self.schema.with_event(cause)
        vars(other).pop("sample", None)
        table = replace(self.overview, y=schema.outcome(self.overview.columns)[0])
        table = replace(table, follow_up=read_follow_up(schema.family, schema, table, True))
        other.schema, other.overview = schema, table
        totals = other.sum(totals_of)._replace(nobs=self.info.totals.nobs)
        other.info = replace(self.info, totals=totals)
        check_outcome(schema.family, other)
        return other

    @property
    def described(self) -> Table:
        """The rows whose distribution plots and default values follow."""
        return self.overview

    @property
    def whole(self) -> Source:
        """The user's own rows, if these are pieces of them."""
        return self


@seam
def check_outcome(family: Likelihood, source: Source) -> None:
    """Refuse an outcome that cannot be fitted, and let the likelihood learn what it needs of it."""
    y, schema = source.overview.y, source.schema
    varies_anyway = (
        y[0] != 0 and np.ptp(source.overview.offset) > 0 and not schema.family.proportions
    )
    if np.ptp(y) == 0 and not varies_anyway:
        raise constant_outcome(schema.outcome_name, y[0])
    if not 1e-100 < np.abs(y).max() < 1e100:
        raise SSANOVAError(
            f"The outcome {schema.outcome_name} reaches {np.abs(y).max():g}, beyond what can "
            "be computed with. Change its units."
        )


@seam
def as_fitted(family: Likelihood, source: Source, control: Control) -> Source:
    """Return the rows that the solver sums over, which may be pieces of the user's."""
    return source


def map_blocks(
    table: Table, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS
) -> Iterable[T]:
    """Apply a function to blocks of a table, on threads."""
    return in_order(lambda span: function(table[span]), table.spans(block_rows))


class MemorySource(Source):
    """Rows in memory, with their index in the user's `frame`, and all that frame's as `offered`."""

    offered: pd.Index | None = None
    frame: Any = None
    read: Array  # the positions in the frame of the rows that were read
    kept: Array  # marks them among the rows that were read

    def __init__(self, schema: Schema, table: Table, index: pd.Index, info: SampleInfo) -> None:
        self.schema, self.overview, self.index, self.info = schema, table, index, info

    @classmethod
    def of(cls, request: Request, reading: Reading, groups: pd.Categorical | None = None) -> Self:
        """Clean some rows."""
        rows = complete_rows(request, reading, groups)
        schema, table, notes = learn(request, rows)
        keep, _, dropped, missing = rows.usable
        notes += weightless_note(len(keep) - len(table) - dropped)
        with np.errstate(over="ignore"):
            sums = add_up(totals_of(table[span]) for span in table.spans(8 * BLOCK_ROWS))
        info = SampleInfo(sums, dropped, missing, tuple(notes))
        source = cls(schema, table, rows.reading.index, info)
        source.kept = keep
        check_outcome(schema.family, source)
        return source

    def sum(self, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS) -> T:
        return add_up(map_blocks(self.overview, function, block_rows))

    def per_row(self, function: Callable[[Table], Array], name: Any, block_rows: int) -> pd.Series:
        parts = list(map_blocks(self.overview, function, block_rows))
        return labelled(np.concatenate(parts), self.index, name)

    def in_memory(self, purpose: str) -> MemorySource:
        return self

    def column(self, name: str) -> pd.Series:
        """Return any column of the user's frame, at these rows."""
        return get_column(as_frame(self.frame, [name]), name).iloc[self.read[self.kept]]


def weightless_note(count: int) -> list[str]:
    return [f"{count:,} rows with no weight or no trials are left out."] if count else []
