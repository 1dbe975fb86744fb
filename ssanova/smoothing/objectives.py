"""Criteria evaluated on a converged fit, including those that need each row's own influence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.likelihoods.likelihood import Adjoint, Likelihood
from ssanova.linalg.rows import Block, HeldRows
from ssanova.smoothing.criteria import Criterion
from ssanova.smoothing.pirls import pirls
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.quadrature import PRIOR
from ssanova.smoothing.working import WorkingModel

_FOLD_TOLERANCE = Tolerance(1e-6, np.inf)  # a held-out loss has the error of beta, not its square
_LEAST_KEPT = 1e-12  # one minus a leverage, below which it is rounding error


class Objective(ABC):
    """A criterion in units of log likelihood."""

    @abstractmethod
    def value(self, fit: Fit) -> float:
        """Return the criterion."""

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        """Return the criterion and its gradient in rho."""
        raise NotImplementedError

    def reported(self, fit: Fit, saturated: float) -> float:
        """Return the criterion on the papers' scale; OBS is the loss plus `saturated`."""
        return (self.value(fit) + saturated) / fit.problem.count


def _through_beta(fit: Fit, slope: Array) -> Array:
    """Return the gradient in rho of a function whose gradient in beta is `slope`."""
    return -(fit.observed.solve(slope) * fit.penalty * fit.beta) @ fit.problem.members


@dataclass(frozen=True)
class Converged(Objective):
    """A `Criterion` at convergence."""

    criterion: Criterion

    def value(self, fit: Fit) -> float:
        return WorkingModel(fit, self.criterion).at(fit.rho).value

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        model = WorkingModel(fit, self.criterion)
        point = model.at(fit.rho)
        return point.value, model.following_weights(point).slopes(point)[0]

    def reported(self, fit: Fit, saturated: float) -> float:
        statistics = WorkingModel(fit, self.criterion).at(fit.rho).statistics
        return self.criterion.reported(statistics, fit, saturated)


@dataclass(frozen=True, eq=False)
class WithPrior(Objective):
    """REML less the log prior of the default method, whose scale is at the rho of `unit`."""

    reml: Converged
    unit: Array

    def _prior(self, fit: Fit) -> float:
        return float(PRIOR.log_density((self.unit - fit.rho) / 2) @ fit.problem.chosen)

    def value(self, fit: Fit) -> float:
        return self.reml.value(fit) - self._prior(fit)

    def reported(self, fit: Fit, saturated: float) -> float:
        value, problem = self.reml.reported(fit, saturated), fit.problem
        if problem.scale or not fit.family.has_scale:
            return value - self._prior(fit) / problem.count
        return value * float(np.exp(-2 * self._prior(fit) / (problem.count - problem.null_size)))


class _LeaveOneSums(NamedTuple):
    value: float
    on_inverse: Array | None
    on_beta: Array | None


def _leave_one_out(
    block: Block, family: Likelihood, beta: Array, inverse: Array, gradient: bool
) -> _LeaveOneSums:
    by_row, weight = family.derivatives(block.y, block.eta(beta)), block.count * block.precision
    variance = block.precision * block.x.quadratic(inverse)
    kept = np.maximum(1 - variance * by_row.weight, _LEAST_KEPT)
    if family.quadratic:
        value = by_row.score**2 / kept**2
        on_variance, on_eta = 2 * value / kept, -2 * by_row.score / kept**2
    else:
        extra = block.y * by_row.score * variance / kept
        value, on_variance = by_row.loss + extra, block.y * by_row.score / kept**2
        on_eta = (
            extra * by_row.dlog_weight - block.y
        ) * variance * by_row.weight / kept - by_row.score
    if not gradient:
        return _LeaveOneSums(weight @ value, None, None)
    on_inverse = block.x.gram(weight * block.precision * on_variance)
    return _LeaveOneSums(weight @ value, on_inverse, block.x.project(weight * on_eta))


@dataclass(frozen=True)
class LeaveOneOut(Objective):
    """PRESS for a Gaussian model, and otherwise ACV: Xiang and Wahba (1996), equation 2.7."""

    def _sums(self, fit: Fit, gradient: bool) -> _LeaveOneSums:
        return fit.problem.rows.sum(
            partial(
                _leave_one_out,
                family=fit.family,
                beta=fit.beta,
                inverse=fit.factor.inverse,
                gradient=gradient,
            )
        )

    def value(self, fit: Fit) -> float:
        return _as_log_likelihood(fit, self._sums(fit, False).value, fit.family.quadratic)[0]

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        total, on_inverse, on_beta = self._sums(fit, True)
        on_gram = -fit.factor.inverse @ on_inverse @ fit.factor.inverse
        if not fit.family.quadratic:
            on_beta = on_beta + fit.family.weight_gradient(
                fit.problem.rows, fit.beta, Adjoint(on_gram)
            )
        assert on_beta is not None
        gradient = (on_gram.diagonal() * fit.penalty) @ fit.problem.members
        value, slope = _as_log_likelihood(fit, total, fit.family.quadratic)
        return value, slope * (gradient + _through_beta(fit, on_beta))

    def reported(self, fit: Fit, saturated: float) -> float:
        return (self._sums(fit, False).value + saturated) / fit.problem.count


def _as_log_likelihood(fit: Fit, total: float, profile: bool) -> tuple[float, float]:
    """Free a loss of its units and tame its range, if `profile`; return it with its derivative."""
    if not profile:
        return float(total), 1.0
    total += fit.problem.noise
    return fit.problem.count / 2 * float(np.log(total)), fit.problem.count / 2 / total


@dataclass(frozen=True, eq=False)
class KFold(Objective):
    """The held-out loss; each row of `held` gives the observations that one fold leaves out."""

    block: Block
    held: Array

    def _total(self, fit: Fit) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros_like(fit.rho)
        for held in self.held:
            rows = HeldRows([replace(self.block, count=self.block.count - held)])
            problem = replace(fit.problem, rows=rows)
            start = Fit.at(problem, fit.family, fit.beta, fit.rho)
            trained = pirls(start, _FOLD_TOLERANCE)[0]
            by_row = fit.family.derivatives(self.block.y, self.block.eta(trained.beta))
            weight = held * self.block.precision
            total += weight[held > 0] @ by_row.loss[held > 0]
            gradient += _through_beta(
                trained, -self.block.x.project(weight * np.where(held > 0, by_row.score, 0))
            )
        return total, gradient

    def value(self, fit: Fit) -> float:
        return self.with_gradient(fit)[0]

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        total, gradient = self._total(fit)
        value, slope = _as_log_likelihood(fit, total, True)
        return value, slope * gradient

    def reported(self, fit: Fit, saturated: float) -> float:
        total = self._total(fit)[0]
        return (2 * total if fit.family.has_scale else total + saturated) / fit.problem.count


def deal_folds(count: Array, groups: Array | None, folds: int, rng: np.random.Generator) -> Array:
    """Share out observations, or whole groups, among folds at random."""
    units = np.arange(len(count)) if groups is None else groups
    fold = (rng.permutation(units.max() + 1) % folds)[units]
    held = (np.arange(folds)[:, None] == fold) * count
    if groups is None and (several := count > 1).any():
        whole = np.floor(count[several])
        dealt = rng.multinomial(whole.astype(np.int64), np.full(folds, 1 / folds)).T
        held[:, several] = dealt * count[several] / whole
    return held
