"""Tests of linear hypotheses on the parametric coefficients."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted
from ssanova.inference.core.degrees import hotelling, tail
from ssanova.inference.core.interface import Inference, TestResult


def chi_square(values: Array, root: Array) -> tuple[float, int]:
    """Return Wald's statistic for values with covariance ``root root'``, and its rank."""
    deviation = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    axes, singular, _ = np.linalg.svd(root / deviation[:, None], full_matrices=False)
    seen = singular > 1e-10 * singular[0]
    statistic = float(np.sum(((values / deviation) @ axes[:, seen] / singular[seen]) ** 2))
    return statistic if seen.any() else np.nan, int(seen.sum())


def joint_test(fitted: Inference, values: Array, root: Array) -> tuple[float, float]:
    """Return Wald's chi-square for some functions of a fit's coefficients, and its p."""
    statistic, rank = chi_square(values, root)
    factor = hotelling(len(values), fitted.df.joint)
    return statistic, tail(statistic, rank, _joint_degrees(fitted, root), factor)


def test_parametric(fitted: Inference, names: list[str]) -> TestResult:
    own = np.isin(fitted.parameter_terms, names)
    values, root = (part[own] for part in fitted.parameters)
    with suppress(np.linalg.LinAlgError):  # the covariance is not finite, and the fit has said so
        return *joint_test(fitted, values, root), _beyond_a_line(fitted, names, values, root)
    return np.nan, np.nan, np.nan


def _beyond_a_line(fitted: Inference, names: list[str], values: Array, root: Array) -> float:
    """Return Wald's p against one fixed basis being a straight line; NaN for other terms."""
    design = fitted.design
    keys = [key for item in design.unpenalised if item.term in names for key in item.keys]
    line = design.marginals[keys[0]].line() if len(keys) == 1 else None
    if line is None or not 1 < len(line) == len(values):
        return np.nan
    size = np.linalg.norm(root, axis=1)
    others = np.linalg.qr((line / size)[:, None], mode="complete")[0][:, 1:].T / size
    return joint_test(fitted, others @ values, others @ root)[1]


def _joint_degrees(fitted: Inference, root: Array) -> float | None:
    """Return a joint test's denominator df: the least of those of its principal contrasts.

    They are principal for the error in the variance, so the coding of a factor plays no part.
    """
    axes = np.linalg.svd(root, full_matrices=False)[2].T
    found = fitted.degrees(axes @ np.linalg.eigh(fitted.unsteadiness(axes))[1])
    return None if found is None else float(np.min(found))


def _constraint(hypothesis: Any, params: pd.Series) -> tuple[Array, Array]:
    import patsy

    try:
        constraint = patsy.DesignInfo(list(params.index)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
        raise SSANOVAError(
            f"The hypothesis {hypothesis!r} cannot be read ({str(error).partition(chr(10))[0]}). "
            f"Write it in terms of {quoted(params.index, 12)}; for smooth terms use anova() or "
            "contrast()."
        ) from error
    return constraint.coefs, constraint.constants.ravel()


def t_test(fitted: Inference, hypothesis: Any, params: pd.Series, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    effect, root = matrix @ params.to_numpy(), matrix @ fitted.parameters[1]
    se, df = np.linalg.norm(root, axis=1), fitted.degrees(root.T)
    ratio = (effect - constants) / se
    df_resid = fitted.df.residual if df is None else np.min(df)
    if df is not None if use_t is None else use_t:
        return ContrastResults(effect=effect, t=ratio, sd=se, df_denom=df_resid)
    return ContrastResults(
        effect=effect, statistic=ratio, sd=se, df_denom=df_resid, distribution="norm"
    )


def wald_test(
    fitted: Inference, hypothesis: Any, params: pd.Series, use_f: bool | None, scalar: bool
) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    root = matrix @ fitted.parameters[1]
    value, rank = chi_square(matrix @ params.to_numpy() - constants, root)
    statistic: Any = value if scalar else np.array([[value]])
    df, size = _joint_degrees(fitted, root), int(np.linalg.matrix_rank(matrix))
    if np.isnan(factor := hotelling(size, fitted.df.joint)):
        raise SSANOVAError(
            f"The hypothesis has {size} degrees of freedom, and the clusters give only "
            f"{fitted.df.joint:g}. Test fewer coefficients at once."
        )
    if df is not None if use_f is None else use_f:
        denominator = factor * (df or fitted.df.residual)
        return ContrastResults(F=factor * statistic / rank, df_denom=denominator, df_num=rank)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
    )
