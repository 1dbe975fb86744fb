"""Averaging the fit over the smoothing parameters and the kernels, by quadrature.

Each subspace is taken with the others at the rho that is most like their own mixtures, until none
moves; and then under its other kernels too. The mean and the within-prior variance of the whole
mixture are exactly those of a ridge whose penalty is a matrix, and the variance between priors is
added to the covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.cholesky import cholesky, invert, solve
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.kernels import Kernels, Priors, one_kernel, several_kernels
from ssanova.smoothing.mixture import Mixture, NormalMixture, Ridge
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.quadrature import Conditional, Quadrature, conditionals, prior_rho

_MOST_SWEEPS = 30  # over the subspaces; it only ends a cycle
_OFF_THE_SPIKE = 6.0  # in rho: a vanished subspace starts at a twentieth of its prior scale
# Of a subspace whose rho is well determined. With more it is plainly rough, and its other kernels
# would cost more than the rest of the fit.
_MOST_FEATURES = 200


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
    other_kernels: Callable[[int], Kernels | None],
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
    places = dispersion, unit, lower, mode
    return Average.of(fit, dispersion, mode, *_over_kernels(swept, parts, other_kernels, *places))


def _over_kernels(
    fit: Fit,
    parts: list[Conditional],
    other_kernels: Callable[[int], Kernels | None],
    dispersion: Array,
    unit: Array,
    *bound_and_mode: Array,
) -> tuple[dict[int, Ridge], tuple[NormalMixture, ...]]:
    """Mix each chosen subspace's priors, given its conditional likelihood under its own kernel."""
    problem, chosen = fit.problem, np.flatnonzero(fit.problem.chosen).tolist()
    others, owners, under_each = {}, [], []
    for j, part in zip(chosen, parts, strict=True):
        own, rivals = problem.spans[j], []
        is_rough = part.axes is None and len(part.score) > _MOST_FEATURES
        if not is_rough and (kernels := other_kernels(j)):
            others[j] = kernels.scaled(fit.sums.gram[own, own])
            part = conditionals(fit, [j])[0] if part.axes is None else part
            rivals = [part.under(item.covariance) for item in others[j].kernels]
        under_each += [part, *rivals]
        owners += [j] * (1 + len(rivals))
    found = Quadrature(under_each, *(item[owners] for item in (dispersion, unit, *bound_and_mode)))
    ridges, shapes = {}, {}
    for j in chosen:
        part = under_each[k := owners.index(j)]
        if j not in others:
            ridges[j] = one_kernel(found, k)
            continue
        priors = [Priors.on_grid(found, k, np.eye(len(part.score)), 0.0)]
        for place, (odds, _) in enumerate(others[j].kernels, k + 1):
            priors.append(Priors.on_grid(found, place, np.asarray(under_each[place].axes), odds))
        priors.append(Priors.of_kinks(part, others[j], unit[j], dispersion[j]))
        ridges[j], shapes[j] = several_kernels(part, priors, problem.spans[j].start, dispersion[j])
    return ridges, tuple(shapes.values())
