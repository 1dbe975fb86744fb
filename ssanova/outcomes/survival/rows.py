"""Reading the events, times and strata of a partial likelihood, and learning its risk sets."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.columns import Column, check_values, shown, with_levels
from ssanova.data.follow_up import EMPTY
from ssanova.data.levels import matched
from ssanova.data.schema import Schema, read_follow_up
from ssanova.data.source import BLOCK_ROWS, Source, check_outcome
from ssanova.data.table import Table, constant
from ssanova.data.variables import as_numbers, compute
from ssanova.errors import SSANOVAError, warn
from ssanova.linalg.rows import FollowUp
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox, Partial
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.status import no_events
from ssanova.outcomes.survival.timeline import Timeline, cumulative


def _strata(schema: Schema, table: Table, recode: Callable[[Column, int], Column]) -> Array:
    """Number each combination of the strata's levels."""
    code = np.zeros(len(table), dtype=np.int64)
    for j, item in enumerate(schema.formula.strata):
        found = compute(item.expression, table.columns, schema.columns, schema.calls, True)
        found = recode(found, j)
        code = code * len(found.categories) + found.codes
    return code


@read_follow_up.register
def _sets(family: ConditionalLogistic, schema: Schema, table: Table, outcome: bool) -> FollowUp:
    """A set has no baseline to predict from, so any new one will do."""
    kinds = schema.strata
    code = _strata(
        schema, table, lambda found, j: matched(found, kinds[j].levels, kinds[j].ordered)
    )
    stratum, size = np.unique(code, return_inverse=True)[1], len(table)
    return family.placed(FollowUp(stratum, constant(1, size), row=np.arange(size)))


@read_follow_up.register
def _times(family: Cox, schema: Schema, table: Table, outcome: bool) -> FollowUp:
    formula, kind, reading = schema.formula, schema.time, (schema.columns, schema.calls)
    stratum = _strata(
        schema, table, lambda found, j: with_levels(found, schema.strata[j], formula.strata[j].name)
    )
    if not outcome or kind is None:
        return FollowUp(stratum, table.y)
    times = [
        as_numbers(compute(item.expression, table.columns, *reading), item.name)
        for item in formula.times
    ]
    for item, values in zip(formula.times, times, strict=True):
        rule = "A time cannot be negative: correct these, or measure from an earlier origin."
        check_values(f"The time {item.name}", values, (values < 0) & (kind.kind != "date"), rule)
    if len(times) == 2 and (backwards := times[1] < times[0]).any():
        (start, stop), names = (shown(item[backwards], kind)[0] for item in times), formula.times
        raise SSANOVAError(
            f"{names[1].name} is before {names[0].name} in {backwards.sum():,} rows, for example "
            f"{stop} and {start}. Correct these, and write Surv(start, stop, event)."
        )
    rows = FollowUp(stratum, *reversed(times))
    if isinstance(family, FineGray):
        ended = (schema.with_event(cause).outcome(table.columns)[0] for cause in schema.competing)
        rows = replace(rows, competes=sum(ended, 0 * table.y) > 0)
    return family.placed(rows)


def _events(table: Table, schema: Schema, also: Any = False) -> list[tuple[Array, ...]]:
    rows, ended = table.follow_up, (table.y > 0) | also
    columns = (rows.stratum, rows.stop, schema.repeats(table), table.freq * table.weight)
    return [tuple(column[ended] for column in columns)]


def _with_censoring(family: FineGray, source: Source) -> FineGray:
    schema, table = source.schema, source.in_memory("family='fine_gray'").overview
    assert schema.time is not None
    if not schema.causes:
        raise SSANOVAError(
            f"family='fine_gray' needs a competing event, and {schema.outcome_name} has none. Give "
            "Surv() the status with all its causes, and name one as event=; or use family='cox'."
        )
    (columns,) = _events(table, schema, table.follow_up.competes)
    family = replace(family, ends=Timeline.of(*columns))
    rows = family.placed(table.follow_up)
    family = family.with_censoring(rows, table.y, table.freq * table.weight)
    censoring, ends = family.censoring, family.ends
    competed = cumulative(
        np.bincount(rows.among.exit[rows.competes], None, len(ends)), ends.stratum
    )
    if (
        broken := censoring.emptied & (competed > 0) & (censoring.after < len(censoring.own))
    ).any():
        raise SSANOVAError(
            f"Everybody at risk had an event at {schema.formula.times[-1].name} = "
            f"{shown(ends.time[broken], schema.time)[-1]}, before others entered, so Fine and "
            "Gray's weights are not defined. Start follow-up after that, or use family='cox'."
        )
    return family


def learn_risk_sets(family: Partial, source: Source) -> None:
    """Give a source's likelihood its event times, and place the rows among them."""
    schema, totals, table = source.schema, source.info.totals, source.overview
    if not totals.outcome:
        raise no_events(schema.outcome_name, (schema.labels or [0])[0])
    events = zip(*source.sum(partial(_events, schema=schema), 16 * BLOCK_ROWS), strict=True)
    family = family.on_events(*map(np.concatenate, events))
    family = replace(family, shift=totals.offset / totals.weight)
    if isinstance(family, FineGray):
        family = _with_censoring(family, source)
    source.schema = replace(schema, family=family)
    source.overview = replace(table, follow_up=family.placed(table.follow_up))


@check_outcome.register
def _check_risk_sets(family: Cox, source: Source) -> None:
    learn_risk_sets(family, source)
    member, count = family_of(source).sets(source.overview.follow_up)
    if len(member) == source.info.totals.rows and (member < count).sum() <= count:
        raise SSANOVAError(
            f"No event in {source.schema.outcome_name} has another row at risk beside it, so "
            "there is nothing to compare. Check the times, or use fewer strata."
        )
    if empty := source.info.missing.get(EMPTY):
        warn(
            f"{empty:,} rows stop as they start, so they have no follow-up and are left out, with "
            "any events. To keep them, add a little to their stop times."
        )


def family_of(source: Source) -> Partial:
    """Return the likelihood that has a source's own risk sets."""
    assert isinstance(source.schema.family, Partial)
    return source.schema.family
