"""Criteria evaluated on a converged fit, including those that need each row's own influence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.families.family import Family
from ssanova.solver.algebra import BreakdownError, solve
from ssanova.solver.criteria import Criterion
from ssanova.solver.problem import Fit, settle
from ssanova.solver.sums import Adjoint, Block, HeldRows
from ssanova.solver.working import WorkingModel

_PROBE_SIZE = 1e-3


class Objective(ABC):
    """A criterion in units of log likelihood."""

    @abstractmethod
    def value(self, fit: Fit) -> float:
        """Return the criterion."""

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        """Return the criterion and its gradient in rho."""
        raise NotImplementedError

    def score(self, fit: Fit, saturated: float) -> float:
        """Return the criterion on the papers' scale; OBS is the loss plus `saturated`."""
        return (self.value(fit) + saturated) / fit.problem.count


def _through_beta(fit: Fit, slope: Array) -> Array:
    """Return the gradient in rho of a function whose gradient in beta is `slope`."""
    return -(solve(fit.newton_factor, slope) * fit.penalty * fit.beta) @ fit.problem.members


@dataclass(frozen=True)
class Converged(Objective):
    """A `Criterion` at convergence."""

    criterion: Criterion

    def value(self, fit: Fit) -> float:
        return WorkingModel(fit, self.criterion).at(fit.rho).value

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        model = WorkingModel(fit, self.criterion)
        point = model.at(fit.rho)
        return point.value, model.corrected(point).derivatives(point)[0]

    def score(self, fit: Fit, saturated: float) -> float:
        totals = WorkingModel(fit, self.criterion).at(fit.rho).totals
        return self.criterion.score(totals, fit, saturated)


class _LeaveOneSums(NamedTuple):
    value: float
    on_inverse: Array | None
    on_beta: Array | None


def _leave_one_out(
    block: Block, family: Family, beta: Array, inverse: Array, gradient: bool
) -> _LeaveOneSums:
    local, weight = block.local(family, beta), block.count * block.precision
    spread = block.precision * block.x.quadratic(inverse)
    kept = np.maximum(1 - spread * local.weight, 1e-12)
    if family.linear:
        value = local.score**2 / kept**2
        on_spread, on_eta = 2 * value / kept, -2 * local.score / kept**2
    else:
        extra = block.y * local.score * spread / kept
        value, on_spread = local.loss + extra, block.y * local.score / kept**2
        on_eta = (extra * local.tilt - block.y) * spread * local.weight / kept - local.score
    if not gradient:
        return _LeaveOneSums(weight @ value, None, None)
    on_inverse = block.x.gram(weight * block.precision * on_spread)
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
                inverse=fit.inverse,
                gradient=gradient,
            )
        )

    def value(self, fit: Fit) -> float:
        return _as_log_likelihood(fit, self._sums(fit, False).value, fit.family.linear)[0]

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        total, on_inverse, on_beta = self._sums(fit, True)
        on_gram = -fit.inverse @ on_inverse @ fit.inverse
        if not fit.family.linear:
            on_beta = on_beta + fit.problem.drift(fit.family, fit.beta, Adjoint(on_gram))
        assert on_beta is not None
        gradient = (on_gram.diagonal() * fit.penalty) @ fit.problem.members
        value, slope = _as_log_likelihood(fit, total, fit.family.linear)
        return value, slope * (gradient + _through_beta(fit, on_beta))

    def score(self, fit: Fit, saturated: float) -> float:
        return (self._sums(fit, False).value + saturated) / fit.problem.count


def _as_log_likelihood(fit: Fit, total: float, profile: bool) -> tuple[float, float]:
    """Free a loss of its units and tame its range, if `profile`; return it with its derivative."""
    if not profile:
        return float(total), 1.0
    total += fit.problem.noise
    return fit.problem.count / 2 * float(np.log(total)), fit.problem.count / 2 / total


@dataclass(frozen=True, eq=False)
class RandomGacv(Objective):
    """ranGACV: Lin et al. (2000), equation 22. Each column of `probes` perturbs the outcome."""

    block: Block
    probes: Array
    alpha: float = 1.0
    multistep: bool = False

    def value(self, fit: Fit) -> float:
        block, root = self.block, np.sqrt(self.block.count)
        noise = self.probes * root[:, None]
        if self.multistep:
            shifts = _PROBE_SIZE * noise.T / (block.count * block.precision)
            moves = np.array([self._response(fit, shift) for shift in shifts]) / _PROBE_SIZE
        else:
            moves = solve(fit.factor, block.x.project(noise)).T
        changes = block.x.predict(moves).T * noise
        weight = block.precision * block.local(fit.family, fit.beta).weight
        # A row of several observations has one probe; the others add their expectation to e'e.
        total = (self.probes**2).sum(axis=0) + fit.problem.count - len(root)
        left = total - weight @ changes
        if left.min() < fit.problem.count / 10:
            # Where a row's weight all but vanishes, a probe can put tr A above n.
            left = np.maximum(left, max(fit.problem.count - fit.edf.sum(), 1e-8) / 10)
        return fit.sums.loss + self.alpha * fit.sums.spread * float(
            np.mean(changes.sum(axis=0) / left)
        )

    def _response(self, fit: Fit, shift: Array) -> Array:
        """Return the converged change in beta when y moves by `shift`."""
        block = self.block
        weight = block.count * block.precision
        push, beta = block.x.project(weight * shift), fit.beta
        # The canonical score is linear in y, so the perturbed outcome need not be a valid one.
        for _ in range(50):
            score = block.x.project(weight * block.local(fit.family, beta).score)
            step = solve(fit.factor, score + push - fit.penalty * beta)
            beta = beta + step
            if not fit.distance(step) > 1e-9:
                break
        return beta - fit.beta


@dataclass(frozen=True, eq=False)
class KFold(Objective):
    """The held-out loss; each row of `held` gives the observations that one fold leaves out."""

    block: Block
    held: Array
    _starts: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def _total(self, fit: Fit) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros_like(fit.rho)
        for fold, held in enumerate(self.held):
            rows = HeldRows([replace(self.block, count=self.block.count - held)])
            problem = replace(fit.problem, rows=rows)
            try:
                start = self._starts.pop(fold, fit.beta)
                trained = settle(Fit.at(problem, fit.family, start, fit.rho), 1e-6)
            except BreakdownError:  # the fold's last fit may have been at a very different rho
                trained = settle(Fit.at(problem, fit.family, fit.beta, fit.rho), 1e-6)
            if trained.converged:
                self._starts[fold] = trained.beta
            local, weight = self.block.local(fit.family, trained.beta), held * self.block.precision
            total += weight[held > 0] @ local.loss[held > 0]
            gradient += _through_beta(
                trained, -self.block.x.project(weight * np.where(held > 0, local.score, 0))
            )
        return total, gradient

    def value(self, fit: Fit) -> float:
        return self.with_gradient(fit)[0]

    def with_gradient(self, fit: Fit) -> tuple[float, Array]:
        total, gradient = self._total(fit)
        value, slope = _as_log_likelihood(fit, total, True)
        return value, slope * gradient

    def score(self, fit: Fit, saturated: float) -> float:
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
