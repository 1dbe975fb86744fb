"""A fit's tables, as data frames."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.data.cautions import SAMPLING_WEIGHTS
from ssanova.errors import warn
from ssanova.fitting.penalties import local_key
from ssanova.formula.terms import Smooth
from ssanova.inference.core.band import critical_value
from ssanova.inference.core.labels import ratio_name
from ssanova.inference.fits.fitted import Fitted
from ssanova.inference.fits.pooled import Pooled


def parameter_names(fitted: Fitted) -> list[str]:
    return fitted.parameter_names


def coefficient_columns(fitted: Fitted, alpha: float = 0.05) -> dict[str, Array]:
    """Return the parametric coefficients, with their tests and intervals."""
    values, root = fitted.parameters
    return _wald_columns(fitted, values, np.linalg.norm(root, axis=1), alpha)


def debiased(fitted: Fitted, alpha: float) -> pd.DataFrame:
    values = fitted.parameters[0]
    shifts, se = np.reshape([fitted.debiased(j) for j in range(len(values))], (-1, 2)).T
    table = pd.DataFrame(_wald_columns(fitted, values + shifts, se, alpha), parameter_names(fitted))
    return table[["coef", "se", "lower", "upper", "p"]]


def _wald_columns(fitted: Fitted, values: Array, se: Array, alpha: float) -> dict[str, Array]:
    deviations = fitted.parameters[1].T
    df = fitted.degrees(deviations)
    extra = {} if fitted.posterior.random is None else {"df": df}
    if isinstance(fitted, Pooled):
        extra = {"df": df, "fmi": fitted.missing_information(deviations)[1]}
    with np.errstate(all="ignore"):
        ratio, half = values / se, critical_value(alpha, df) * se
        p = 2 * (special.ndtr(-np.abs(ratio)) if df is None else special.stdtr(df, -np.abs(ratio)))
    return {
        "coef": values,
        "se": se,
        "statistic": ratio,
        "p": p,
        "lower": values - half,
        "upper": values + half,
    } | extra


def coefficients(fitted: Fitted, alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate the parametric coefficients and, under a link that has them, their ratios."""
    columns, design = coefficient_columns(fitted, alpha), fitted.design
    if ratio_name(fitted) is not None:
        # The intercept, and the levels that stand in for it, are baselines and not ratios.
        constants = (
            term.name
            for term in design.terms
            if _is_categorical(fitted, term.variables) and not term.smooths
        )
        baseline = fitted.parameter_terms == next(constants, "")
        expanded = {item.name for item in fitted.schema.formula.variables if item.basis}
        bases = [term.name for term in design.terms if expanded & set(term.variables)]
        baseline |= np.isin(fitted.parameter_terms, bases)  # nor are the columns of a basis
        for name, log in (("ratio", "coef"), ("ratio_lower", "lower"), ("ratio_upper", "upper")):
            with np.errstate(over="ignore"):
                columns[name] = np.exp(np.where(baseline, np.nan, columns[log]))
    return pd.DataFrame(columns, parameter_names(fitted))


def _is_categorical(fitted: Fitted, variables: tuple[str, ...]) -> bool:
    return all(fitted.schema.variables[name].kind == "factor" for name in variables)


def anova(fitted: Fitted) -> pd.DataFrame:
    rows = [(fitted.edf[name], *result) for name, result in fitted.term_tests.items()]
    return pd.DataFrame(
        rows,
        pd.Index(fitted.term_tests, name="term"),
        ["edf", "statistic", "p", "p_nonlinear"],
        dtype=float,
    )


def proportional_hazards(fitted: Fitted) -> pd.DataFrame:
    tests, totals = fitted.proportional_tests, fitted.record.info.totals
    if (
        totals.not_whole or totals.not_whole_freq
    ) and not fitted.record.options.variance.is_empirical:
        warn(
            "This test takes the weights for numbers of people, so its p-values may be too small. "
            + SAMPLING_WEIGHTS
        )
    index = pd.Index(tests, name="term")
    return pd.DataFrame(list(tests.values()), index, ["chisq", "df", "p"], dtype=float)


def information_criteria(fitted: Fitted) -> tuple[float, float]:
    """Return AIC and BIC."""
    size = sum(fitted.record.edf.values()) + fitted.posterior.family.estimate_shape
    loss = -2 * fitted.goodness.llf
    totals = fitted.record.info.totals
    count = totals.outcome if fitted.posterior.family.partial else totals.nobs
    return loss + 2 * size, float(loss + size * np.log(count))


def lambdas(fitted: Fitted) -> pd.Series:
    if fitted.members:
        logs = pd.concat([np.log(lambdas(item)) for item in fitted.members], axis=1)
        kept = logs.notna().all(axis=1) | logs.index.isin(map(local_key, local_splines(fitted)))
        return np.exp(logs[kept].mean(axis=1)).rename("lambda").rename_axis("subspace")
    values = dict(
        zip(
            (product.name for product in fitted.design.penalised),
            np.exp(fitted.record.rho),
            strict=True,
        )
    )
    if (effects := fitted.posterior.random) is not None:
        for grouping, root in zip(effects.design.groupings, effects.roots, strict=True):
            for covariance, span in grouping.spans():
                if not covariance.correlated:
                    values[covariance.name] = 1 / max(root[span, span][0, 0] ** 2, 1e-100)
    series = pd.Series(values, dtype=float, name="lambda").rename_axis("subspace")
    series /= fitted.record.info.totals.nobs
    for smooth in local_splines(fitted):
        if smooth.penalty is None:
            series[local_key(smooth)] = 1.0
    return series


def local_splines(fitted: Fitted) -> list[Smooth]:
    """Return the splines that have the local penalty; in a pool, in at least half of its fits."""
    designs = [item.design for item in fitted.members or [fitted]]
    return [
        smooth
        for smooth in fitted.schema.formula.smooths
        if np.mean([getattr(d.marginals.get(smooth.name), "local", False) for d in designs]) >= 0.5
    ]
