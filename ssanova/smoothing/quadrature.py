"""The posterior of one subspace's rho, as a sum over a grid.

On the working model, a subspace given the rest is a sequence of normal means: u_i with
information d_i.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import TINY, Array
from ssanova.linalg.cholesky import cholesky, invert
from ssanova.smoothing.mixture import Prior
from ssanova.smoothing.problem import Fit

PRIOR = Prior(spike=0.42, main_effect=2.5)  # tuned, as in docs/maintainers/studies.md

# The grid is the sinh of these steps: fine at the mode, and 27 units each way.
_STEP = 0.2
_STEPS = _STEP * np.arange(-20, 21)
_WIDEST = 2.4  # the grid's unit in rho, for a vague posterior; it is then spaced by 0.5 at the mode
# In log amplitude, the prior ends at 5 (150 times its scale), or 3 past a mode that is near that.
_LARGEST, _MARGIN = 5.0, 3.0
_MOST_GRIDS = 8  # moves of a grid; it only ends a cycle
_MOST_Z = 6  # standard deviations of a score over bins, beyond which it is their artefact
_SHARP_EDF = 20  # which fix rho to a standard error of under 0.4, so its posterior is narrow
_JITTER = 1e-10  # of a kernel's variances: above the rounding error of its correlations


def prior_rho(fit: Fit, dispersion: Array | float, interactions: Array) -> Array:
    """Return the rho at which each subspace's weighted root mean square is its prior's scale."""
    squares = (fit.sums.gram.diagonal() @ fit.problem.members + TINY) / fit.total_weight
    return PRIOR.unit_rho(fit, dispersion, interactions, squares)


class Conditional(NamedTuple):
    """A subspace's likelihood with the rest integrated out: d and u, along some axes.

    Its prior is white in the coefficients of the `axes` (columns), or with none, of the features.
    """

    information: Array
    score: Array
    axes: Array | None

    @classmethod
    def of(cls, information: Array, score: Array) -> Conditional:
        values, axes, _ = lapack.dsyevd(information, lower=True)
        return cls(np.maximum(values, 0), score @ axes, axes)

    def under(self, covariance: Array) -> Conditional:
        """Return it under another prior, along combinations of its own axes."""
        assert self.axes is not None
        root = self.axes.T @ cholesky(covariance, _JITTER * covariance.diagonal() + TINY)
        values, rotation, _ = lapack.dsyevd(root.T * self.information @ root, lower=True)
        axes = root @ rotation
        return Conditional(np.maximum(values, 0), self.score @ axes, axes)


def conditionals(fit: Fit, subspaces: Sequence[int], sharp: bool = False) -> list[Conditional]:
    """If `sharp`, a subspace whose rho is well determined is taken as independent features.

    That keeps the slopes in rho of its likelihood and of its estimate, which is all that a narrow
    posterior sees, and saves the decomposition of a large matrix.
    """
    factor, beta = fit.factor, fit.beta + fit.scoring_step
    result = []
    for j in subspaces:
        own = fit.problem.spans[j]
        if sharp and fit.edf[own].sum() > _SHARP_EDF:
            variances = factor.variances[own]
            part = Conditional(fit.edf[own] / variances, beta[own] / variances, None)
        else:
            columns = factor.root[own.start :, own]
            precision = invert(cholesky(columns.T @ columns, 0.0))
            score = precision @ beta[own]
            precision.flat[:: len(precision) + 1] -= fit.penalty[own]
            part = Conditional.of(precision, score)
        if fit.correction is not None:
            # An exact score over a binned information is boundless where the bins see nothing.
            seen = part.information * fit.dispersion * (1 + part.information / fit.penalty[own][0])
            part = part._replace(
                score=np.clip(part.score, *np.outer([-_MOST_Z, _MOST_Z], seen**0.5))
            )
        result.append(part)
    return result


class Quadrature:
    """The posteriors of several subspaces' rho, each on its own grid (columns)."""

    def __init__(
        self,
        parts: Sequence[Conditional],
        dispersion: Array,
        unit: Array,
        lower: Array,
        centre: Array,
    ) -> None:
        sizes = np.array([len(part.score) for part in parts])
        self.parts, self.starts = parts, np.cumsum(sizes) - sizes
        self.owner = np.repeat(np.arange(len(parts)), sizes)
        self.information = d = np.concatenate([part.information for part in parts])
        self.score = np.concatenate([part.score for part in parts])
        self.squares = self.score**2 / dispersion[self.owner]
        for _ in range(_MOST_GRIDS):
            # Each degree of freedom gives about 1/2 of information on rho.
            edf = self._totals((d / (d + np.exp(centre)[self.owner])) ** 2)
            width = np.minimum(_WIDEST * np.sqrt(2 / (edf + TINY)), _WIDEST)
            grid = centre + width * np.sinh(_STEPS)[:, None]
            penalty = np.exp(np.maximum(grid, lower))[:, self.owner]
            self.variance = 1 / (d + penalty)
            density = self._totals(self.squares * self.variance + np.log(penalty * self.variance))
            density = density / 2 + PRIOR.log_density((unit - grid) / 2)
            density -= np.maximum(lower - grid, 0) ** 2
            self.mode = np.maximum(_vertex(grid, density), lower)
            settled, centre = (np.abs(self.mode - centre) < width / 2).all(), self.mode
            if settled:
                break
        # The prior's tail is tapered, or a direction with no data would have no finite variance.
        density -= np.exp(np.minimum(unit - 2 * _LARGEST, self.mode - 2 * _MARGIN) - grid)
        top = density.max(axis=0)
        mass = np.exp(density - top) * np.cosh(_STEPS)[:, None] * width * _STEP
        self.evidence = top + np.log(mass.sum(axis=0))
        self.weights = mass / mass.sum(axis=0)
        weighted = self.weights[:, self.owner] * self.variance
        self.mean_variance = weighted.sum(axis=0)
        self.penalty = (weighted * penalty).sum(axis=0) / self.mean_variance

    def place(self, k: int) -> slice:
        """Return the directions of one part."""
        return slice(self.starts[k], self.starts[k] + len(self.parts[k].score))

    def _totals(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    @property
    def typical(self) -> Array:
        """The one rho for each subspace that is most like its mixture."""
        share = self.information * self.penalty * self.mean_variance**2 + TINY
        return self._totals(share * np.log(self.penalty)) / self._totals(share)

    def move(self, old: Array, new: Array) -> float:
        """Return the most that a change of rho moves one subspace, in standard errors."""
        before, after = (1 / (self.information + np.exp(rho)[self.owner]) for rho in (old, new))
        squared = self.squares * (after - before) ** 2 / np.maximum(before, after)
        return float(np.sqrt(self._totals(squared).max()))


def _vertex(grid: Array, density: Array) -> Array:
    """Return the top of the parabola through each column's highest point and its neighbours."""
    near = density.argmax(axis=0).clip(1, len(grid) - 2) + np.arange(-1, 2)[:, None]
    x, y = np.take_along_axis(grid, near, 0), np.take_along_axis(density, near, 0)
    slopes, middles = (y[1:] - y[:-1]) / (x[1:] - x[:-1]), (x[1:] + x[:-1]) / 2
    share = slopes[0] / np.maximum(slopes[0] - slopes[1], np.sqrt(TINY))
    return middles[0] + share.clip(-0.5, 1.5) * (middles[1] - middles[0])
