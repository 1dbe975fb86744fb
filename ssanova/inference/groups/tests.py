"""Tests in a model with random effects: of its smooths, and of the effects themselves."""

from contextlib import suppress
from itertools import cycle

import numpy as np
from scipy.special import chdtrc

from ssanova.design.design import Centres
from ssanova.discrete.bins import Bins
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.working_sums import WorkingSums, centred_sums
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.effects import Working
from ssanova.mixed.likelihood import Mixed
from ssanova.mixed.nesting import added_parameters, restricted_ratio
from ssanova.mixed.rows import GroupedRows, unfolded, whole
from ssanova.parallel import one_blas_thread

NEEDS_ROWS = "this test needs the rows, so fit the saved model again"


@centred_sums.register
def _sums(family: Mixed, fitted: OneFit, centres: Centres, bins: Bins | None) -> WorkingSums:
    assert fitted.working is not None
    table, z = unfolded(family.base, fitted.pieces("a test").overview), fitted.working.mode.z
    return eliminated_sums(fitted.working, GroupedRows.of(table, fitted.design, z, centres))


def eliminated_sums(working: Working, rows: GroupedRows) -> WorkingSums:
    """Return the sums of the working model with its random effects integrated out."""
    mode, fit = working.mode, working.fit
    eta = whole(fit.problem.rows).x.predict(fit.beta)
    gram = rows.crossproducts(mode.information).eliminated(mode.roots, gain=False)[2]
    weighted, precision = mode.information * eta, mode.expected
    effects = precision.scaled(
        precision.factor.solve(precision.scaled(mode.z.transposed @ weighted, transposed=True))
    )
    weighted -= mode.information * (mode.z.sparse @ effects)  # what the groups leave of eta
    squares = eta @ (weighted + 2 * mode.residual) + fit.sums.pearson
    return WorkingSums(gram, rows.x.project(weighted + mode.residual), float(squares))


def test_eliminated(fit: OneFit, name: str) -> tuple[float, float] | None:
    """Test a smooth of groups that was fitted as random effects are; None for any other term."""
    return fit.working.test(name) if fit.working and name not in fit.design.term_named else None


def _ratio_test(small: OneFit, large: OneFit, df: int) -> tuple[float, float]:
    """Refer the restricted likelihood ratio to chi-square, as lme4 does, which is conservative."""
    working, effects = large.working, large.posterior.random
    assert working is not None and effects is not None
    with one_blas_thread(), np.errstate(all="ignore"), suppress(BreakdownError):
        ratio = restricted_ratio(working, effects, small.posterior.random, small.family)
        return ratio, float(chdtrc(df, ratio))
    return np.nan, np.nan


def test_random_terms(one: Inference, other: Inference) -> tuple[str, float, str] | None:
    """Return what is tested, its p, and any reason why it has none; None if the terms are alike."""
    if set(one.schema.formula.random) == set(other.schema.formula.random):
        return None
    if len({frozenset(map(frozenset, item.schema.formula.terms)) for item in (one, other)}) > 1:
        return "", np.nan, "both fixed and random terms differ; change one kind at a time"
    for small, large in ((one, other), (other, one)):
        if not (
            df := added_parameters(*(item.fits[0].posterior.random for item in (small, large)))
        ):
            continue
        if any(item.working is None for item in large.fits):
            return "", np.nan, NEEDS_ROWS
        before, after = small.schema.formula.random, large.schema.formula.random
        text = " + ".join(term.name for term in after if term not in before)
        if replaced := [term.name for term in before if term not in after]:
            text += f" against {' + '.join(replaced)}"
        tests = [_ratio_test(*pair, df) for pair in zip(cycle(small.fits), large.fits)]
        return text, large.combined(tests, df)[1], "the restricted likelihood is not finite"
    return "", np.nan, "neither model's random effects extend the other's"
