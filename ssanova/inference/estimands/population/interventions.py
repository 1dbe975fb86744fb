"""Changes to the columns of a population: to a value, or by a function of the column."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import check_values, codes_of, is_missing, read_like, shown, with_levels
from ssanova.data.frames import as_column, column_names, get_column
from ssanova.data.profile import ColumnSummary
from ssanova.data.schema import OFFSETS, Schema, read_follow_up
from ssanova.data.table import Table
from ssanova.data.variables import borrow, columns_of
from ssanova.errors import SSANOVAError
from ssanova.formula.terms import Smooth
from ssanova.inference.core.interface import Inference
from ssanova.inference.estimands import grids
from ssanova.inference.estimands.points import in_population
from ssanova.inference.estimands.population.rows import Population
from ssanova.inference.groups.effects import check_not_averaged


@dataclass(frozen=True, eq=False)
class Intervention:
    """The coded value that each column is set to, or a function of the table that gives them.

    A row's values are then multiplied by any `factor`, which is a function of the table too. One
    with no `name` is a step for a derivative, which leaves the rows where they are. The
    variables that other rows give are kept in the table, under the keys in `borrowed`.
    """

    name: str
    settings: Mapping[ColumnSummary, Any] = field(default_factory=dict)
    factor: Callable[[Table], Array] | None = None
    borrowed: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, schema: Schema, table: Table) -> Table:
        fresh = {
            summary.name: grids.decoded(
                summary, value(table) if callable(value) else np.full(len(table), value)
            )
            for summary, value in self.settings.items()
        }
        columns: Any = ChainMap(fresh, table.columns)  # type: ignore[arg-type]
        users = dict.fromkeys(item for name in fresh for item in schema.formula.using(name))
        table = replace(
            table.with_values(schema.values(columns, users, len(table))), columns=columns
        )
        table = table.with_values({name: table.values[key] for name, key in self.borrowed.items()})
        if not fresh.keys().isdisjoint(stratifying(schema)):
            table = replace(table, follow_up=read_follow_up(schema.family, schema, table, False))
        return in_population(schema, table, fresh)

    def multiplier(self, table: Table) -> Array | float:
        return 1.0 if self.factor is None else self.factor(table)

    def _with_history(
        self, schema: Schema, population: Population
    ) -> tuple[Intervention, Population]:
        """Change the whole frame, since a row's past may be in rows that are not averaged over."""
        frame = schema.frame(population.frame)
        smooths = _reading_others(schema, self.settings)
        expressions = (e for it in smooths for e in (it.variables[0].expression, *it.row_keys))
        names = {*columns_of(expressions), *(item.name for item in self.settings)}
        columns = {
            name: read_like(get_column(frame, name), name, schema.columns[name]) for name in names
        }
        table, settings, kept = replace(Table.of({}, len(frame)), columns=dict(columns)), {}, {}
        for summary, value in self.settings.items():
            if isinstance(value, _Function):
                value = value.coded(summary, Population(table, frame.index))
            coded = np.broadcast_to(value(table) if callable(value) else value, len(frame))
            columns[summary.name], key = grids.decoded(summary, coded), self._key(summary.name)
            settings[summary], kept[key] = _Kept(key), coded[population.places]
        found = borrow(smooths, columns, schema.columns, schema.calls)
        past = {name: x[population.places] for own in found.values() for name, x in own.items()}
        if lost := [name for name, x in past.items() if np.isnan(x).any()]:
            raise SSANOVAError(f"{lost[0]} is not finite under {self.name}. Keep it in its range.")
        borrowed = {name: self._key(name) for name in past}
        kept |= {borrowed[name]: x for name, x in past.items()}
        return replace(self, settings=settings, borrowed=borrowed), population.with_values(kept)

    def _key(self, name: str) -> str:
        return f"\0{id(self)}\0{name}"

    def on(self, schema: Schema, population: Population) -> tuple[Intervention, Population]:
        """Call the user's functions, each once and on its whole column, and keep what they give."""
        constants = {key.name for key, value in self.settings.items() if np.isscalar(value)}
        for item in _reading_others(schema, self.settings):
            has_times = {*item.row_keys[0].columns} <= {*column_names(population.frame)}
            if has_times and not {*item.variables[0].expression.columns} <= constants:
                return self._with_history(schema, population)
        settings = dict(self.settings)
        for summary, value in self.settings.items():
            if isinstance(value, _Function):
                key = self._key(summary.name)
                population = population.with_values({key: value.coded(summary, population)})
                settings[summary] = _Kept(key)
        return replace(self, settings=settings), population


