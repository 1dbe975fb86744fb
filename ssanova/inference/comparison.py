"""Comparing fits: their rows, their size, and the terms that one adds to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ssanova.data.source import MemorySource
from ssanova.errors import warn
from ssanova.formula.formula import Term, term_name
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.fitted import Fitted
from ssanova.inference.tables import information_criteria


def same_rows(one: Fitted, other: Fitted) -> bool:
    wholes = [item.source and item.source.whole for item in (one, other)]
    indexes = [whole.index for whole in wholes if isinstance(whole, MemorySource)]
    if (
        len(indexes) == 2
        and not indexes[0].equals(indexes[1])
        and set(indexes[0]) != set(indexes[1])
    ):
        return False
    first, second = (item.record.info.totals for item in (one, other))
    same_outcome = one.schema.formula.outcome != other.schema.formula.outcome or np.isclose(
        first.outcome, second.outcome
    )
    return (first.rows, first.nobs) == (second.rows, second.nobs) and bool(same_outcome)


def warn_of_different_rows(fits: Mapping[str, Fitted]) -> bool:
    first, *others = fits.values()
    if all(same_rows(first, item) for item in others):
        return False
    sizes = ", ".join(f"{name}: {item.record.info.totals.rows:,}" for name, item in fits.items())
    warn(
        f"The models used different rows ({sizes}), so they differ by more than their terms. Fit "
        "each to the rows that are complete for all, or impute."
    )
    return True


def _straightened(term: Term) -> frozenset[Variable | Smooth]:
    """Return a term with each fixed basis or spline of one variable as that variable."""
    if len(term) > 1:
        return frozenset(term)
    inner = (
        item.variables[0] if isinstance(item, Smooth) and len(item.variables) == 1 else item
        for item in term
    )
    return frozenset(
        Variable(item.expression.name, item.expression)
        if isinstance(item, Variable) and item.basis
        else item
        for item in inner
    )


def _added(small: Fitted, large: Fitted) -> tuple[list[str], list[str]] | None:
    """Return the terms that a model adds, and those of them that were lines; None if not nested."""
    (one, other), schemas = (
        (item.schema.formula for item in (small, large)),
        (small.schema, large.schema),
    )
    shared = [
        (
            s.family.name,
            s.family.link,
            s.arguments,
            s.formula.outcome,
            s.formula.times,
            s.formula.strata,
            s.formula.offsets,
            s.formula.random,
        )
        for s in schemas
    ]
    before, after = ({frozenset(term) for term in formula.terms} for formula in (one, other))
    added = [term for term in other.terms if frozenset(term) not in before]
    lines = [term for term in added if _straightened(term) in before - after]
    if shared[0] != shared[1] or before - after - set(map(_straightened, lines)):
        return None
    fitted = {term.name for term in large.terms}
    names = [name for name in map(term_name, added) if name in fitted]
    return (names, list(map(term_name, lines))) if names else None


def _test(one: Fitted, other: Fitted) -> dict[str, str | float]:
    for small, large in ((one, other), (other, one)):
        if (found := _added(small, large)) and same_rows(small, large):
            names, lines = found
            curved = any(large.term(name).smooths for name in names)
            random = set(names) - set(large.design.term_named)
            if len(names) > 1 and (random or not all(large.term(name).smooths for name in lines)):
                break
            text = " + ".join(f"curvature of {name}" if name in lines else name for name in names)
            kind = "likelihood ratio" if random else "score" if curved else "Wald"
            return {"tested": text, "test": kind, "p": large.added_test(names, lines)[1]}
    return {}


def compare(fits: Sequence[Fitted]) -> pd.DataFrame:
    warn_of_different_rows({f"model {number}": item for number, item in enumerate(fits, 1)})
    if (
        len(
            {
                (
                    item.schema.outcome_name,
                    item.schema.family.discrete,
                    item.schema.family.partial,
                    item.schema.formula.strata,
                )
                for item in fits
            }
        )
        > 1
    ):
        warn(
            "The models have different outcomes or kinds of likelihood, so their AICs do not "
            "compare."
        )
    rows = [
        {
            "formula": item.schema.formula.text,
            "nobs": item.record.info.totals.nobs,
            "edf": sum(item.record.edf.values()),
            "aic": information_criteria(item)[0],
            "tested": "",
            "test": "",
            "p": np.nan,
        }
        | (_test(before, item) if before else {})
        for before, item in zip((None, *fits), fits, strict=False)
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="model"))
