"""The outcome: which level is the event, and which values a family allows."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import Column, check_values
from ssanova.data.levels import levels_present
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.values import real
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam

MOST_GRADES = 50  # levels of an outcome: a round limit, since a pass costs their square
_PAIRS = (("no", "yes"), ("false", "true"), ("0", "1"), ("0.0", "1.0"), ("n", "y"))


AFFIRMATIVE = {yes for _, yes in _PAIRS}
_EVENTS = """case cases dead death deceased died yes true positive pos present ill sick disease
diseased event malignant abnormal affected infected relapse relapsed recurrence"""
_NONEVENTS = """control controls ctrl referent no non not none never without free false negative neg
absent alive living survived survivor survivors healthy well normal benign censored noncase
noncases nonevent unaffected uninfected"""


_CENSORING = re.compile(r"cnsr|cens(or(ed|ing)?)?(fl|flag|ind)?")
_NEGATIONS = {"no", "non", "not", "un"}


def censoring_doubt(name: str, labels: tuple[Any, ...]) -> str | None:
    """Ask about a Cox model's event column whose name says that it marks the censored rows."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if _NEGATIONS & set(words) or not any(map(_CENSORING.fullmatch, words)):
        return None
    other, event = labels[:2] or (0, 1)
    if folded(event) not in {"2", *AFFIRMATIVE}:  # its labels say what they mean
        return None
    return (
        f"{name} = {event!r} is taken as the event, but the name suggests that it may mark the "
        f"censored rows. Check which: in Surv() write {name} == {other!r} if it does, as CDISC's "
        f"CNSR does, or {name} == {event!r} if it marks the events, as R's cens often does."
    )


def eventfulness(label: str) -> int:
    """Return 1 for a label that reads as an event, -1 as its absence, and otherwise 0."""
    words = set(re.findall(r"[^\W\d_]+", label))
    return -1 if words & set(_NONEVENTS.split()) else int(bool(words & set(_EVENTS.split())))


def folded(label: object) -> str:
    if isinstance(label, int | float | np.number) and not isinstance(label, bool):
        return f"{float(label) + 0.0:.15g}"  # which has no minus zero
    return str(label).strip().casefold()


def whole_number(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def distinct_values(column: Column) -> tuple[list[Any], bool]:
    """Return an outcome's values, and whether they are all numbers."""
    if not isinstance(column, pd.Categorical):
        return np.unique(column).tolist(), True
    levels = levels_present(column)
    return levels, all(isinstance(v, int | float) and not isinstance(v, bool) for v in levels)


class Outcome(NamedTuple):
    """An outcome's `column`, with the arguments that say how to read it.

    `whole` has the rows that were dropped too. An expression of one column has that `source`.
    `declared` says that the user made the column categorical, and so chose its order.
    """

    name: str
    column: Column
    whole: Column
    source: Column | None
    event: Any
    censored: Any
    declared: bool

    def check_not_censored(self, family: Likelihood) -> None:
        if self.censored is not None:
            raise SSANOVAError(
                f"censored= is for Surv(time, status), and this model is {family.name}. Leave it "
                "out."
            )


class Status(NamedTuple):
    """What was learnt of an outcome's values; see `Schema`."""

    labels: tuple[Any, ...] = ()
    causes: tuple[Any, ...] = ()
    passed_over: tuple[Any, ...] = ()


@seam
def read_status(family: Likelihood, outcome: Outcome) -> Status:
    outcome.check_not_censored(family)
    return Status(binary_labels(family, outcome))


def binary_labels(family: Likelihood, outcome: Outcome) -> tuple[Any, ...]:
    """Return the nonevent and the event of a binary outcome, or nothing if it is numeric."""
    column, name, event, declared = outcome.column, outcome.name, outcome.event, outcome.declared
    if not isinstance(column, pd.Categorical) and event is None:
        return ()
    levels, numeric = distinct_values(column)
    if numeric and event is None and not family.events:
        return ()
    labels = {folded(level): level for level in reversed(levels)}
    if len(labels) == 1:
        raise constant_outcome(name, levels[0])
    if len(labels) > 2:
        raise SSANOVAError(
            f"The outcome {name} has {len(labels)} values: {quoted(levels)}. A binary outcome "
            "needs two: merge the others, or make them missing."
        )
    second, first = labels
    if event is not None:
        wanted = folded(event)
        if wanted not in labels:
            wanted = next((key for key in labels if labels[key] == event), wanted)
        if wanted not in labels:
            raise SSANOVAError(
                f"event={event!r} is not a value of {name}. Choose from {quoted(levels)}."
            )
        order = (first, second) if wanted == second else (second, first)
    else:
        known = [pair for pair in _PAIRS if set(pair) == set(labels)]
        if not known and not declared:
            raise SSANOVAError(
                f"The outcome {name} has the values {quoted(levels)}. Say which is the event, "
                f"with event={levels[-1]!r} for example."
            )
        order = known[0] if known else (first, second)
        if not known and eventfulness(second) < eventfulness(first):
            warn(
                f"The event is {name} = {labels[second]!r}, the second level of the categorical, "
                f"but that looks like the nonevent. Pass event={labels[first]!r}, or "
                f"event={labels[second]!r} to keep it."
            )
    return tuple(whole_number(labels[key]) for key in order)


def constant_outcome(name: str, value: object) -> SSANOVAError:
    return SSANOVAError(
        f"The outcome {name} is {quoted([value])} in every row used, so there is nothing to fit. "
        "Check the column, and the rows dropped for missing values."
    )


def encode_outcome(
    parts: list[Column], name: str, labels: tuple[Any, ...], family: Likelihood
) -> tuple[Array, Array | None]:
    """Return the outcome as numbers, and the numbers of trials if it came from cbind."""
    if labels:
        column = pd.Categorical(parts[0])
        codes = {folded(label): family.code_of(code) for code, label in enumerate(labels)}
        if unseen := [level for level in levels_present(column) if folded(level) not in codes]:
            raise SSANOVAError(
                f"The outcome {name} has the value {quoted(unseen)}. Use {quoted(labels)}."
            )
        by_level = np.array([codes.get(folded(level), np.nan) for level in column.categories])
        return by_level[column.codes], None
    try:
        numbers = [real(part) for part in parts]
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"The outcome {name} must be numbers ({error}). Convert it.") from error
    y, subject = numbers[0], f"The outcome {name}"
    if len(numbers) == 2:
        for counts in numbers:
            check_values(
                f"A count in {name}", counts, counts < 0, "Write cbind(events, nonevents)."
            )
        trials = y + numbers[1]
        return y / np.where(trials > 0, trials, 1), trials
    check_values(subject, y, *family.refusal(y))
    return y, None
