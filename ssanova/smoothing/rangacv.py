"""Randomised GACV."""

from dataclasses import dataclass

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.linalg.rows import Block
from ssanova.smoothing.objectives import Objective
from ssanova.smoothing.problem import Fit

_PROBE_SIZE = 1e-3  # of a perturbation of y: small, so that the response is all but linear
_SOLVED = 1e-9  # a step in standard errors, which leaves six digits of that response
_LEAST_SHARE = 0.1  # of the residual degrees of freedom: a probe that leaves less is an accident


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
            moves = fit.factor.solve(block.x.project(noise)).T
        changes = block.x.predict(moves).T * noise
        weight = block.precision * fit.family.derivatives(block.y, block.eta(fit.beta)).weight
        # A row of several observations has one probe; the others add their expectation to e'e.
        total = (self.probes**2).sum(axis=0) + fit.problem.count - len(root)
        left = total - weight @ changes
        if left.min() < fit.problem.count * _LEAST_SHARE:
            # Where a row's weight all but vanishes, a probe can put tr A above n.
            left = np.maximum(left, max(fit.problem.count - fit.edf.sum(), TINY) * _LEAST_SHARE)
        return fit.sums.loss + self.alpha * fit.sums.covariation * float(
            np.mean(changes.sum(axis=0) / left)
        )

    def _response(self, fit: Fit, shift: Array) -> Array:
        """Return the converged change in beta when y moves by `shift`."""
        block = self.block
        weight = block.count * block.precision
        push, beta = block.x.project(weight * shift), fit.beta
        # The canonical score is linear in y, so the perturbed outcome need not be a valid one.
        for _ in range(fit.problem.control.most_pirls_steps):
            score = block.x.project(weight * fit.family.derivatives(block.y, block.eta(beta)).score)
            step = fit.factor.solve(score + push - fit.penalty * beta)
            beta = beta + step
            if not fit.distance(step) > _SOLVED:
                break
        return beta - fit.beta
