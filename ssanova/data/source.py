"""The rows of a model, behind one interface for memory and for Dask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.cleaning import Reading, Request, complete_rows, learn
from ssanova.data.follow_up import EMPTY
from ssanova.data.matched_sets import check_matched_sets
from ssanova.data.outcome import constant_outcome, no_events
from ssanova.data.sampling import thin
from ssanova.data.schema import Schema
from ssanova.data.survey_design import SurveyInfo
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, warn
from ssanova.formula.formula import Formula
from ssanova.parallel import add_up, in_order

T = TypeVar("T")
BLOCK_ROWS = 8192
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
    design: Any = None  # of a survey

    @abstractmethod
    def sum(self, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS) -> T:
        """Add up a function of blocks."""

    @abstractmethod
    def per_row(self, function: Callable[[Table], Array], name: str, block_rows: int) -> pd.Series:
        """Return a function of blocks as a series with the data's index."""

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

    @property
    def whole(self) -> Source:
        """The user's own rows, if these are pieces of them."""
        return self

    def learn_risk_sets(self) -> None:
        """Give a partial likelihood its event times, and place the rows among them."""
        family: Any = self.schema.family
        totals, table = self.info.totals, self.overview
        if not totals.outcome:
            raise no_events(self.schema.outcome_name, (self.schema.labels or [0])[0])
        events = map(
            np.concatenate,
            zip(
                *self.sum(partial(_events, repeats=not self.schema.survey), 16 * BLOCK_ROWS),
                strict=True,
            ),
        )
        family = replace(family.on_events(*events), shift=totals.offset / totals.weight)
        self.schema = replace(self.schema, family=family)
        self.overview = replace(table, follow_up=family.placed(table.follow_up))
        member, count = family.sets(self.overview.follow_up)
        if len(table) == totals.rows and not family.matched and (member < count).sum() <= count:
            raise SSANOVAError(
                f"No event in {self.schema.outcome_name} has another row at risk beside it, so "
                "there is nothing to compare. Check the times, or use fewer strata."
            )

    def check_outcome(self) -> None:
        """Refuse an outcome that cannot be fitted."""
        y, schema = self.overview.y, self.schema
        if schema.family.partial:
            self.learn_risk_sets()
            if count := self.info.missing.get(EMPTY):
                warn(
                    f"{count:,} rows stop as they start, so they have no follow-up and are left "
                    "out, with any events. To keep them, add a little to their stop times."
                )
            if schema.family.matched:
                notes = check_matched_sets(self.in_memory("A matched study").overview, schema)
                self.info = replace(self.info, notes=(*self.info.notes, *notes))
            return
        varies_anyway = (
            y[0] != 0 and np.ptp(self.overview.offset) > 0 and not schema.family.proportions
        )
        if np.ptp(y) == 0 and not varies_anyway:
            raise constant_outcome(schema.outcome_name, y[0])
        if not 1e-100 < np.abs(y).max() < 1e100:
            raise SSANOVAError(
                f"The outcome {schema.outcome_name} reaches {np.abs(y).max():g}, beyond what can "
                "be computed with. Change its units."
            )


def _events(table: Table, repeats: bool) -> list[tuple[Array, ...]]:
    rows, ended = table.follow_up, table.y > 0
    count = table.freq[ended]
    return [(rows.stratum[ended], rows.stop[ended], count**repeats, count * table.weight[ended])]


def _on_block(table: Table, function: Callable[[Table], T], span: slice) -> T:
    return function(table[span])


def map_blocks(
    table: Table, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS
) -> Iterable[T]:
    """Apply a function to blocks of a table, on threads."""
    return in_order(partial(_on_block, table, function), table.spans(block_rows))


class MemorySource(Source):
    """Rows in memory, with their index in the user's frame, and all that frame's as `offered`."""

    offered: pd.Index | None = None

    def __init__(self, schema: Schema, table: Table, index: pd.Index, info: SampleInfo) -> None:
        self.schema, self.overview, self.index, self.info = schema, table, index, info

    @classmethod
    def of(
        cls,
        request: Request,
        reading: Reading,
        groups: Any = None,
        design: Any = None,
        rows_read: Any = None,
    ) -> MemorySource:
        """Clean some rows. A survey's `design` may have more, of which `rows_read` are these."""
        rows = complete_rows(request, reading, groups)
        schema, table, notes = learn(request, rows)
        notes += weightless_note(len(reading.index) - len(table) - rows.dropped)
        with np.errstate(over="ignore"):
            sums = add_up(totals_of(table[span]) for span in table.spans(8 * BLOCK_ROWS))
        info = SampleInfo(sums, rows.dropped, rows.missing, tuple(notes))
        if design is not None:
            used = rows_read[rows.keep]
            table = replace(table, groups=np.unique(design.unit[used], return_inverse=True)[1])
            design, population = design.on(used), float(rows.reading.extras["freq_weights"].sum())
            survey = SurveyInfo(design.description, design.df, population)
            info = replace(info, totals=sums._replace(nobs=float(len(table))), survey=survey)
        source = cls(schema, table, rows.reading.index, info)
        source.design = design
        source.check_outcome()
        return source

    def sum(self, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS) -> T:
        return add_up(map_blocks(self.overview, function, block_rows))

    def per_row(self, function: Callable[[Table], Array], name: str, block_rows: int) -> pd.Series:
        parts = list(map_blocks(self.overview, function, block_rows))
        return pd.Series(np.concatenate(parts), self.index, name=name)

    def in_memory(self, purpose: str) -> MemorySource:
        return self


def weightless_note(count: int) -> list[str]:
    return [f"{count:,} rows with no weight or no trials are left out."] if count else []
