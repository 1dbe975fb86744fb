"""The covariance of the coefficients: Bayesian, or robust to the variance and to clustering."""

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.design.design import Design
from ssanova.design.rows import HeldEta
from ssanova.errors import SSANOVAError, warn
from ssanova.fitting.noise import Meat
from ssanova.fitting.state import FitState
from ssanova.linalg.cholesky import Factor
from ssanova.variances.clusters import FEW_GROUPS
from ssanova.variances.scores import scores_of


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
    return state.mixture.inverse if state.mixture else state.options.variance.bread(state.fit)


def covariance_root(state: FitState, scale: float, edf: float, left_out: Meat | None) -> Array:
    """Return a square root of the covariance of beta; the default's has its meat `left_out`.

    A robust covariance replaces the variance of the score, and keeps the part that allows for
    smoothing bias: ``V (meat + scale S) V``, with the scale that the meat implies.
    """
    fit, mixture, variance = state.fit, state.mixture, state.options.variance
    source, design = state.task.source, state.basis.design
    if not variance.is_empirical and mixture is None:
        return np.sqrt(scale) * fit.factor.root.T
    if (refitted := variance.by_refitting(source, design, fit, state.beta)) is not None:
        return square_root(refitted)
    inverse, between = bread_of(state), mixture.between() if mixture else 0.0
    if not variance.is_empirical:
        return square_root(between + scale * inverse)
    if mixture and left_out:
        return square_root(between + mixture.sandwich(left_out.matrix, scale))
    meat = variance.meat(
        source, scores_of(fit.family, source, HeldEta(design, state.beta)), edf, None
    )
    scale = robust_scale(inverse, meat, fit.sums.gram, fit.penalty)
    if mixture is None:
        return square_root(inverse @ (meat + scale * np.diag(fit.penalty)) @ inverse)
    return square_root(between + mixture.sandwich(meat, scale))
