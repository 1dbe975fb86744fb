"""Averaging the fit over the smoothing parameters and the kernels, by quadrature.

Each subspace is taken with the others at the rho that is most like their own mixtures, until none
moves; and then under its other kernels too. The mean and the within-prior variance of the whole
mixture are exactly those of a ridge whose penalty is a matrix, and the variance between priors is
added to the covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ssanova.arrays import Array
from ssanova.linalg.cholesky import cholesky, invert, solve
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.mixture import Mixture, NormalMixture, Ridge
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.quadrature import Quadrature, conditionals, prior_rho

_MOST_SWEEPS = 30  # over the subspaces; it only ends a cycle
_OFF_THE_SPIKE = 6.0  # in rho: a vanished subspace starts at a twentieth of its prior scale
# Of a subspace whose rho is well determined. With more it is plainly rough, and its other kernels
# would cost more than the rest of the fit.
_MOST_FEATURES = 200
_LEAST_WEIGHT = 2e-4  # of a prior that is kept for draws, of which it would give two in 10,000


class Kernel(NamedTuple):
    """A `covariance` of a subspace's coefficients, with its prior log `odds` against white ones."""

    odds: float
    covariance: Array


def _one_kernel(found: Quadrature, k: int) -> Ridge:
    """All its priors are diagonal along the same axes, and so is the ridge."""
    (_, score, axes), own = found.parts[k], found.place(k)
    excess = found.variance[:, own] / found.mean_variance[own] - 1
    pulls = score * excess * np.sqrt(found.weights[:, [k]])
    if axes is None:
        return Ridge(np.diag(found.penalty[own]), pulls)
    return Ridge(axes * found.penalty[own] @ axes.T, pulls @ axes.T)


def _several_kernels(
    found: Quadrature, members: Array, odds: Array, first: int, dispersion: float
) -> tuple[Ridge, NormalMixture]:
    """Mix some parts of a quadrature: a subspace under its own kernel, and then under others."""
    information, score, features = found.parts[members[0]]
    assert features is not None
    shares = softmax(found.evidence[members] + odds)
    variance, means, variances = np.zeros_like(features), [], []
    for k, share in zip(members, shares, strict=True):
        part, place = found.parts[k], found.place(k)
        axes = np.eye(len(score)) if k == members[0] else np.asarray(part.axes)
        variance += axes * (share * found.mean_variance[place]) @ axes.T
        means.append(found.variance[:, place] * part.score @ axes.T)
        variances.append(found.variance[:, place] @ np.square(features @ axes).T)
    precision = invert(cholesky(variance, 0.0))
    weights, centres = (found.weights[:, members] * shares).T.ravel(), np.vstack(means)
    pulls = (centres @ precision - score) * np.sqrt(weights)[:, None]
    ridge = Ridge(features @ (precision - np.diag(information)) @ features.T, pulls @ features.T)
    kept = weights > _LEAST_WEIGHT
    deviations = np.sqrt(dispersion * np.vstack(variances)[kept])
    return ridge, NormalMixture.of(first, weights[kept], centres[kept] @ features.T, deviations)


def _along(fit: Fit, step: Array, share: float) -> Fit:
    return fit.with_beta(fit.beta + share * step)


