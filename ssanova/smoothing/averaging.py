"""Averaging the fit over the smoothing parameters, by quadrature.

On the working model, a subspace given the rest is a sequence of normal means: u_i with information
d_i. Its posterior in rho is then a sum over a grid. The mean and the within-lambda variance of that
mixture are exactly those of a ridge with a penalty for each direction, and its between-lambda
variance is added to the covariance. Each subspace is taken with the others at the rho that is most
like their own mixtures, until none moves.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import TINY, Array
from ssanova.linalg.cholesky import cholesky, invert, solve
from ssanova.smoothing.mixture import Mixture, Prior
from ssanova.smoothing.problem import Fit

# These three are tuned on simulations, for the loss and the coverage in docs/calibration.md.
PRIOR = Prior(spike=0.45, main_effect=1.4)
# Intervals use a prior with this much less of a spike, or a slight bend would be taken for none.
_CAUTION = 0.6
# A curve in a skewed variable often steepens at its dense end, as a logarithm does, by more than
# the local penalty expects. So intervals allow for this much more squared bias.
_LOCAL_BIAS = 0.7

_STEPS = 0.2 * np.arange(-20, 21)  # the grid is their sinh: fine at the mode, and 27 units each way
_WIDEST = 2.4  # the grid's unit in rho, for a vague posterior; it is then spaced by 0.5 at the mode
# In log amplitude, the prior ends at 5 (150 times its scale), or 3 past a mode that is near that.
_LARGEST, _MARGIN = 5.0, 3.0
_MOST_SWEEPS, _MOST_GRIDS = 30, 8  # over the subspaces, and moves of a grid; they only end cycles
_MOST_Z = 6  # standard deviations of a score over bins, beyond which it is their artefact
_SHARP_EDF = 20  # which fix rho to a standard error of under 0.4, so its posterior is narrow
_OFF_THE_SPIKE = 6.0  # in rho: a vanished subspace starts at a twentieth of its prior scale


def prior_rho(fit: Fit, dispersion: Array | float, interactions: Array) -> Array:
    """Return the rho at which each subspace's weighted root mean square is its prior's scale."""
    squares = (fit.sums.gram.diagonal() @ fit.problem.members + TINY) / fit.total_weight
    return PRIOR.unit_rho(fit, dispersion, interactions, squares)


class Conditional(NamedTuple):
    """A subspace's likelihood with the rest integrated out: d and u, along some axes.

    With no `axes` they are the features' own.
    """

    information: Array
    score: Array
    axes: Array | None

    @classmethod
    def of(cls, information: Array, score: Array) -> Conditional:
        values, axes, _ = lapack.dsyevd(information, lower=True)
        return cls(np.maximum(values, 0), score @ axes, axes)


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
        mass = np.exp(density - top) * np.cosh(_STEPS)[:, None] * width
        self.evidence = top + np.log(mass.sum(axis=0))
        weighted = (mass / mass.sum(axis=0))[:, self.owner] * self.variance
        self.mean_variance = weighted.sum(axis=0)
        self.penalty = (weighted * penalty).sum(axis=0) / self.mean_variance
        self._mass, self._excess = mass, grid - unit

    @property
    def cautious(self) -> Array:
        """The weights of the grid under the prior that intervals use, for each direction."""
        mass = self._mass * np.exp(-_CAUTION / 2 * np.logaddexp(0, self._excess))
        return (mass / mass.sum(axis=0))[:, self.owner]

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


def _blocks(fit: Fit, found: Quadrature) -> Iterator[tuple[slice, slice, Array | None]]:
    """Yield each chosen subspace's columns, its place in the quadrature, and its axes."""
    chosen = np.flatnonzero(fit.problem.chosen)
    for j, start, part in zip(chosen, found.starts, found.parts, strict=True):
        yield fit.problem.spans[j], slice(start, start + len(part.score)), part.axes


@dataclass(frozen=True, eq=False)
class Average(Mixture):
    """The mixture by quadrature: a ridge whose `penalty` is a matrix. Its `rho` is the mode."""

    fit: Fit
    quadrature: Quadrature
    penalty: Array

    @classmethod
    def of(cls, fit: Fit, found: Quadrature, dispersion: Array) -> Average:
        """Return it at a fit whose rho is the typical one."""
        penalty, mode = np.diag(fit.penalty), fit.rho.copy()
        mode[fit.problem.chosen] = found.mode
        for own, place, axes in _blocks(fit, found):
            values = found.penalty[place]
            penalty[own, own] = np.diag(values) if axes is None else (axes * values) @ axes.T
        lower = cholesky(fit.sums.gram + penalty, 0.0)
        beta, inverse = fit.beta + solve(lower, fit.sums.score - penalty @ fit.beta), invert(lower)
        edf = 1 - np.einsum("ij,ij->i", inverse, penalty)
        return cls(dispersion, beta, inverse, edf, mode, fit.rho, fit, found, penalty)

    def at(self, fit: Fit) -> Average:
        return self if fit is self.fit else self.of(fit, self.quadrature, self.dispersion)

    def between(self, local: Array) -> Array:
        found, moves = self.quadrature, []
        weights, excess = found.cautious, found.variance / found.mean_variance - 1
        pulls = found.score * excess * np.sqrt(weights)
        wider = np.maximum((weights * excess).sum(axis=0), 0) / found.mean_variance
        chosen = self.fit.problem.chosen
        wider += _LOCAL_BIAS * local[chosen][found.owner] * found.penalty
        wider *= self.dispersion[chosen][found.owner]
        for own, place, axes in _blocks(self.fit, found):
            along = self.inverse[own] if axes is None else axes.T @ self.inverse[own]
            moves += [pulls[:, place] @ along, np.sqrt(wider[place])[:, None] * along]
        root = np.concatenate(moves)
        return root.T @ root

    def sandwich(self, meat: Array, scale: float) -> Array:
        bias = self.penalty * (self.fit.problem.members @ self.dispersion)
        return self.inverse @ (meat + bias) @ self.inverse


def average(fit: Fit, dispersion: Array, interactions: Array, tolerance: float) -> Average:
    """Average over the chosen entries of rho; `dispersion` is the noise in each subspace."""
    problem, chosen = fit.problem, np.flatnonzero(fit.problem.chosen)
    unit, lower = prior_rho(fit, dispersion, interactions), problem.bounds(fit.sums.gram)[0]
    rho = np.where(problem.chosen, np.minimum(fit.rho, unit + _OFF_THE_SPIKE), fit.rho)
    centre, last, damping = rho[chosen], np.zeros(len(chosen)), np.ones(len(chosen))
    for _ in range(_MOST_SWEEPS):
        parts = conditionals(fit.with_rho(rho), chosen.tolist(), sharp=True)
        found = Quadrature(parts, dispersion[chosen], unit[chosen], lower[chosen], centre)
        old, centre, rho = rho[chosen], found.mode, rho.copy()
        step = found.typical - old
        # Subspaces that can stand in for one another overshoot together.
        damping, last = np.where(step * last < 0, damping / 2, damping), step
        rho[chosen] = old + damping * step
        if found.move(old, rho[chosen]) < tolerance:
            break
    return Average.of(fit.with_rho(rho), found, dispersion)
