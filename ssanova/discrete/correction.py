"""Correcting sums over the binned X by one pass over the exact one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.sampling import thin
from ssanova.data.source import Source
from ssanova.discrete.binned import BinnedDesign
from ssanova.likelihoods.likelihood import Sums
from ssanova.linalg.rows import Rows
from ssanova.parallel import add_up
from ssanova.smoothing.problem import Fit

_CHECKED_ROWS = 2500  # which give a mean square to a few per cent
_BLUR_WEIGHT = 0.1  # the error in a variance, over binning's share of the residuals; tuned
_FROM_THE_END = (0, 0.4, 0.7)  # of a subspace: the features checked for waves; the last wave most
_LEAST_ERROR = 1e-4  # that so small a sample can vouch for


@dataclass(frozen=True, eq=False)
class ScoreCorrection:
    """What the binned sums lack at `beta`, where a step had this relative `error`.

    It is not `complete` once features have been added that it knows nothing of.
    """

    beta: Array
    loss: float
    pearson: float
    covariation: float
    score: Array
    error: float
    complete: bool = True

    def applied(self, sums: Sums, beta: Array, sign: int = 1) -> Sums:
        gained = self.score @ (beta - self.beta)
        return sums._replace(
            loss=sums.loss + sign * (self.loss - gained),
            pearson=sums.pearson + sign * (self.pearson - 2 * gained),
            covariation=sums.covariation + sign * self.covariation,
            score=sums.score + sign * self.score,
        )

    def carried(self, carry: Callable[[Array], Array]) -> ScoreCorrection:
        """Return it for a larger basis, where it still steers the search."""
        return replace(self, beta=carry(self.beta), score=carry(self.score), complete=False)

    def holds_at(self, fit: Fit, beta: Array, tolerance: float) -> bool:
        """Whether coefficients that solve the corrected equations solve the exact ones."""
        return self.complete and fit.distance(beta - self.beta, 0.0) < reach(self.error, tolerance)


def reach(error: float, tolerance: float) -> float:
    """Return how far a correction holds: it is wrong by a step's error times the move since."""
    return tolerance / 2 / max(error, _LEAST_ERROR)


def binning_errors(fit: Fit, binned: BinnedDesign, source: Source) -> tuple[float, float]:
    """Estimate, on a sample, the relative errors that binning gives a variance and a step.

    The first is measured where binning does most harm: on every unpenalised coefficient, and in
    each subspace on the feature that is half smoothed away. A step suffers more, because features
    that wave within a bin are taken for slower ones.
    """
    sample = thin(source.sample, source.schema, _CHECKED_ROWS)
    exact, rough = binned.design.block(sample), binned.block(sample).x
    problem, inverse = fit.problem, fit.factor.inverse
    products = fit.family.outer_products(exact, exact.x.eta(fit.beta, exact.offset))
    parts = [(exact.x.loaded(own), rough.loaded(own), weight) for own, weight in products]

    def blur(directions: Array) -> Array:
        # A row's error from binning is independent of its features, so only its square matters.
        return add_up((x.predict(directions) - b.predict(directions)) ** 2 @ w for x, b, w in parts)

    nearness = np.where(problem.members, np.abs(2 * fit.edf - 1)[:, None], np.inf)
    probed = np.concatenate([np.arange(problem.null_size), nearness.argmin(axis=0)])
    error = float(np.max(blur(inverse[probed]) / inverse.diagonal()[probed]))
    if fit.family.has_scale or not fit.family.discrete:
        # Where binning is a large part of the residuals, the correction is not linear in beta.
        own = float(blur(fit.beta))
        residual = fit.sums.pearson - own * (fit.correction is None)
        error = max(error, _BLUR_WEIGHT * own / max(residual, TINY))
    ends = problem.null_size + np.cumsum(problem.sizes) - 1
    probed = np.unique(ends - np.outer(_FROM_THE_END, problem.sizes)).astype(np.intp)
    units = (probed[:, None] == np.arange(len(fit.beta))).astype(float)
    sizes = add_up(x.predict(units) ** 2 @ weight for x, _, weight in parts)
    waviness = np.minimum(blur(units) / (sizes + TINY), 2)
    return error, error + float(np.max(np.sqrt(fit.edf[probed]) * waviness / 2))


def corrected(fit: Fit, exact: Rows, error: float) -> Fit:
    """Return the fit with exact sums at its beta, and the correction that keeps them so nearby."""
    new, old = fit.family.sums(exact, fit.beta, gram=False), fit.sums
    sums = new._replace(pearson=new.pearson + fit.problem.noise, gram=old.gram, hessian=old.hessian)
    plain = old if fit.correction is None else fit.correction.applied(old, fit.beta, -1)
    names = ("loss", "pearson", "covariation", "score")
    lacking = {name: getattr(sums, name) - getattr(plain, name) for name in names}
    return replace(fit, sums=sums, correction=ScoreCorrection(fit.beta, error=error, **lacking))
