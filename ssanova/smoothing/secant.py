"""The curvature that working models miss, learnt from how their gradients change on a refresh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.smoothing.problem import VANISHED, Fit

# A search that follows W starts with this curvature in z, and trusts it this far, so that it ends
# in the nearest minimum; any other may go anywhere. They are tuned on the stress study, as are:
_FIRST_CURVATURE, _FIRST_RADIUS, _ANY_RADIUS = 0.05, 2.5, 100.0
_SHRINKAGE, _LEAST_RADIUS = 0.7, 0.3  # after an overshoot: the radius over that step, and its least
_NO_MOVE = 1e-6  # a squared move in z so short that the change in the gradient is only noise
_NEAR_ZERO = 1e-200  # keeps a quotient by a vanished subspace's slope finite


@dataclass(frozen=True, eq=False)
class Secant:
    """A quadratic about `origin`, to add to a working model, and how far the sum is trusted.

    Without it, refreshes overshoot one another for ever where the criterion is flat. It is written
    in ``z = log(1 + exp(pivot - rho))``, which stays bounded as a subspace vanishes. `expected` is
    the last model's gradient in z at the point that it chose.
    """

    pivot: Array
    chosen: Array
    curvature: Array
    origin: Array
    radius: float = _FIRST_RADIUS
    expected: Array | None = None

    @classmethod
    def first(cls, fit: Fit, cautious: bool) -> Secant:
        pivot = fit.problem.bounds(fit.sums.gram)[1] - np.log(VANISHED)
        curvature = cautious * _FIRST_CURVATURE * np.eye(len(pivot))
        radius = _FIRST_RADIUS if cautious else _ANY_RADIUS
        return cls(pivot, fit.problem.chosen, curvature, np.logaddexp(0, pivot - fit.rho), radius)

    def _shift(self, rho: Array) -> tuple[Array, Array]:
        """Return z less the origin, and minus its slope in rho."""
        z = np.logaddexp(0, self.pivot - rho)
        return z - self.origin, np.maximum(-np.expm1(-z), _NEAR_ZERO)

    def value(self, rho: Array) -> float:
        shift = self._shift(rho)[0]
        return shift @ self.curvature @ shift / 2

    def derivatives(self, rho: Array) -> tuple[Array, Array]:
        shift, slope = self._shift(rho)
        pull = self.curvature @ shift
        hessian = self.curvature * slope * slope[:, None] + np.diag(pull * slope * (1 - slope))
        return -slope * pull, hessian

    def trusted(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds on rho to the radius."""
        z = np.maximum(self.origin + self.radius * np.array([[1], [-1]]), np.sqrt(_NEAR_ZERO))
        low, high = self.pivot - z - np.log(-np.expm1(-z))
        return np.clip(low, lower, upper), np.clip(high, lower, upper)

    def _in_z(self, rho: Array, gradient: Array) -> Array:
        return np.where(self.chosen, -gradient / self._shift(rho)[1], 0.0)

    def expecting(self, rho: Array, gradient: Array) -> Secant:
        return replace(self, expected=self._in_z(rho, gradient))

    def updated(self, rho: Array, gradient: Array) -> Secant:
        """Move to rho, given a fresh model's gradient there, by Powell's symmetric update."""
        shift, curvature, radius = self._shift(rho)[0], self.curvature, self.radius
        length = shift @ shift
        if self.expected is not None and length > _NO_MOVE:
            surprise = self._in_z(rho, gradient) - self.expected
            change = np.outer(surprise - shift * (surprise @ shift) / (2 * length), shift) / length
            values, vectors, _ = lapack.dsyev(curvature + change + change.T)
            curvature = (vectors * np.maximum(values, 0)) @ vectors.T
            if (surprise + self.expected) @ shift > 1:
                radius = max(np.abs(shift).max() * _SHRINKAGE, _LEAST_RADIUS)
        return Secant(self.pivot, self.chosen, curvature, self.origin + shift, radius)
