"""The covariance of the coefficients: Bayesian, or robust to the variance and to clustering."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError, warn
from ssanova.fitting.state import FitState
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.cholesky import cholesky, invert
from ssanova.linalg.matrix import Matrix
from ssanova.parallel import add_up

_FEW_GROUPS = 20


def square_root(covariance: Array) -> Array:
    """Return R with ``R R' = covariance``, which may be singular."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / deviation / deviation[:, None])
    return deviation[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _scores(
    table: Table, design: Design, family: Likelihood, beta: Array, centres: dict[str, Array]
) -> tuple[Matrix, Array]:
    x = design.matrix(table)
    score = table.weight * family.derivatives(table.y, x.predict(beta) + table.offset).score
    return design.matrix(table, centres) if centres else x, score


def _row_meat(table: Table, scores: partial[tuple[Matrix, Array]]) -> Array:
    x, score = scores(table)
    return x.gram(table.freq * score**2)


def meat(
    source: Source,
    design: Design,
    family: Likelihood,
    beta: Array,
    cov_type: str,
    edf: float,
    centres: dict[str, Array],
) -> Array:
    """Return the empirical covariance of the score, with statsmodels' small-sample factors."""
    scores = partial(_scores, design=design, family=family, beta=beta, centres=centres)
    nobs = source.info.totals.nobs
    if cov_type != "cluster":
        total = source.sum(partial(_row_meat, scores=scores), design.block_rows)
        return total * (nobs / max(nobs - edf, 1e-8) if cov_type == "HC1" else 1.0)
    table = source.in_memory("cov_type='cluster'").overview
    assert table.groups is not None
    count = int(table.groups.max()) + 1
    totals = np.zeros((count, len(beta)))
    for span in table.spans(design.block_rows):
        x, score = scores(table[span])
        present, member = np.unique(table.groups[span], return_inverse=True)
        totals[present] += x.group_totals(table.freq[span] * score, member)
    return totals.T @ totals * count / (count - 1) * (nobs - 1) / max(nobs - edf, 1e-8)


def count_groups(source: Source, for_covariance: bool) -> int:
    """Return the number of groups, or 0 if there are none; refuse or warn of too few."""
    groups = source.overview.groups
    count = 0 if groups is None else int(groups.max()) + 1
    if count == 1:
        raise SSANOVAError("groups= has one value in the rows used. Give at least two groups.")
    if for_covariance and count < _FEW_GROUPS:
        warn(
            f"With only {count} groups, cluster-robust standard errors tend to be too small. "
            "Consider s(group)."
        )
    return count


def posterior_inverse(design: Design, gram: Array, rho: Array) -> Array:
    """Return V for another Gram matrix than the fit's, which may be singular."""
    return invert(cholesky(gram, design.penalty(rho) + 1e-13 * gram.diagonal() + 1e-200))


def robust_scale(inverse: Array, middle: Array, gram: Array, penalty: Array) -> float:
    """Return the dispersion that a robust score covariance implies for penalised features."""
    weights = (inverse * penalty) @ inverse
    expected = np.vdot(weights, gram)
    ratio = np.vdot(weights, middle) / expected if expected > 0.01 else 0.0
    return float(ratio if ratio > 0 else np.vdot(inverse, middle) / np.vdot(inverse, gram))


def covariance_root(state: FitState, scale: float, edf: float) -> Array:
    """Return a square root of the covariance of beta.

    A robust covariance replaces the variance of the score, and keeps the part that allows for
    smoothing bias: ``V (meat + scale S) V``, with the scale that the meat implies.
    """
    fit, mixture, cov_type = state.fit, state.mixture, state.options.cov_type
    if cov_type == "bayes" and mixture is None:
        return np.sqrt(scale) * lapack.dtrtri(fit.factor.lower, lower=True)[0].T
    parts = [] if mixture is None else [mixture.between]
    inverse = fit.observed.inverse if mixture is None else mixture.inverse
    if cov_type == "bayes":
        return square_root(add_up([*parts, scale * inverse]))
    middle = meat(state.task.source, state.basis.design, fit.family, state.beta, cov_type, edf, {})
    scale = robust_scale(inverse, middle, fit.sums.gram, fit.penalty)
    if mixture is None:
        return square_root(inverse @ (middle + scale * np.diag(fit.penalty)) @ inverse)
    return square_root(
        add_up([*parts, scale * inverse, inverse @ (middle - scale * fit.sums.gram) @ inverse])
    )
