"""What the values of a status mean: censoring, the event, or a cause that competes with it."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova.data.columns import Column
from ssanova.data.outcome import (
    AFFIRMATIVE,
    Outcome,
    Status,
    binary_labels,
    distinct_values,
    folded,
    read_status,
    whole_number,
)
from ssanova.data.schema import Schema
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.outcomes.survival.cox import Cox, Partial

_MOST_CODES = 12  # a column with more values than this is a measurement, and not a status


def no_events(name: str, value: object) -> SSANOVAError:
    return SSANOVAError(
        f"There are no events: {name} is {quoted([value])} in every row used. Check the column, "
        "event=, and the rows dropped for missing values."
    )


def _values(column: Column) -> tuple[list[Any], bool]:
    """Return the distinct values that are not missing, and whether they are all numbers."""
    levels, numeric = distinct_values(column[~pd.isna(column)])
    return list({folded(level): whole_number(level) for level in levels}.values()), numeric


@read_status.register
def _two_values(family: Partial, outcome: Outcome) -> Status:
    outcome.check_not_censored(family)
    return Status(_labels(family, outcome))


def _labels(family: Partial, outcome: Outcome) -> tuple[Any, ...]:
    (levels, numeric), name, event = _values(outcome.column), outcome.name, outcome.event
    if numeric and event is None:
        return ()
    if len(levels) > 2:
        raise SSANOVAError(
            f"The outcome {name} has the values {quoted(levels)}. {family.refusal(np.zeros(0))[1]}"
        )
    if len(levels) == 2:
        return binary_labels(family, outcome)
    # Every row may end in an event.
    if folded(levels[0]) not in (AFFIRMATIVE if event is None else {folded(event)}):
        raise no_events(name, levels[0])
    return (False if isinstance(levels[0], bool) else "censored"), levels[0]


def _censoring(outcome: Outcome, known: list[Any], numeric: bool) -> list[Any]:
    """Return the values that mark censoring. There may be no row with a 0."""
    name, given = outcome.name, outcome.censored
    if given is None and not numeric:
        raise SSANOVAError(
            f"The outcome {name} has the values {quoted(known)}. Say which is censoring with "
            "censored=, and which is the event with event=. Every other value then competes."
        )
    if given is None and 0 not in known:
        warn(
            f"{name} is never 0, so no row is taken as censored, and {quoted(known)} are all "
            "causes. Name any code for censoring as censored=, or pass censored=0."
        )
    values = list(given) if pd.api.types.is_list_like(given) else [0 if given is None else given]
    spelt = {"0": 0} | {folded(level): level for level in known}
    if unknown := [value for value in values if folded(value) not in spelt]:
        raise SSANOVAError(
            f"censored={unknown[0]!r} is not a value of {name}. Choose from {quoted(known)}, or "
            "pass censored=[] if no row is censored."
        )
    return [spelt[folded(value)] for value in values]


def _with_causes(outcome: Outcome, levels: list[Any], known: list[Any], numeric: bool) -> Status:
    name, event = outcome.name, outcome.event
    if event is None and outcome.censored is None:
        raise SSANOVAError(
            f"The outcome {name} has the values {quoted(known)}. With several causes, name the one "
            f"of interest, as in event={known[-1]!r}, and with censored= any censoring but 0."
        )
    censored = _censoring(outcome, known, numeric)
    causes = [level for level in levels if level not in censored]
    if not causes:
        raise no_events(name, levels[0])
    if event is None and causes[1:]:
        raise SSANOVAError(
            f"The outcome {name} has several causes, {quoted(causes)}. Name the one of interest, "
            f"as in event={causes[0]!r}."
        )
    chosen = [level for level in causes if event is None or folded(level) == folded(event)]
    if not chosen:
        raise SSANOVAError(
            f"There are no events: event={event!r} is not a cause in {name}, in any row used. "
            f"Choose from {quoted(causes)}, and check the rows dropped for missing values."
        )
    first, *others = censored or ["censored"]
    labels = (first, chosen[0], *others, *(level for level in causes if level != chosen[0]))
    return Status(labels, tuple(causes) if causes[1:] else ())


def _passed_over(outcome: Outcome) -> tuple[Any, ...]:
    """Return the values that an expression such as ``status == 1`` takes for censoring."""
    if outcome.source is None or len(_values(outcome.source)[0]) > _MOST_CODES:
        return ()
    is_event = pd.Series(outcome.column).map(lambda value: folded(value) in AFFIRMATIVE)
    levels = _values(outcome.source[~is_event.to_numpy(bool)])[0]
    return tuple(levels) if levels[1:] else ()


@read_status.register
def _status(family: Cox, outcome: Outcome) -> Status:
    (levels, numeric), known = _values(outcome.column), _values(outcome.whole)[0]
    is_coded = len(known) <= _MOST_CODES or outcome.event is not None
    # As in R, a 0 in a row that was dropped shows that 1 and 2 are two causes.
    is_hidden = numeric and 0 in known and 0 not in levels and len(levels) == 2
    if outcome.censored is not None or (is_coded and (len(levels) > 2 or is_hidden)):
        return _with_causes(outcome, levels, known, numeric)
    is_as_in_r = outcome.event is None and set(known) == {1, 2} == set(levels)
    labels = (1, 2) if is_as_in_r and numeric else _labels(family, outcome)
    return Status(labels, (), _passed_over(outcome))


def event_name(schema: Schema) -> str:
    return schema.outcome_name + f" = {schema.labels[1]}" if schema.causes else schema.outcome_name


def risk_notes(schema: Schema) -> tuple[str, ...]:
    """Say so if risks may ignore a competing event."""
    if not schema.passed_over:
        return ()
    column = schema.formula.outcome[0].expression.columns[0]
    return (
        f"{column} = {quoted(schema.passed_over)} are all taken as censoring. If any is a "
        f"competing event, risks are overstated: fit Surv(..., {column}) with event= and "
        "censored=.",
    )
