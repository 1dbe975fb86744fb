"""Comparing fits: their rows, their size, and the terms that one adds to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ssanova.data.source import MemorySource
from ssanova.data.titles import as_written
from ssanova.errors import warn
from ssanova.formula.formula import Term, term_name
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.core.rubin import combine_tests
from ssanova.inference.fits.fitted import Fitted
from ssanova.inference.fits.tables import information_criteria
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.nesting import added_parameters, restricted_ratio
from ssanova.parallel import one_blas_thread

Row = dict[str, Any]
_ROUNDING = 1e-9  # the relative error of a total over rows
_SAVED = "this test needs the rows, so fit the saved model again"


def _same_index(one: Fitted, other: Fitted) -> bool:
    wholes = [item.source and item.source.whole for item in (one, other)]
    indexes = [whole.index for whole in wholes if isinstance(whole, MemorySource)]
    if (
        len(indexes) == 2
        and not indexes[0].equals(indexes[1])
        and set(indexes[0]) != set(indexes[1])
    ):
        return False
    return one.record.info.totals.rows == other.record.info.totals.rows


def same_rows(one: Fitted, other: Fitted) -> bool:
    first, second = (item.record.info.totals for item in (one, other))
    same_outcome = one.schema.formula.outcome != other.schema.formula.outcome or np.isclose(
        first.outcome, second.outcome
    )
    return _same_index(one, other) and first.nobs == second.nobs and bool(same_outcome)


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


def _difference(one: Fitted, other: Fitted) -> str | None:
    """Name what makes the likelihoods of two fits to the same rows those of different data."""

    def described(fitted: Fitted) -> dict[str, Any]:
        formula, family = fitted.schema.formula, fitted.schema.family
        return {
            "outcomes": fitted.schema.outcome_name,
            "kinds of likelihood": (family.discrete, family.partial, family.matched),
            "entry or exit times": [item.name for item in formula.times],
            "strata": {item.expression for item in formula.strata},
            "rules for ties": family.shape if formula.times else None,
        }

    def measured(fitted: Fitted) -> dict[str, list[float]]:
        """Totals, which show a change of values under the same names."""
        totals = fitted.record.info.totals
        largest = (totals.weight * totals.squares) ** 0.5  # a centred outcome's total is all error
        found = {
            "weights": [totals.nobs, totals.weight],
            "outcomes or weights": [totals.squares, totals.outcome + 2 * largest],
        }
        if fitted.schema.family.partial:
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


def _unlike(one: Fitted, other: Fitted) -> str | None:
    return _difference(one, other) if _same_index(one, other) else "rows"


def _added(small: Fitted, large: Fitted) -> tuple[list[str], list[str]] | None:
    """Return the terms that a model adds, and those of them that were lines; None if not nested."""
    before, after = _terms(small), _terms(large)
    added = [term for term in large.schema.formula.terms if frozenset(term) not in before]
    lines = [term for term in added if _straightened(term) in before - after]
    if before - after - set(map(_straightened, lines)):
        return None
    fitted = {term.name for term in large.terms}
    return [name for name in map(term_name, added) if name in fitted], list(map(term_name, lines))


def _terms(fitted: Fitted) -> set[frozenset[Variable | Smooth]]:
    return set(map(frozenset, fitted.schema.formula.terms))


def _untested(reason: str) -> Row:
    return {"test": f"none: {reason}"}


def _test_terms(one: Fitted, other: Fitted) -> Row:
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
        if len(names) > 1 and curved and not large.has_rows:
            return _untested(_SAVED)
        text = " + ".join(
            "curvature of " * (name in lines) + as_written(name, large.schema.formula)
            for name in names
        )
        kind = "likelihood ratio" if random else "score" if curved else "Wald"
        if np.isnan(p := large.added_test(names, lines)[1]):
            return {"tested": text} | _untested("the data have too little information on it")
        return {"tested": text, "test": kind, "p": p}
    return _untested("neither model is nested in the other")


def _variances_p(small: Fitted, large: Fitted, df: int) -> float:
    """Refer the restricted likelihood ratio to chi-square, as lme4 does, which is conservative."""
    if large.members:
        pairs = zip(cycle(small.members or [small]), large.members)
        return combine_tests(np.array([_variances_p(*pair, df) for pair in pairs]), df)[1]
    working, effects, null = large.working, large.posterior.random, small.posterior
    assert working is not None and effects is not None
    with one_blas_thread(), np.errstate(all="ignore"), suppress(BreakdownError):
        return float(chdtrc(df, restricted_ratio(working, effects, null.random, null.family)))
    return np.nan


def _test_random(one: Fitted, other: Fitted) -> Row:
    if _terms(one) != _terms(other):
        return _untested("both fixed and random terms differ; change one kind at a time")
    for small, large in ((one, other), (other, one)):
        if not (df := added_parameters(small.posterior.random, large.posterior.random)):
            continue
        if any(item.working is None for item in large.members or [large]):
            return _untested(_SAVED)
        before, after = small.schema.formula.random, large.schema.formula.random
        text = " + ".join(term.name for term in after if term not in before)
        if replaced := [term.name for term in before if term not in after]:
            text += f" against {' + '.join(replaced)}"
        if np.isnan(p := _variances_p(small, large, df)):
            return {"tested": text} | _untested("the restricted likelihood is not finite")
        return {"tested": text, "test": "restricted likelihood ratio", "p": p}
    return _untested("neither model's random effects extend the other's")


def _test(one: Fitted, other: Fitted) -> Row:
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
    is_same = set(first.formula.random) == set(second.formula.random)
    return _test_terms(one, other) if is_same else _test_random(one, other)


def compare(fits: Sequence[Fitted]) -> pd.DataFrame:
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
