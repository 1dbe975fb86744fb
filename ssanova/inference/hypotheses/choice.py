"""Which test a hypothesis gets, and with what degrees of freedom."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from ssanova.arrays import TINY
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.hypotheses.score_tests import ScoreTests
from ssanova.inference.hypotheses.wald import test_parametric
from ssanova.kernels.marginal import NULL
from ssanova.linalg.cholesky import BreakdownError
from ssanova.parallel import add_up, one_blas_thread

_DF_ROWS = 300  # over which a curve's degrees of freedom are averaged; they vary slowly along it


@contextmanager
def excusing_breakdown(fitted: OneFit) -> Iterator[None]:
    """Let a test fail quietly if the fit has warned that it may have no finite information."""
    with one_blas_thread(), np.errstate(**{} if fitted.record.converged else {"all": "ignore"}):  # type: ignore[arg-type]
        try:
            yield
        except (BreakdownError, np.linalg.LinAlgError):
            if fitted.record.converged:
                raise


def added_test(fitted: Inference, names: list[str], lines: list[str]) -> float:
    """Return the p of some terms together, leaving the straight `lines` of some in the model."""
    if len(names) == 1 and names[0] in fitted.term_tests:
        return fitted.term_tests[names[0]][2 if lines else 1]
    if fitted.is_parametric(names):
        return test_parametric(fitted, names)[1]
    return fitted.joint_test(names, lines)[1]


def chi_square_table(fitted: Inference, kept: str) -> pd.DataFrame:
    """Tabulate some tests that each fit keeps by term, as a chi-square, its df and p."""
    found, rows = [fit.kept(kept) for fit in fitted.fits], []
    for name in found[0]:
        df = float(np.mean([item[name][1] for item in found]))
        statistic, p = fitted.combined([item[name][::2] for item in found], df)
        rows.append((statistic, df, p))
    return pd.DataFrame(rows, pd.Index(found[0], name="term"), ["chisq", "df", "p"], dtype=float)


def curvature_key(fitted: Inference, column: str) -> str | None:
    """Return the one plain spline that uses a column, as only then can it be linear in that."""
    design, users = fitted.design, [item.name for item in fitted.schema.formula.using(column)]
    smooths = {
        key for name in fitted.terms_using(column) for key in design.term_named[name].smooths
    }
    keys = [key for key in smooths if column in design.inputs[key]]
    marginal = design.marginals[keys[0]] if len(keys) == 1 and users == [column] else None
    return keys[0] if marginal is not None and marginal.is_curve and marginal.sizes[NULL] else None


def tests_for(fitted: OneFit, tests: ScoreTests, names: list[str]) -> ScoreTests:
    """Where estimates have their own degrees of freedom, give a test those of its terms' curves."""
    design = fitted.design
    if fitted.posterior.instability is None or design.random[design.subspaces_of(names)].any():
        return tests
    sample = fitted.rows("a test").sample
    rows = sample[:: max(len(sample) // _DF_ROWS, 1)]
    weights = add_up(fitted.centring.component(fitted.term(name), rows) for name in names)
    deviations = fitted.posterior.linear(weights)[1]
    variances, df = np.square(deviations).sum(axis=0) + TINY, np.asarray(fitted.degrees(deviations))
    return replace(tests, df=1 / np.average(1 / df, weights=variances))
