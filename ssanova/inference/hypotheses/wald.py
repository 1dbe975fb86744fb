"""Tests of linear hypotheses on the parametric coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted

if TYPE_CHECKING:
    from ssanova.inference.fits.fitted import Fitted


def chi_square(values: Array, root: Array) -> tuple[float, int]:
    """Return Wald's statistic for values with covariance ``root root'``, and its rank."""
    deviation = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    axes, singular, _ = np.linalg.svd(root / deviation[:, None], full_matrices=False)
    seen = singular > 1e-10 * singular[0]
    statistic = float(np.sum(((values / deviation) @ axes[:, seen] / singular[seen]) ** 2))
    return statistic if seen.any() else np.nan, int(seen.sum())


def hotelling(size: int, cluster_df: float | None) -> float:
    """Return the factor on F and on its denominator's df, if the covariance is from clusters.

    Inverting a noisy covariance inflates the statistic (Korn and Graubard 1990). The factor is NaN
    if the clusters are too few to estimate a covariance of this size.
    """
    if cluster_df is None:
        return 1.0
    return (cluster_df - size + 1) / cluster_df if size <= cluster_df else np.nan


def tail(statistic: float, rank: int, df: float | None, factor: float = 1.0) -> float:
    """Return the p-value of a chi-square statistic: by F, if its covariance has a `df`."""
    if not rank:
        return np.nan
    if df is None:
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, factor * df, factor * statistic / rank))


def joint_test(fitted: Fitted, values: Array, root: Array) -> tuple[float, float]:
    """Return Wald's chi-square for some functions of a fit's coefficients, and its p."""
    statistic, rank = chi_square(values, root)
    factor = hotelling(len(values), fitted.cluster_df)
    return statistic, tail(statistic, rank, _joint_degrees(fitted, root), factor)


def _joint_degrees(fitted: Fitted, root: Array) -> float | None:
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


def t_test(fitted: Fitted, hypothesis: Any, params: pd.Series, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    effect, root = matrix @ params.to_numpy(), matrix @ fitted.parameters[1]
    se, df = np.linalg.norm(root, axis=1), fitted.degrees(root.T)
    ratio = (effect - constants) / se
    df_resid = fitted.record.df_resid if df is None else np.min(df)
    if df is not None if use_t is None else use_t:
        return ContrastResults(effect=effect, t=ratio, sd=se, df_denom=df_resid)
    return ContrastResults(
        effect=effect, statistic=ratio, sd=se, df_denom=df_resid, distribution="norm"
    )


def wald_test(
    fitted: Fitted, hypothesis: Any, params: pd.Series, use_f: bool | None, scalar: bool
) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    root = matrix @ fitted.parameters[1]
    value, rank = chi_square(matrix @ params.to_numpy() - constants, root)
    statistic: Any = value if scalar else np.array([[value]])
    df, size = _joint_degrees(fitted, root), int(np.linalg.matrix_rank(matrix))
    if np.isnan(factor := hotelling(size, fitted.cluster_df)):
        raise SSANOVAError(
            f"The hypothesis has {size} degrees of freedom, and the clusters give only "
            f"{fitted.cluster_df:g}. Test fewer coefficients at once."
        )
    if df is not None if use_f is None else use_f:
        denominator = factor * (df or fitted.record.df_resid)
        return ContrastResults(F=factor * statistic / rank, df_denom=denominator, df_num=rank)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
    )
