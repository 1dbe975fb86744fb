"""Comparing fits: their rows, their size, and the terms that one adds to another."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.data.titles import as_written
from ssanova.errors import warn
from ssanova.formula.formula import Term, term_name
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.core.interface import Inference
from ssanova.inference.groups.tests import NEEDS_ROWS, test_random_terms
from ssanova.inference.hypotheses.choice import added_test

Row = dict[str, Any]
_ROUNDING = 1e-9  # the most by which rounding moves a total over rows, relative to its size


def _row_index(fitted: Inference) -> pd.Index | None:
    """Return the labels of the rows that were used, if they are known and are one set."""
    indexes = [rows.index for rows in fitted.in_memory]
    return indexes[0] if indexes and all(indexes[0].equals(item) for item in indexes) else None


def _same_index(one: Inference, other: Inference) -> bool:
    first, second = _row_index(one), _row_index(other)
    if first is not None and second is not None and len(first.symmetric_difference(second)):
        return False
    return one.record.info.totals.rows == other.record.info.totals.rows


def same_rows(one: Inference, other: Inference) -> bool:
    first, second = (item.record.info.totals for item in (one, other))
    same_outcome = one.schema.formula.outcome != other.schema.formula.outcome or np.isclose(
        first.outcome, second.outcome
    )
    return _same_index(one, other) and first.nobs == second.nobs and bool(same_outcome)


def warn_of_different_rows(fits: Mapping[str, Inference]) -> bool:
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


def _difference(one: Inference, other: Inference) -> str | None:
    """Name what makes the likelihoods of two fits to the same rows those of different data."""

    def described(fitted: Inference) -> dict[str, Any]:
        formula, family = fitted.schema.formula, fitted.schema.family
        return {
            "outcomes": fitted.schema.outcome_name,
            "kinds of likelihood": (family.discrete, family.by_row, family.set_name),
            "entry or exit times": [item.name for item in formula.times],
            "strata": {item.expression for item in formula.strata},
            "rules for ties": family.shape if formula.times else None,
        }

    def measured(fitted: Inference) -> dict[str, list[float]]:
        """Totals, which show a change of values under the same names."""
        totals = fitted.record.info.totals
        largest = (totals.weight * totals.squares) ** 0.5  # a centred outcome's total is all error
        found = {
            "weights": [totals.nobs, totals.weight],
            "outcomes or weights": [totals.squares, totals.outcome + 2 * largest],
        }
        if not (fitted.family.by_row or fitted.family.predicts_by_stratum):
            found["entry or exit times"] = [fitted.goodness.person_time]
            if not (one.schema.has_offsets or other.schema.has_offsets):
                found["risk sets"] = [fitted.goodness.null_deviance]
        return found

    first, second = described(one), described(other)
    if differing := [name for name in first if first[name] != second[name]]:
        return differing[0]
    first, second = measured(one), measured(other)
    close = partial(np.allclose, rtol=_ROUNDING, atol=0, equal_nan=True)
    return next((name for name in first if not close(first[name], second[name])), None)


def _unlike(one: Inference, other: Inference) -> str | None:
    return _difference(one, other) if _same_index(one, other) else "rows"


def _added(small: Inference, large: Inference) -> tuple[list[str], list[str]] | None:
    """Return the terms that a model adds, and those of them that were lines; None if not nested."""
    formulas = {part.predictor: part for part in large.schema.formula.parts}
    earlier = {part.predictor: part.terms for part in small.schema.formula.parts}
    if any(earlier[name] != ((),) for name in earlier.keys() - formulas.keys()):
        return None
    fitted, names, straight = {term.name for term in large.terms}, [], []
    for predictor, part in formulas.items():
        before, after = (
            set(map(frozenset, it)) for it in (earlier.get(predictor, [()]), part.terms)
        )
        added = [term for term in part.terms if frozenset(term) not in before]
        lines = [term for term in added if _straightened(term) in before - after]
        if before - after - set(map(_straightened, lines)):
            return None
        names += [name for term in added if (name := part.named(term_name(term))) in fitted]
        straight += [part.named(term_name(term)) for term in lines]
    return names, straight


def _untested(reason: str) -> Row:
    return {"test": f"none: {reason}"}


def _test_terms(one: Inference, other: Inference) -> Row:
    for small, large in ((one, other), (other, one)):
        if (found := _added(small, large)) is None:
            continue
        names, lines = found
        if not names:
            return _untested("no term is added")
        curved = any(large.term(name).smooths for name in names)
        random = set(names) - set(large.design.term_named)
        if len(names) > 1 and (random or not all(large.term(name).smooths for name in lines)):
            return _untested("these terms must be added one at a time")
        if len(names) > 1 and curved and not all(item.source for item in large.fits):
            return _untested(NEEDS_ROWS)
        text = " + ".join(
            "curvature of " * (name in lines) + as_written(name, large.schema.formula)
            for name in names
        )
        kind = "likelihood ratio" if random else "score" if curved else "Wald"
        if np.isnan(p := added_test(large, names, lines)):
            return {"tested": text} | _untested("the data have too little information on it")
        return {"tested": text, "test": kind, "p": p}
    return _untested("neither model is nested in the other")


def _test(one: Inference, other: Inference) -> Row:
    if unlike := _unlike(one, other):
        return _untested(f"different {unlike}")
    first, second = one.schema, other.schema
    if (first.family.name, first.family.link) != (second.family.name, second.family.link):
        return _untested("different families or links")
    offsets = [item.record.info.totals.offset for item in (one, other)]
    if set(first.formula.offsets) != set(second.formula.offsets) or not np.isclose(
        offsets[0], offsets[1]
    ):
        return _untested("different offsets")
    if (found := test_random_terms(one, other)) is None:
        return _test_terms(one, other)
    text, p, reason = found
    tested = {"test": "restricted likelihood ratio", "p": p}
    return {"tested": text} | (_untested(reason) if np.isnan(p) else tested)


def compare(fits: Sequence[Inference]) -> pd.DataFrame:
    found = [_unlike(fits[0], item) for item in fits[1:]]
    if "rows" in found:
        warn_of_different_rows({f"model {number}": item for number, item in enumerate(fits, 1)})
    if unlike := dict.fromkeys(name for name in found if name and name != "rows"):
        warn(
            f"The models have different {' and '.join(unlike)}, so their likelihoods are of "
            "different data and their AICs do not compare. Refit them alike in all but their terms."
        )
    rows = [
        {
            "formula": "; ".join(part.named(part.text) for part in item.schema.formula.parts),
            "nobs": item.record.info.totals.nobs,
            "edf": sum(item.record.edf.values()),
            "aic": item.information_criteria[0],
            "tested": "",
            "test": "",
            "p": np.nan,
        }
        | (_test(before, item) if before else {})
        for before, item in zip((None, *fits), fits, strict=False)
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="model"))
