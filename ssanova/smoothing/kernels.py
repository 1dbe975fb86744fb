"""One subspace's mixture over rho and over kernels, as the ridge that has its moments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ssanova.arrays import TINY, Array
from ssanova.kernels.marginal import triangle
from ssanova.linalg.cholesky import cholesky, invert
from ssanova.smoothing.mixture import NormalMixture, Ridge
from ssanova.smoothing.quadrature import PRIOR, Conditional, Quadrature

# A kink's grid, as rho above its unit. It leaves out the spike, where a kink is no different from
# any other slight bend, and one degree of freedom needs no finer steps.
_KINK_STEP = 2.0
_KINK_GRID = np.arange(-4, 7, _KINK_STEP)[:, None]
_LEAST_WEIGHT = 2e-4  # of a prior that is kept for draws, of which it would give two in 10,000


class Kernel(NamedTuple):
    """A `covariance` of a subspace's coefficients, with its prior log `odds` against white ones."""

    odds: float
    covariance: Array


class Kernels(NamedTuple):
    """A subspace's other priors: `kernels`, and `kinks` (columns) that share these log odds."""

    kernels: list[Kernel]
    kinks: Array
    kink_odds: float

    def scaled(self, gram: Array) -> Kernels:
        """Give each the mean square of white coefficients, so that one prior on rho serves all."""
        total, own = gram.trace(), np.einsum("ij,ij->j", self.kinks, gram @ self.kinks)
        kernels = [Kernel(odds, item * total / np.vdot(item, gram)) for odds, item in self.kernels]
        return Kernels(kernels, self.kinks * np.sqrt(total / (own + TINY)), self.kink_odds)


class Priors(NamedTuple):
    """Some priors (rows) that are diagonal along the same `axes`, with their log posterior `mass`.

    Under each, the coefficients of the axes have these `means`, and `variances` at unit dispersion.
    """

    mass: Array
    axes: Array
    means: Array
    variances: Array

    @classmethod
    def on_grid(cls, found: Quadrature, k: int, axes: Array, odds: float) -> Priors:
        variances = found.variance[:, found.place(k)]
        mass = np.log(found.weights[:, k] + TINY) + found.evidence[k] + odds
        return cls(mass, axes, variances * found.parts[k].score, variances)

    @classmethod
    def of_kinks(cls, own: Conditional, others: Kernels, unit: float, dispersion: float) -> Priors:
        """Each has one axis, so its posterior needs no decomposition."""
        axes, penalty = np.asarray(own.axes).T @ others.kinks, np.exp(unit + _KINK_GRID)
        score, variances = own.score @ axes, 1 / (own.information @ axes**2 + penalty)
        mass = (score**2 * variances / dispersion + np.log(penalty * variances)) / 2
        mass += PRIOR.log_density(-_KINK_GRID / 2) + np.log(_KINK_STEP / max(len(score), 1))
        variances = (variances[:, :, None] * np.eye(len(score))).reshape(mass.size, len(score))
        return cls(mass.ravel() + others.kink_odds, axes, variances * score, variances)


def one_kernel(found: Quadrature, k: int) -> Ridge:
    """All its priors are diagonal along the same axes, and so is the ridge."""
    (_, score, axes), own = found.parts[k], found.place(k)
    excess = found.variance[:, own] / found.mean_variance[own] - 1
    pulls = score * excess * np.sqrt(found.weights[:, [k]])
    if axes is None:
        return Ridge(np.diag(found.penalty[own]), pulls)
    return Ridge(axes * found.penalty[own] @ axes.T, pulls @ axes.T)


def several_kernels(
    own: Conditional, priors: list[Priors], first: int, dispersion: float
) -> tuple[Ridge, NormalMixture]:
    """Mix some priors, whose axes are combinations of the subspace's `own`."""
    information, score, features = own
    assert features is not None
    weights = softmax(np.concatenate([item.mass for item in priors]))
    edges, kept = np.cumsum([len(item.mass) for item in priors])[:-1], weights > _LEAST_WEIGHT
    shares = zip(priors, np.split(weights, edges), strict=True)
    variance = sum(item.axes * (share @ item.variances) @ item.axes.T for item, share in shares)
    precision = invert(cholesky(np.asarray(variance), 0.0))
    means = np.vstack([item.means @ item.axes.T for item in priors])
    pulls = triangle((means @ precision - score) * np.sqrt(weights)[:, None])
    ridge = Ridge(features @ (precision - np.diag(information)) @ features.T, pulls @ features.T)
    variances = np.vstack([item.variances @ np.square(features @ item.axes).T for item in priors])
    moments = means[kept] @ features.T, np.sqrt(dispersion * variances[kept])
    return ridge, NormalMixture.of(first, weights[kept], *moments)
