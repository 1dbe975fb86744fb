"""The covariance of the coefficients: Bayesian, or robust to the variance and to clustering."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.survey_design import Replicated
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError, warn
from ssanova.fitting.state import FitState
from ssanova.fitting.variance import Scores, left_out_meat, meat
from ssanova.inference.replicates import replicate_covariance
from ssanova.linalg.cholesky import Factor
from ssanova.parallel import add_up
from ssanova.smoothing.averaging import Average

FEW_GROUPS = 20


def square_root(covariance: Array) -> Array:
    """Return R with ``R R' = covariance``, which may be singular."""
    deviation = np.sqrt(np.maximum(np.abs(covariance.diagonal()), 1e-300))
    lower, info = lapack.dpotrf(covariance.T, lower=True)
    if not info:
        return lower
    values, vectors = np.linalg.eigh(covariance / deviation / deviation[:, None])
    return deviation[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def count_groups(source: Source, for_covariance: bool) -> int:
    """Return the number of groups, or 0 if there are none; refuse or warn of too few."""
    groups = source.overview.groups
    count = 0 if groups is None else int(groups.max()) + 1
    if count == 1:
        raise SSANOVAError("groups= has one value in the rows used. Give at least two groups.")
    if for_covariance and count < FEW_GROUPS:
        warn(
            f"With only {count} groups, cluster-robust standard errors tend to be too small. "
            "Consider (1|group)."
        )
    return count


def posterior_factor(design: Design, gram: Array, rho: Array) -> Factor:
    """Return the factor for another Gram matrix than the fit's, which may be singular."""
    return Factor(gram, design.penalty(rho) + 1e-13 * gram.diagonal() + 1e-200)


def robust_scale(inverse: Array, middle: Array, gram: Array, penalty: Array) -> float:
    """Return the dispersion that a robust score covariance implies for penalised features."""
    weights = (inverse * penalty) @ inverse
    expected = np.vdot(weights, gram)
    ratio = np.vdot(weights, middle) / expected if expected > 0.01 else 0.0
    return float(ratio if ratio > 0 else np.vdot(inverse, middle) / np.vdot(inverse, gram))


def bread_of(state: FitState) -> Array:
    """Return the matrix that turns a change in the score into one in beta."""
    if state.mixture is not None:
        return state.mixture.inverse
    fit = state.fit  # the expected information as svyglm, and the observed as statsmodels
    return (fit.factor if state.options.cov_type == "survey" else fit.observed).inverse


def covariance_root(state: FitState, scale: float, edf: float) -> Array:
    """Return a square root of the covariance of beta.

    A robust covariance replaces the variance of the score, and keeps the part that allows for
    smoothing bias: ``V (meat + scale S) V``, with the scale that the meat implies.
    """
    fit, mixture, cov_type = state.fit, state.mixture, state.options.cov_type
    if cov_type == "bayes" and mixture is None:
        return np.sqrt(scale) * fit.factor.root.T
    if isinstance(mixture, Average):
        inverse, between = mixture.inverse, mixture.between(state.basis.design.local)
        if cov_type == "bayes":
            return square_root(between + scale * inverse)
        return square_root(between + inverse @ (left_out_meat(state, edf) + mixture.bias) @ inverse)
    if isinstance(state.task.source.whole.design, Replicated) and not len(fit.rho):
        return square_root(replicate_covariance(state))
    parts = [] if mixture is None else [mixture.between]
    inverse = bread_of(state)
    if cov_type == "bayes":
        return square_root(add_up([*parts, scale * inverse]))
    middle = meat(
        state.task.source,
        Scores.at(state.task.source, state.basis.design, fit.family, state.beta),
        cov_type,
        edf,
        None,
    )
    scale = robust_scale(inverse, middle, fit.sums.gram, fit.penalty)
    if mixture is None:
        return square_root(inverse @ (middle + scale * np.diag(fit.penalty)) @ inverse)
    return square_root(
        add_up([*parts, scale * inverse, inverse @ (middle - scale * fit.sums.gram) @ inverse])
    )