def _reading_others(schema: Schema, changed: Collection[ColumnSummary]) -> list[Smooth]:
    """Return the smooths that take any of some columns from other rows."""
    names, smooths = {item.name for item in changed}, schema.formula.smooths
    return [it for it in smooths if it.row_keys and names & {*it.variables[0].expression.columns}]


@dataclass(frozen=True)
class _Kept:
    key: str

    def __call__(self, table: Table) -> Array:
        return table.values[self.key]


@dataclass(frozen=True)
class _Function:
    function: Callable[[pd.Series], Any]
    scenario: str

    def coded(self, summary: ColumnSummary, population: Population) -> Array:
        name, kind = summary.name, summary.type
        subject = f"The function for {name} in {self.scenario}"
        if population.remote is not None:
            population.remote.in_memory(subject)
        if name not in population.table.columns:
            raise SSANOVAError(f"{subject} needs that column. Add it to the data.")
        column = population.table.columns[name]
        if summary.is_factor:
            given = column if kind.ordered else np.array(column, dtype=object)
        else:
            given = shown(column, kind)
        series = pd.Series(given, population.index, name=name, copy=True).infer_objects()
        found = self.function(series)
        if found is None or np.shape(found) not in ((), series.shape):
            what = "nothing" if found is None else f"values of shape {np.shape(found)}"
            raise SSANOVAError(
                f"{subject} returned {what}, for {len(series):,} rows. Return a value for each."
            )
        found = read_like(
            as_column(name, np.array(found) if np.ndim(found) == 0 else found, series.to_frame()),
            name,
            kind,
        )
        if (lost := is_missing(found) & ~is_missing(column)).any():
            raise SSANOVAError(
                f"{subject} returned a missing value in {lost.sum():,} rows, as where {name} is "
                f"{series[lost].tolist()[0]!r}. Return the row's own value where it is not to "
                "change."
            )
        coded = codes_of(with_levels(found, kind, name))
        check_values(subject, coded, np.isinf(coded), "Return finite values.")
        return coded


def stratifying(schema: Schema) -> list[str]:
    return columns_of(item.expression for item in schema.formula.strata)


def settable(fitted: Inference, column: Any) -> ColumnSummary:
    """Find a column that a scenario may set: a predictor, or one that makes the strata."""
    schema, name = fitted.schema, column.strip("`") if isinstance(column, str) else column
    if name in stratifying(schema) and name not in schema.predictors:
        kind, title = schema.columns[name], schema.titles.get(name)
        return ColumnSummary(name, kind, np.ones(len(kind.levels)), np.zeros(0), title=title)
    summary = grids.summary_of(fitted, column)
    if name in (*columns_of(schema.formula.offsets), *map(schema.arguments.get, OFFSETS)):
        raise SSANOVAError(f"{name} is also in the offset. Give the offset a column of its own.")
    check_not_averaged(fitted, name)
    return summary


def read_scenarios(fitted: Inference, scenarios: Any) -> list[Intervention]:
    is_nested = isinstance(scenarios, Mapping) and scenarios
    if not is_nested or not all(isinstance(item, Mapping) for item in scenarios.values()):
        raise SSANOVAError(
            "scenarios must map each name to its changes, as in {'as observed': {}, 'no smoking': "
            "{'smoke': 0}}."
        )
    result = []
    for name, changes in scenarios.items():
        title, settings = f"the scenario {name!r}", {}
        for column, value in changes.items():
            summary = settable(fitted, column)
            if pd.api.types.is_list_like(value):
                raise SSANOVAError(
                    f"In {title}, {summary.name} has several values. Give one, or a function of "
                    "the column; or make a scenario of each."
                )
            settings[summary] = (
                _Function(value, title)
                if callable(value)
                else grids.coded_values(summary, value)[0]
            )
        result.append(Intervention(title, settings))
    return result


def columns_set(interventions: Collection[Intervention]) -> list[str]:
    return list(dict.fromkeys(key.name for item in interventions for key in item.settings))


def always_set(interventions: Collection[Intervention]) -> dict[str, Any]:
    """Return a value for each column that all of them set to one, so that no row need have it."""
    constants = [
        {
            key.name: grids.labels_of(key, np.array([value]))[0]
            for key, value in item.settings.items()
            if np.isscalar(value)
        }
        for item in interventions
    ]
    return {key: value for key, value in constants[0].items() if all(key in c for c in constants)}
