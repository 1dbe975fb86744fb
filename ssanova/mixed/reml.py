"""The restricted likelihood of a linear mixed model in theta, and a search for its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.linalg.cholesky import Factor
from ssanova.mixed.design import RandomDesign
from ssanova.mixed.marginal import Crossproducts
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.precision import Precision
from ssanova.smoothing.criteria import Reml, Statistics
from ssanova.smoothing.descent import shortened

_LEAST_GAIN = 2e-6  # of log likelihood, left to gain: theta is then within 0.002 standard errors
_MOST_STEPS = 200  # only ends a runaway
_LONGEST_STEP = 5.0  # in theta: a factor of 150 in a deviation, so that its sinh cannot overflow


@dataclass(frozen=True, eq=False)
class Restricted:
    """A linear model whose outcome, less X `beta`, is the last column of its `products`.

    With no `scale`, the dispersion is profiled out.
    """

    design: RandomDesign
    z: RandomMatrix
    products: Crossproducts
    beta: Array
    penalty: Array
    count: float
    scale: float | None

    def at(self, theta: Array) -> Solution:
        return Solution(self, *self.products.eliminated(self.design.roots(theta)))

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return minus the log restricted likelihood, and its gradient."""
        solution = self.at(theta)
        return solution.value, self.design.gradient(theta, solution.gradient())


@dataclass(frozen=True, eq=False)
class Solution:
    """The model at one theta: M, E and the Schur complement."""

    model: Restricted
    precision: Precision
    gain: Array
    schur: Array

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.schur[:-1, :-1], self.model.penalty)

    @cached_property
    def _residual(self) -> Array:
        """The combination of the columns that is the residual at the best beta."""
        model = self.model
        return np.append(-self.factor.solve(self.schur[:-1, -1] - model.penalty * model.beta), 1.0)

    @cached_property
    def misfit(self) -> float:
        """The penalised sum of squares."""
        beta = self.model.beta - self._residual[:-1]
        return max(
            self._residual @ self.schur @ self._residual + beta @ (self.model.penalty * beta), TINY
        )

    @property
    def residual_df(self) -> float:
        return max(self.model.count - np.count_nonzero(self.model.penalty == 0), 1)

    @property
    def scale(self) -> float:
        return self.model.scale or self.misfit / self.residual_df

    @property
    def value(self) -> float:
        count, logdet = self.model.count, self.precision.factor.logdet + self.factor.logdet
        reml = Reml(self.model.scale, null_size=count - self.residual_df)
        return reml.measure(Statistics(loss=self.misfit / 2, logdet=logdet), count)[0]

    def _gradient(self, with_misfit: bool) -> list[Array]:
        """Return the gradient in each Lambda by way of the complement."""
        products = self.model.products
        left = products.zz.times(self.precision.scaled(self.gain)) - products.zx
        # With few levels it is cheaper to solve for each than to invert.
        weighted = np.zeros_like(left)
        if len(left) < left.shape[1]:
            weighted[:, :-1] = self.factor.solve(left[:, :-1].T).T
        else:
            weighted[:, :-1] = left[:, :-1] @ self.factor.inverse
        if with_misfit:
            weighted += np.outer(left @ self._residual, self._residual / self.scale)
        return self.model.z.outer(weighted, self.gain)

    def fixed_logdet_gradient(self) -> list[Array]:
        return self._gradient(False)

    def gradient(self) -> list[Array]:
        return list(map(np.add, self._gradient(True), self.precision.logdet_gradient()))


def bfgs(
    function: Callable[[Array], tuple[float, Array]],
    point: Array,
    inverse: Array,
    tolerance: float = 0,
) -> tuple[Array, Array, float, float]:
    """Minimise from a guess at the inverse Hessian; return both, and the first and last values.

    SciPy's stops on the size of the gradient, which has no one meaning here, and its line search
    costs several evaluations where a search that is resumed needs none.
    """

    def along(start: Array, step: Array, share: float) -> tuple[float, Array, Array]:
        return *function(start + share * step), share * step

    value, gradient = function(point)
    first = value
    for _ in range(_MOST_STEPS):
        step = -inverse @ gradient
        if not -gradient @ step / 2 > max(_LEAST_GAIN, tolerance**2 / 2):
            break
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        found = shortened(partial(along, point, step), lambda trial: trial[0], value)
        if found is None:
            break
        value, slope, step = found
        change = slope - gradient
        if (bend := change @ step) > 0:
            shear = np.eye(len(step)) - np.outer(step, change) / bend
            inverse = shear @ inverse @ shear.T + np.outer(step, step) / bend
        else:  # near a saddle, where the step should have been longer
            inverse = 2 * inverse
        point, gradient = point + step, slope
    return point, inverse, first, value
