"""A fit's tables, as data frames."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.fitting.penalties import local_key
from ssanova.formula.terms import Smooth
from ssanova.inference.core.degrees import critical_value
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import ratio_name
from ssanova.inference.core.rubin import combine
from ssanova.inference.groups.effects import group_lambdas, predicted_effects


def coefficient_columns(fitted: Inference, alpha: float = 0.05) -> dict[str, Array]:
    """Return the parametric coefficients, with their tests and intervals."""
    values, root = fitted.parameters
    return _wald_columns(fitted, values, np.linalg.norm(root, axis=1), alpha)


def debiased(fitted: Inference, alpha: float) -> pd.DataFrame:
    values = fitted.parameters[0]
    shifts, se = np.reshape([fitted.debiased(j) for j in range(len(values))], (-1, 2)).T
    table = pd.DataFrame(_wald_columns(fitted, values + shifts, se, alpha), fitted.parameter_names)
    return table[["coef", "se", "lower", "upper", "p"]]


def _wald_columns(fitted: Inference, values: Array, se: Array, alpha: float) -> dict[str, Array]:
    deviations = fitted.parameters[1].T
    df = fitted.degrees(deviations)
    with np.errstate(all="ignore"):
        ratio, half = values / se, critical_value(alpha, df) * se
        p = 2 * (special.ndtr(-np.abs(ratio)) if df is None else special.stdtr(df, -np.abs(ratio)))
    limits = {"lower": values - half, "upper": values + half}
    return {
        "coef": values,
        "se": se,
        "statistic": ratio,
        "p": p,
        **limits,
        **fitted.coefficient_notes(),
    }


def coefficients(fitted: Inference, alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate the parametric coefficients and, under a link that has them, their ratios."""
    columns, design = coefficient_columns(fitted, alpha), fitted.design
    if ratio_name(fitted) is not None:
        # The intercept, and the levels that stand in for it, are baselines and not ratios.
        plain = (term for term in design.terms if not term.smooths)
        constants = (term.name for term in plain if _is_categorical(fitted, term.variables))
        baseline = fitted.parameter_terms == next(constants, "")
        expanded = {item.name for item in fitted.schema.formula.variables if item.basis}
        bases = [term.name for term in design.terms if expanded & set(term.variables)]
        bases += [term.name for term in design.terms if term.predictor]
        baseline |= np.isin(fitted.parameter_terms, bases)  # nor are a basis's, or a dispersion's
        for name, log in (("ratio", "coef"), ("ratio_lower", "lower"), ("ratio_upper", "upper")):
            with np.errstate(over="ignore"):
                columns[name] = np.exp(np.where(baseline, np.nan, columns[log]))
    return pd.DataFrame(columns, fitted.parameter_names)


def _is_categorical(fitted: Inference, variables: tuple[str, ...]) -> bool:
    return all(fitted.schema.variables[name].kind == "factor" for name in variables)


def anova(fitted: Inference) -> pd.DataFrame:
    rows = [(fitted.edf[name], *result) for name, result in fitted.term_tests.items()]
    index = pd.Index(fitted.term_tests, name="term")
    return pd.DataFrame(rows, index, ["edf", "statistic", "p", "p_nonlinear"], dtype=float)


def lambdas(fitted: Inference) -> pd.Series:
    """Return the geometric mean over the fits, and a mark for each chosen local penalty."""

    def logs(fit: OneFit) -> pd.Series:
        own = zip(fit.design.penalised, np.exp(fit.record.rho), strict=True)
        values = {product.name: value for product, value in own} | group_lambdas(fit.posterior)
        return np.log(pd.Series(values, dtype=float) / fit.record.info.totals.nobs)

    series = np.exp(pd.concat(map(logs, fitted.fits), axis=1).mean(axis=1))
    for name, smooth in local_splines(fitted).items():
        if smooth.penalty is None:
            series[local_key(name, smooth)] = 1.0
    return series.rename("lambda").rename_axis("subspace")


def local_splines(fitted: Inference) -> dict[str, Smooth]:
    """Return by name the splines that have the local penalty in at least half of the fits."""
    designs = [item.design for item in fitted.fits]
    local = Counter(k for d in designs for k, item in d.marginals.items() if item.has_local_penalty)
    smooths = fitted.schema.formula.all_smooths
    return {name: item for name, item in smooths.items() if 2 * local[name] >= len(designs)}


def random_effects(fitted: Inference) -> dict[str, pd.DataFrame]:
    """Return each grouping's effects and their errors, in alternate columns."""
    first, *others = map(predicted_effects, fitted.fits)
    for name, table in first.items() if others else ():
        values = np.array([table, *(item[name] for item in others)])
        table.iloc[:, ::2], table.iloc[:, 1::2], _ = combine(values[:, :, ::2], values[:, :, 1::2])
    return first
