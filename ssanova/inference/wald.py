"""Tests of linear hypotheses on the parametric coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, quoted


def joint_test(values: Array, root: Array, df: float | None) -> tuple[float, int, float]:
    """Return Wald's chi-square for values with covariance ``root root'``, its rank and p."""
    deviation = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    axes, singular, _ = np.linalg.svd(root / deviation[:, None], full_matrices=False)
    seen = singular > 1e-10 * singular[0]
    statistic = float(np.sum(((values / deviation) @ axes[:, seen] / singular[seen]) ** 2))
    rank = int(seen.sum())
    if not rank:
        return np.nan, 0, np.nan
    return (
        statistic,
        rank,
        float(
            special.chdtrc(rank, statistic)
            if df is None
            else special.fdtrc(rank, df, statistic / rank)
        ),
    )


def joint_degrees(degrees: Any, root: Array) -> float | None:
    """Return the denominator degrees of freedom of a joint test, given a function for each row's.

    They are the least of those of its principal contrasts.
    """
    found = degrees(np.linalg.svd(root, full_matrices=False)[2].T)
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


def t_test(
    hypothesis: Any,
    params: pd.Series,
    root: Array,
    degrees: Any,
    df_resid: float,
    use_t: bool | None,
) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    effect, se = matrix @ params.to_numpy(), np.linalg.norm(matrix @ root, axis=1)
    ratio, df = (effect - constants) / se, degrees((matrix @ root).T)
    df_resid = df_resid if df is None else np.min(df)
    if df is not None if use_t is None else use_t:
        return ContrastResults(effect=effect, t=ratio, sd=se, df_denom=df_resid)
    return ContrastResults(
        effect=effect, statistic=ratio, sd=se, df_denom=df_resid, distribution="norm"
    )


def wald_test(
    hypothesis: Any,
    params: pd.Series,
    root: Array,
    degrees: Any,
    df_resid: float,
    use_f: bool | None,
    scalar: bool,
) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, constants = _constraint(hypothesis, params)
    value, rank, _ = joint_test(matrix @ params.to_numpy() - constants, matrix @ root, None)
    statistic: Any = value if scalar else np.array([[value]])
    df = joint_degrees(degrees, matrix @ root)
    if df is not None if use_f is None else use_f:
        return ContrastResults(F=statistic / rank, df_denom=df or df_resid, df_num=rank)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
    )
