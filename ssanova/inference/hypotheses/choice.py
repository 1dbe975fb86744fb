"""Which test a hypothesis gets: Wald's, a score test, or that of a random effect."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.inference.hypotheses.score_tests import ScoreTests
from ssanova.inference.hypotheses.wald import joint_test
from ssanova.kernels.fixed import FixedBasis
from ssanova.kernels.marginal import NULL
from ssanova.kernels.spline import Spline
from ssanova.linalg.cholesky import BreakdownError
from ssanova.parallel import add_up, one_blas_thread

if TYPE_CHECKING:
    from ssanova.inference.fits.fitted import Fitted

_DF_ROWS = 300
TestResult = tuple[float, float, float]  # statistic, p, p for the non-linear part


def excusing_breakdown(fitted: Fitted) -> ExitStack:
    """Let a test fail quietly if the fit has warned that it may have no finite information."""
    stack = ExitStack()
    if not fitted.record.converged:
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(suppress(BreakdownError, np.linalg.LinAlgError))
    return stack


def test_terms(fitted: Fitted, names: list[str], nonlinear: bool = True) -> TestResult:
    """Test some terms together."""
    with excusing_breakdown(fitted):
        return _tested(fitted, names, nonlinear)
    return np.nan, np.nan, np.nan


def test_beyond_lines(fitted: Fitted, names: list[str], lines: list[str]) -> tuple[float, float]:
    """Test smooth terms together, leaving the straight `lines` of some of them in the model."""
    with one_blas_thread(), excusing_breakdown(fitted):
        return _score_tests(fitted, names).test(names, lines)
    return np.nan, np.nan


def test_column(fitted: Fitted, column: str) -> TestResult:
    """Test all the terms that depend on a column together."""
    design, names = fitted.design, fitted.terms_using(column)
    statistic, p, curved = test_terms(fitted, names, nonlinear=False) if names else (np.nan,) * 3
    # "Linear in the column" has a meaning only if one plain spline is all that uses it.
    keys = {
        key
        for name in names
        for key in design.term_named[name].smooths
        if column in design.inputs[key]
    }
    users = [item.name for item in fitted.schema.formula.using(column)]
    if len(keys) == 1 and users == [column]:
        marginal = design.marginals[key := keys.pop()]
        if isinstance(marginal, Spline) and marginal.sizes[NULL]:
            with one_blas_thread(), excusing_breakdown(fitted):
                curved = _score_tests(fitted, names).test_curvature(key)
    return statistic, p, curved


def _tested(fitted: Fitted, names: list[str], nonlinear: bool) -> TestResult:
    design = fitted.design
    if fitted.working is not None and names[0] not in design.term_named:
        with one_blas_thread():
            return *fitted.working.test(names[0]), np.nan
    if not any(design.term_named[name].smooths for name in names):
        own = np.isin(fitted.parameter_terms, names)
        values, root = (part[own] for part in fitted.parameters)
        return *joint_test(fitted, values, root), _beyond_a_line(fitted, names, values, root)
    with one_blas_thread():
        tests = _score_tests(fitted, names)
        has_line = nonlinear and tests.has_linear_part(names)
        return *tests.test(names), tests.test(names, names)[1] if has_line else np.nan


def _score_tests(fitted: Fitted, names: list[str]) -> ScoreTests:
    """With random effects, a test has the degrees of freedom of its terms' own curves."""
    posterior, tests = fitted.posterior, fitted.score_tests
    if posterior.instability is None:
        return tests
    sample = fitted.rows("a test").sample
    rows = sample[:: max(len(sample) // _DF_ROWS, 1)]
    terms = (fitted.design.term_named[name] for name in names)
    weights = add_up(fitted.centring.component(term, rows) for term in terms)
    deviations = posterior.linear(weights)[1]
    variances = np.square(deviations).sum(axis=0) + TINY
    return replace(tests, df=1 / np.average(1 / posterior.degrees(deviations), weights=variances))


def _beyond_a_line(fitted: Fitted, names: list[str], values: Array, root: Array) -> float:
    """Return Wald's p against one fixed basis being a straight line; NaN for other terms."""
    design = fitted.design
    keys = [key for item in design.unpenalised if item.term in names for key in item.keys]
    basis = design.marginals[keys[0]] if len(keys) == 1 else None
    line = basis.line() if isinstance(basis, FixedBasis) else None
    if line is None or not 1 < len(line) == len(values):
        return np.nan
    size = np.linalg.norm(root, axis=1)
    others = np.linalg.qr((line / size)[:, None], mode="complete")[0][:, 1:].T / size
    return joint_test(fitted, others @ values, others @ root)[1]
