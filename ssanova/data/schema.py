"""What was learnt about the columns, and the one path from a frame to a table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import Column, ColumnType, check_values, read_like, with_levels
from ssanova.data.follow_up import empty_intervals
from ssanova.data.frames import as_column, as_frame, column_names, get_column
from ssanova.data.levels import levels_present, matched
from ssanova.data.outcome import encode_outcome
from ssanova.data.table import Table, constant
from ssanova.data.titles import Titles, as_written, titled
from ssanova.data.variables import as_numbers, borrow, columns_of, compute, select, usable_rows
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.formula import Formula, variables_of
from ssanova.formula.functions import Calls
from ssanova.formula.terms import Variable
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.rows import FollowUp
from ssanova.seams import seam

OFFSETS = ("offset", "exposure")
WEIGHTS = ("freq_weights", "var_weights")


def by_role(
    offset: Any, exposure: Any, freq_weights: Any = None, var_weights: Any = None
) -> dict[str, Any]:
    """Name the offsets and weights that were given."""
    given = zip((*OFFSETS, *WEIGHTS), (offset, exposure, freq_weights, var_weights), strict=True)
    return {name: value for name, value in given if value is not None}


class Encoded(NamedTuple):
    """Rows, their places in the frame, and the number dropped for missing values."""

    table: Table
    keep: Array
    dropped: int


@dataclass(frozen=True, eq=False)
class Schema:
    """A formula with the types and levels of its columns and variables.

    `arguments` maps each of offset, exposure and the weights that was given to its column, or to
    None if it was an array. `learnt` holds summaries such as ``mean(x)``. `strata` and `time` are
    the types of those. If the frequency weights are `sampling_weights`, they count no repeats, and
    are scaled to average 1.

    `labels` are the nonevent and the event of a labelled outcome, and then any other values. If
    several events compete, `causes` has them all. If the event was picked from a column by an
    expression, `passed_over` has that column's other values, unless there is only one.
    """

    formula: Formula
    family: Likelihood
    columns: dict[str, ColumnType]
    variables: dict[str, ColumnType]
    arguments: dict[str, str | None]
    labels: tuple[Any, ...]
    learnt: dict[str, float]
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    strata: tuple[ColumnType, ...] = ()
    time: ColumnType | None = None
    sampling_weights: bool = False
    titles: Titles = field(default_factory=dict)
    causes: tuple[Any, ...] = ()
    passed_over: tuple[Any, ...] = ()

    def title(self, name: str) -> str:
        """Return a name with the user's labels in it."""
        return titled(as_written(name, self.formula), self.titles)

    @property
    def outcome_name(self) -> str:
        names = ", ".join(variable.name for variable in self.formula.outcome)
        return names if len(self.formula.outcome) == 1 else f"cbind({names})"

    @property
    def competing(self) -> list[Any]:
        return [cause for cause in self.causes if cause != self.labels[1]]

    @property
    def predictors(self) -> list[str]:
        """The columns that the terms use."""
        return columns_of(variable.expression for variable in self.formula.variables)

    @property
    def has_offsets(self) -> bool:
        return bool(self.formula.offsets) or any(name in self.arguments for name in OFFSETS)

    @property
    def calls(self) -> Calls:
        return Calls(self.functions, self.learnt)

    def frame(self, data: Any, given: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Return new rows as a pandas frame, converting only the columns that may be needed."""
        named = [*self.arguments.values(), *(given or {}).values()]
        return as_frame(data, {*self.columns, *(name for name in named if isinstance(name, str))})

    @cached_property
    def groupings(self) -> tuple[Variable, ...]:
        """The variables whose levels are a sample from a population; it has the code -1."""
        formula = self.formula
        uses: dict[Variable, bool] = {}
        for factor in (factor for term in formula.terms for factor in term):
            for item in variables_of((factor,)):
                kind = self.variables[item.name]
                is_random = factor != item and kind.kind == "factor" and not kind.ordered
                uses[item] = uses.get(item, True) and is_random
        for term in formula.random:
            uses |= {item: uses.get(item, True) and item in term.groups for item in term.variables}
        return tuple(item for item, is_random in uses.items() if is_random)

    @cached_property
    def grouping_columns(self) -> list[str]:
        """The columns that only groupings use."""
        others = (item for item in self.formula.variables if item not in self.groupings)
        needed = columns_of([*(item.expression for item in others), *self.formula.offsets])
        return [name for name in self.predictors if name not in needed]

    def repeats(self, table: Table) -> Array:
        """Return how many identical rows each row stands for."""
        return constant(1, len(table)) if self.sampling_weights else table.freq

    def variable(self, name: str) -> Variable:
        return next(variable for variable in self.formula.variables if variable.name == name)

    def values(
        self, columns: Mapping[str, Column], variables: Iterable[Variable], size: int = 0
    ) -> dict[str, Array]:
        """Compute variables from clean columns. A grouping that is absent or new is -1."""
        values = {}
        for variable in variables:
            kind = self.variables[variable.name]
            if variable in self.groupings and not set(variable.expression.columns) <= set(columns):
                values[variable.name] = np.full(size, -1)
                continue
            result = compute(
                variable.expression, columns, self.columns, self.calls, kind.kind == "factor"
            )
            if variable in self.groupings:
                codes = matched(result, kind.levels, kind.ordered).codes
                values[variable.name] = np.where(codes < len(kind.levels), codes, -1)
            elif kind.kind == "factor":
                values[variable.name] = with_levels(result, kind, variable.name).codes
            else:
                values[variable.name] = as_numbers(result, variable.name)
        return values

    def outcome(self, columns: Mapping[str, Column]) -> tuple[Array, Array | None]:
        """Return the outcome as numbers, with any trials."""
        parts = [
            compute(variable.expression, columns, self.columns, self.calls)
            for variable in self.formula.outcome
        ]
        return encode_outcome(parts, self.outcome_name, self.labels, self.family)

    def with_event(self, cause: Any) -> "Schema":
        first, *others = self.labels
        return replace(self, labels=(first, cause, *(item for item in others if item != cause)))

    def table(
        self,
        columns: Mapping[str, Column],
        extras: Mapping[str, Array],
        size: int,
        variables: Iterable[Variable],
        *,
        offsets: bool,
        outcome: bool,
        strata: bool = False,
    ) -> Table:
        """Build a table from columns, and from offsets and weights, with nothing missing."""
        table = replace(Table.of(self.values(columns, variables, size), size), columns=columns)
        for name, values in extras.items():
            subject = f"{name} ({self.arguments[name]})" if self.arguments[name] else name
            low = values <= 0 if name == "exposure" else (values < 0) & (name in WEIGHTS)
            rule = {"exposure": "positive and finite", "offset": "finite"}.get(
                name, "finite and not negative"
            )
            bad = low | np.isinf(values)
            check_values(subject, values, bad, f"It must be {rule}: correct or drop these rows.")
        parts = [extras["offset"]] if "offset" in extras else []
        parts += [np.log(extras["exposure"])] if "exposure" in extras else []
        if offsets:
            parts += [
                as_numbers(compute(item, columns, self.columns, self.calls), item.name)
                for item in self.formula.offsets
            ]
        if parts:
            table = replace(table, offset=sum(parts[1:], parts[0]))
        if len(parts) > 1 and "exposure" in extras:
            table = replace(table, exposure=extras["exposure"])
        weight = extras.get("var_weights", constant(1, size))
        if outcome:
            y, trials = self.outcome(columns)
            table, weight = replace(table, y=y), weight if trials is None else weight * trials
        if outcome or strata:
            table = replace(table, follow_up=read_follow_up(self.family, self, table, outcome))
        freq = extras.get("freq_weights", table.freq)
        freq = freq / freq.mean() if self.sampling_weights and size else freq
        is_trials = self.family.proportions and not self.family.quasi
        return replace(table, freq=freq, weight=weight, trials=is_trials)

    def encode(
        self,
        frame: pd.DataFrame,
        variables: Iterable[Variable] | None = None,
        *,
        offsets: bool = True,
        outcome: bool = False,
        strata: bool = False,
        roles: Iterable[str] = (),
        given: Mapping[str, Any] | None = None,
        wanted: Array | None = None,
    ) -> Encoded:
        """Read the rows of a frame that are complete and have weight.

        `roles` names the weights to read. `given` replaces the columns for offsets and weights.
        Rows that are not `wanted` serve only as the past of others.
        """
        variables = self.formula.variables if variables is None else tuple(variables)
        absent = set(self.grouping_columns) - set(column_names(frame))
        expressions = [
            item.expression for item in variables if not absent & set(item.expression.columns)
        ]
        expressions += self.formula.offsets if offsets else ()
        predictors = [name for name in columns_of(expressions) if name not in self.grouping_columns]
        outcomes = self.formula.outcome * outcome
        follow_up = (*self.formula.times * outcome, *self.formula.strata * (outcome or strata))
        needed = [*expressions, *(item.expression for item in (*outcomes, *follow_up))]
        smooths = [item for item in self.formula.smooths if set(item.variables) <= set(variables)]
        smooths = [item for item in smooths if item.row_keys and _has_keys(item, frame, True)]
        errors = [item for item in [self.formula.correlation] if outcome and item]
        related: list[Any] = [*smooths, *(item for item in errors if _has_keys(item, frame))]
        keys = [key for item in related for key in item.row_keys]
        columns = {
            name: read_like(get_column(frame, name), name, self.columns[name])
            for name in columns_of([*needed, *keys])
        }
        given = given or {}
        if unknown := [name for name in given if name not in self.arguments]:
            raise SSANOVAError(f"The model was not fitted with {unknown[0]}=. Leave it out.")
        extras = {}
        for name in (*(OFFSETS if offsets else ()), *roles):
            if name in self.arguments:
                extras[name] = read_argument(name, given.get(name, self.arguments[name]), frame)
        reading = (columns, self.columns, self.calls)
        named = {f"{name}=": values for name, values in extras.items()}
        named |= empty_intervals(self.formula, *reading) if outcome else {}
        weights = [extras[name] for name in WEIGHTS if name in extras]
        weights += [] if wanted is None else [wanted]
        borrowed = borrow(smooths, *reading)
        usable = usable_rows(needed, reading, named, len(frame), borrowed, weights, outcomes)
        for name, own in borrowed.items():
            if (lacking := np.isnan(list(own.values())).any(axis=0)).any():
                warn(
                    f"{lacking.sum():,} rows lack a whole history of {name}, and have no value: "
                    f"those with the index {quoted(frame.index[lacking], 4)}. Pass the earlier "
                    "times too, with no gaps."
                )
        keep = usable.keep
        columns, extras = select(columns, keep), select(extras, keep)
        # A level that was not fitted matters only in a row that is used.
        columns |= {
            name: with_levels(columns[name], self.columns[name], name) for name in predictors
        }
        size = int(keep.sum())
        table = self.table(
            columns, extras, size, variables, offsets=offsets, outcome=outcome, strata=strata
        )
        for item in (item for item in self.groupings if item in variables):
            new = table.values[item.name] < 0
            if new.any() and item.expression in expressions:
                labels = compute(
                    item.expression, select(columns, new), self.columns, self.calls, True
                )
                labels = levels_present(labels)
                warn(
                    f"{int(new.sum()):,} rows have {len(labels):,} new levels of "
                    f"{item.expression.name} ({quoted(labels, 3)}), and get the population's "
                    "value. Leave out the column to ask for that."
                )
        return Encoded(table.with_values(usable.borrowed), keep, usable.dropped)


def _has_keys(term: Any, frame: pd.DataFrame, needed: bool = False) -> bool:
    """Whether a frame has the first column by which a term relates rows, which is their time."""
    absent = [name for name in term.row_keys[0].columns if name not in column_names(frame)]
    if absent and needed:
        warn(
            f"The data have no column {absent[0]!r}, so in {term.name} each row's value is taken "
            "to have held at every lag. For a series, add that column."
        )
    return not absent


@seam
def read_follow_up(
    family: Likelihood, schema: Schema, table: Table, outcome: bool
) -> FollowUp | None:
    """Return the strata of some rows and, with their `outcome`, their times."""
    return None


def read_argument(name: str, given: Any, frame: pd.DataFrame) -> Array:
    """Read an offset, exposure or weight as numbers."""
    if given is None:
        raise SSANOVAError(
            f"The model was fitted with an array as {name}=, so these rows need one too. "
            f"Pass {name}= where that is offered, or fit with the name of a column."
        )
    label = given if isinstance(given, str) else name
    series = as_column(name, given, frame)
    timed = name == "exposure" and pd.api.types.infer_dtype(series).startswith("timedelta")
    kind = "duration" if timed else "number"
    return read_like(series, label, ColumnType(kind))
