"""The rows that are averaged over, and the groups that they are divided into."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import read_column
from ssanova.data.frames import as_frame, get_column
from ssanova.data.levels import levels_present, matched
from ssanova.data.outcome import whole_number
from ssanova.data.schema import WEIGHTS
from ssanova.data.source import Source, map_blocks
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.population.measures import Measure
from ssanova.parallel import add_up

T = TypeVar("T")
GROUP = "\0group"  # the key of the groups' codes among a table's values; no variable can have it
_MOST_GROUPS = 200  # more than a country has provinces, or a cohort ages in years


class Groups(NamedTuple):
    """The `levels` of the column `by`."""

    by: str
    levels: list[Any]

    def codes(self, series: pd.Series) -> Array:
        """Return each row's level, or -1."""
        return matched(read_column(series, self.by, True)[0], self.levels, False).codes


def membership(table: Table, count: int) -> Array:
    """Mark each row's (columns) group. Without `by`, all are in one."""
    return table.values.get(GROUP, np.zeros(len(table))) == np.arange(count)[:, None]


def _column(fit: OneFit, data: Any, name: str) -> pd.Series:
    if data is None:
        return fit.rows("by=").in_memory("by=").column(name)
    return get_column(as_frame(data, [name]), name)


def read_groups(fitted: Inference, by: Any, data: Any) -> Groups:
    if not isinstance(by, str):
        raise SSANOVAError(
            f"by={by!r} must be the name of one column. To cross several, or to cut a number into "
            "bands, make that a column of the data first."
        )
    columns = [read_column(_column(fit, data, by), by, True)[0] for fit in fitted.fits]
    # A level that an imputation lacks has no pooled value.
    present = set.intersection(*(set(levels_present(item)) for item in columns))
    levels = [whole_number(level) for level in columns[0].categories if level in present]
    if not 0 < len(levels) <= _MOST_GROUPS:
        raise SSANOVAError(
            f"by={by!r} has {len(levels):,} different values, and needs 1 to {_MOST_GROUPS}. Cut "
            "a number into bands first, as pandas.cut does."
        )
    if absent := int((columns[0].codes < 0).sum()):
        warn(f"{by} is missing in {absent:,} rows, which are in none of its groups.")
    return Groups(by, levels)


@dataclass(frozen=True, eq=False)
class Population:
    """A `table` of rows. If it is only a sample of them, they all lie in `remote`.

    If they are fitted rows, their `positions` among those are known. They are at some `places` in a
    `frame`, whose other rows may hold their past.
    """

    table: Table
    index: pd.Index
    positions: Array | None = None
    remote: Source | None = None
    frame: Any = None
    places: Any = None

    def sum(self, function: Callable[[Table], T], block_rows: int) -> T:
        if self.remote is not None:
            return self.remote.sum(function, block_rows)
        return add_up(map_blocks(self.table, function, block_rows))

    def with_values(self, values: Mapping[str, Array]) -> Population:
        return replace(self, table=self.table.with_values(values))


def fitted_population(fit: OneFit, measure: Measure, groups: Groups | None) -> Population:
    source = fit.rows("an average over the sample")
    table, positions = source.overview, np.arange(len(source.overview))
    if source.info.sampled:
        measure.people(fit)
        return Population(table, pd.Index(positions), positions, source)
    held = source.in_memory("An average")
    index, places = held.index, held.read[held.kept]
    if groups:
        table = table.with_values({GROUP: groups.codes(_column(fit, None, groups.by))})
    if (people := measure.people(fit)) is None:
        return Population(table, index, positions, None, held.frame, places)
    return Population(
        table[people], index[people], positions[people], None, held.frame, places[people]
    )


def new_population(
    fit: OneFit, measure: Measure, groups: Groups | None, data: Any, given: Mapping[str, Any]
) -> Population:
    """Read some rows, which need not have the columns that are `given`."""
    schema = fit.schema
    frame = measure.completed(fit, schema.frame(data).rename(columns=str)).assign(**given)
    roles, trials = WEIGHTS if measure.weighted else WEIGHTS[:1], len(schema.formula.outcome) == 2
    table, keep, _ = schema.encode(frame, outcome=trials, strata=True, roles=roles)
    if not len(table):
        raise SSANOVAError("No row of the data is complete. Check them for missing values.")
    warn_outside(fit, replace(table, values=_others(fit, table, given)))
    if groups:
        table = table.with_values({GROUP: groups.codes(_column(fit, data, groups.by))[keep]})
    return Population(table, frame.index[keep], None, None, frame, np.flatnonzero(keep))


def _others(fit: OneFit, table: Table, given: Mapping[str, Any]) -> dict[str, Array]:
    """Return the variables that no scenario sets; the support of the rest is checked apart."""
    own = {item.name for name in given for item in fit.schema.formula.using(name)}
    return {name: values for name, values in table.values.items() if name not in own}