@dataclass(frozen=True, eq=False)
class Average(Mixture):
    """The mixture by quadrature: a ridge whose `penalty` is a matrix.

    Its `rho` is the mode under each subspace's own kernel, and its `fit` has the typical rho.
    """

    fit: Fit
    penalty: Array

    @classmethod
    def of(
        cls,
        fit: Fit,
        dispersion: Array,
        mode: Array,
        ridges: dict[int, Ridge],
        shapes: tuple[NormalMixture, ...],
    ) -> Average:
        penalty = np.diag(fit.penalty)
        for j, ridge in ridges.items():
            penalty[fit.problem.spans[j], fit.problem.spans[j]] = ridge.penalty
        lower = cholesky(fit.sums.gram + penalty, 0.0)
        beta, inverse = fit.beta + solve(lower, fit.sums.score - penalty @ fit.beta), invert(lower)
        edf = 1 - np.einsum("ij,ij->i", inverse, penalty)
        moments = dispersion, beta, inverse, edf, mode, fit.rho
        return cls(*moments, fit, penalty, ridges=ridges, shapes=shapes)

    def at(self, fit: Fit) -> Average:
        if fit is self.fit:
            return self
        return self.of(fit, self.dispersion, self.rho, self.ridges, self.shapes)

    def solved(self, tolerance: float) -> Average | None:
        """Return it once its beta solves the penalised likelihood's own equations, if it can.

        The working model does not see a row that has no weight, and may take it far to the wrong
        side of its outcome. So PIRLS goes on under this penalty, until a step is short in SEs.
        """

        def objective(fit: Fit) -> float:
            value = fit.sums.loss + fit.beta @ self.penalty @ fit.beta / 2
            return value if np.isfinite(fit.objective) else np.inf

        found = self
        for _ in range(self.fit.problem.control.most_pirls_steps):
            fit, step = found.fit, found.beta - found.fit.beta
            end = fit.scored_at(found.beta)
            gradient = end.sums.score - self.penalty @ found.beta
            length = gradient @ found.inverse @ gradient / fit.dispersion
            if np.isfinite(end.objective) and length < tolerance**2:
                return found
            trials = partial(_along, fit, step)
            if (lower := shortened(trials, objective, objective(fit))) is None:
                break
            found = found.at(lower)
        return None

    def between(self) -> Array:
        spans = self.fit.problem.spans
        root = np.vstack([item.pulls @ self.inverse[spans[j]] for j, item in self.ridges.items()])
        return root.T @ root

    def sandwich(self, meat: Array, scale: float) -> Array:
        bias = self.penalty * (self.fit.problem.members @ self.dispersion)
        return self.inverse @ (meat + bias) @ self.inverse


def average(
    fit: Fit,
    dispersion: Array,
    interactions: Array,
    tolerance: float,
    other_kernels: Callable[[int], Iterable[Kernel]],
) -> Average:
    """Average over the chosen entries of rho; `dispersion` is the noise in each subspace."""
    problem, chosen = fit.problem, np.flatnonzero(fit.problem.chosen)
    unit, lower = prior_rho(fit, dispersion, interactions), problem.bounds(fit.sums.gram)[0]
    rho = np.where(problem.chosen, np.minimum(fit.rho, unit + _OFF_THE_SPIKE), fit.rho)
    centre, last, damping = rho[chosen], np.zeros(len(chosen)), np.ones(len(chosen))
    for _ in range(_MOST_SWEEPS):
        swept = fit.with_rho(rho)
        parts = conditionals(swept, chosen.tolist(), sharp=True)
        found = Quadrature(parts, dispersion[chosen], unit[chosen], lower[chosen], centre)
        old, centre, rho = rho[chosen], found.mode, rho.copy()
        step = found.typical - old
        # Subspaces that can stand in for one another overshoot together.
        damping, last = np.where(step * last < 0, damping / 2, damping), step
        rho[chosen] = old + damping * step
        if found.move(old, rho[chosen]) < tolerance:
            break
    fit, mode = fit.with_rho(rho), rho.copy()
    mode[chosen] = centre
    owners, odds, under_each = [], [], []
    for j, part in zip(chosen.tolist(), parts, strict=True):
        gram = fit.sums.gram[problem.spans[j], problem.spans[j]]
        kernels = [] if part.axes is None and len(gram) > _MOST_FEATURES else list(other_kernels(j))
        part = conditionals(swept, [j])[0] if kernels and part.axes is None else part
        # Each has the mean square of the subspace's own, so that one prior on rho serves all.
        scaled = (item * gram.trace() / np.vdot(item, gram) for _, item in kernels)
        under_each += [part, *map(part.under, scaled)]
        owners += [j] * (1 + len(kernels))
        odds += [0.0, *(item.odds for item in kernels)]
    if len(under_each) > len(parts):
        found = Quadrature(under_each, *(item[owners] for item in (dispersion, unit, lower, mode)))
    ridges, shapes = {}, {}
    for j in chosen.tolist():
        members, first = np.flatnonzero(np.equal(owners, j)), problem.spans[j].start
        if len(members) == 1:
            ridges[j] = _one_kernel(found, members[0])
        else:
            own = np.take(odds, members)
            ridges[j], shapes[j] = _several_kernels(found, members, own, first, dispersion[j])
    return Average.of(fit, dispersion, mode, ridges, tuple(shapes.values()))
