"""Noticing rows and weights that do not stand for what a fit takes them for."""

from collections.abc import Collection, Iterator

import pandas as pd

from ssanova.data.frames import column_names, get_column
from ssanova.data.outcome import eventfulness, folded
from ssanova.data.schema import Schema
from ssanova.data.source import Totals
from ssanova.errors import SSANOVAError, warn

SAMPLING_WEIGHTS = (
    "For sampling weights, or inverse-probability weights, pass survey=Survey(weights)."
)
_LARGE_WEIGHT = 3  # above the 2 that inverse-probability weights average for two arms
# What mice, Stata, SAS and SPSS call the column that numbers the copies in a long frame.
_IMPUTATION_NUMBERS = (".imp", "_mi_m", "_mj", "_imputation_", "imputation_")


def pooling_recipe(column: str) -> str:
    return (
        "Leave out any copy that holds the original data, and write ssanova.pool([SSANOVA(formula, "
        f"part.reset_index(drop=True)).fit() for _, part in data.groupby({column!r})])."
    )


def imputation_columns(names: Collection[str]) -> list[str]:
    return [name for name in names if name.casefold() in _IMPUTATION_NUMBERS]


def stacked_imputations(frame: pd.DataFrame, used: Collection[str]) -> Iterator[str]:
    """Say so if rows come from several imputations, by a column that the model has not `used`."""
    for name in imputation_columns(column_names(frame)):
        count = get_column(frame, name).nunique() if name not in used else 1
        if (count := count.compute() if hasattr(count, "compute") else count) > 1:
            yield (
                f"{name} has {count} values, so the data look like imputations one below another. "
                "Fitted together they count each person that many times, and the standard errors "
                f"are far too small. {pooling_recipe(name)}"
            )


def check_no_third_status(schema: Schema, frame: pd.DataFrame, event: object) -> None:
    """Doubt a subset's two values of a status, if the whole frame shows that both may be causes."""
    status, labels = schema.formula.outcome[0], schema.labels
    if len(labels) != 2 or not status.expression.is_column:
        return
    column = get_column(frame, status.expression.columns[0])
    if event is None and labels == (1, 2) and (column == 0).any():
        raise SSANOVAError(
            f"{status.name} is 1 or 2 in the subset, but 0 in other rows, so 1 and 2 may be two "
            "causes. Say which is the event, as in event=1, censored=0."
        )
    if column.nunique() > 2 and labels[0] and eventfulness(folded(labels[0])) >= 0:
        warn(
            f"{status.name} = {labels[0]!r} is taken as censoring, but other rows have a third "
            "value. Name the censoring as censored=, and any other value then competes."
        )


def doubtful_counts(schema: Schema, totals: Totals) -> Iterator[str]:
    """Say where an outcome or a weight is taken for a count, and does not look like one."""
    family, weighted = schema.family, "var_weights" in schema.arguments
    if schema.sampling_weights:
        return
    if totals.not_whole_freq:
        yield (
            f"freq_weights are not whole in {totals.not_whole_freq:,} rows, but every standard "
            f"error takes them for numbers of people. {SAMPLING_WEIGHTS}"
        )
    if family.has_scale or not (family.discrete and family.by_row):
        return
    if totals.not_whole and not weighted:
        yield (
            f"The outcome {schema.outcome_name} is not a whole number in {totals.not_whole:,} "
            f"rows, but the {family.name} standard errors assume counts. Give the denominators, "
            f"or use family={'quasibinomial' if family.proportions else 'quasipoisson'!r}."
        )
    elif weighted and (doubt := large_weights(schema, totals)):
        yield f"{doubt} {SAMPLING_WEIGHTS}"


def large_weights(schema: Schema, totals: Totals) -> str | None:
    if (totals.not_binary and not schema.labels) or totals.weight <= _LARGE_WEIGHT * totals.nobs:
        return None
    outcome = "one level a row" if totals.not_binary else "0 and 1"
    return (
        f"var_weights average {totals.weight / totals.nobs:,.4g} on an outcome of {outcome}, and "
        "by default the standard errors and the smoothing take the weights for numbers of people. "
        "If they are, use freq_weights."
    )
