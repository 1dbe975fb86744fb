"""Averaging the fit over the smoothing parameters by sampling: `method="bayes"`.

On the working Gaussian model, a subspace's rho given the others has a density that one small
eigendecomposition gives on a whole grid. Gibbs sampling from those grids needs no tuning.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import TINY, Array
from ssanova.linalg.cholesky import cholesky, invert
from ssanova.smoothing.mixture import Mixture, Prior
from ssanova.smoothing.problem import RESOLVED, Fit

PRIOR = Prior(spike=0.6, main_effect=2.0)  # tuned on simulations, and fixed by its release
# The budget in draws of one subspace; a sweep costs about three more than its own. Together with
# the fewest sweeps, this leaves a typical fit 0.02 standard errors from another seed's.
_DRAWS, _SWEEP_COST, _LEAST_SWEEPS = 200, 3, 30
_BURN_IN = 3  # sweeps at the conditional medians; few, as they start from REML's mode
_SPACING, _MARGIN = 0.2, 3  # in log amplitude: the grid's, and its reach past a mode beyond it
_GRID = np.arange(-9.0, 5.0, _SPACING)  # which holds 99% of the prior
_OFF_THE_SPIKE = 4  # in rho: a vanished subspace starts at a seventh of its prior scale


@dataclass(frozen=True, eq=False)
class Sampled(Mixture):
    """The mixture by sampling. `spread` is the covariance over rho of beta's mean."""

    spread: Array
    gram: Array

    def between(self) -> Array:
        return self.spread

    def sandwich(self, meat: Array, scale: float) -> Array:
        inverse = self.inverse
        return scale * inverse + inverse @ (meat - scale * self.gram) @ inverse


@dataclass(frozen=True, eq=False)
class _Grid:
    """A subspace's trial values, and the part of their log density that no other rho affects."""

    columns: slice
    rho: Array
    penalty: Array
    density: Array

    @classmethod
    def of(cls, members: Array, unit: float, lowest: float, found: float) -> _Grid:
        # The grid follows a subspace that the data place far beyond the prior's reach.
        extra = np.arange(_GRID[-1] + _SPACING, (unit - found) / 2 + _MARGIN, _SPACING)
        amplitude = np.concatenate([_GRID, extra])
        amplitude = amplitude[(unit - 2 * amplitude >= lowest) | (amplitude == amplitude[0])]
        rho, own = unit - 2 * amplitude, np.flatnonzero(members)
        density = PRIOR.log_density(amplitude) + len(own) * rho / 2
        return cls(slice(own[0], own[-1] + 1), rho, np.exp(rho)[:, None], density)


def _unit_rho(fit: Fit, scale: float, interactions: Array) -> Array:
    """Return the rho at which each subspace's prior amplitude, null space aside, is one unit."""
    problem, gram = fit.problem, fit.problem.plain_gram
    null = problem.subspace_of < 0
    explained = np.linalg.solve(gram[np.ix_(null, null)], gram[null])
    variance = np.maximum(np.diag(gram) - np.einsum("ij,ij->j", gram[null], explained), 0)
    least = RESOLVED * np.diag(gram) @ problem.members + TINY
    squares = np.maximum(variance @ problem.members, least) / problem.count
    return PRIOR.unit_rho(fit, scale, interactions, squares)


def average(fit: Fit, scale: float, interactions: Array, rng: np.random.Generator) -> Sampled:
    """Sample rho on the working model at a fit, and return the moments of the mixture."""
    problem, gram = fit.problem, fit.sums.gram
    chosen = np.flatnonzero(problem.chosen)
    unit, (lower, _) = _unit_rho(fit, scale, interactions), problem.bounds(gram)
    grids = [_Grid.of(problem.subspace_of == j, unit[j], lower[j], fit.rho[j]) for j in chosen]

    sweeps = max(_DRAWS // (_SWEEP_COST + len(chosen)), _LEAST_SWEEPS)
    uniforms = rng.permuted(np.tile((np.arange(sweeps) + 0.5) / sweeps, (len(chosen), 1)), axis=1)
    uniforms = np.hstack([np.full((len(chosen), _BURN_IN), 0.5), uniforms])
    rho = np.where(problem.chosen, np.minimum(fit.rho, unit + _OFF_THE_SPIKE), fit.rho)
    betas, draws = [], []
    total, edf = np.zeros_like(gram), np.zeros(len(gram))
    for sweep in range(sweeps + _BURN_IN + 1):
        penalty = problem.penalty(rho)
        inverse = invert(cholesky(gram, penalty))
        beta = fit.beta + inverse @ (fit.sums.score - penalty * fit.beta)
        if sweep > _BURN_IN:
            betas.append(beta.copy())
            draws.append(rho.copy())
            total += inverse
            edf += np.maximum(1 - np.diag(inverse) * penalty, 0)
        if sweep == sweeps + _BURN_IN:
            break
        for k, (j, grid) in enumerate(zip(chosen, grids, strict=True)):
            current, own = np.exp(rho[j]), grid.columns
            variance, axes, _ = lapack.dsyevd(inverse[own, own], lower=True)
            variance = np.minimum(np.maximum(variance, RESOLVED * variance[-1]), 1 / current)
            mean = beta[own] @ axes
            change = grid.penalty - current
            ratio = (1 - current * variance) + grid.penalty * variance
            shrinkage = change / ratio
            density = grid.density - (shrinkage @ (mean**2 / scale) + np.log(ratio).sum(axis=1)) / 2
            mass = np.exp(density - density.max()).cumsum()
            pick = int(mass.searchsorted(uniforms[k, sweep] * mass[-1]))
            rho[j] = grid.rho[pick]
            # Only the subspaces still to come in this sweep need the new mean and covariance.
            later = slice(own.stop, None)
            cross = inverse[later, own] @ axes
            gain = cross * shrinkage[pick]
            inverse[later, later] -= gain @ cross.T
            beta[later] -= gain @ mean
    centre = np.mean(betas, axis=0)
    return Sampled(
        dispersion=np.full(len(rho), scale),
        beta=centre,
        inverse=total / sweeps,
        edf=edf / sweeps,
        rho=np.median(draws, axis=0),
        typical=-np.log(np.exp(np.negative(draws)).mean(axis=0)),  # as faint features see it
        spread=(betas - centre).T @ (betas - centre) / sweeps,
        gram=gram,
    )
