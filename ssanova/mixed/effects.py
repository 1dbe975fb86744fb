"""The random effects of a finished fit, and the uncertainty of their variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc, comb

from ssanova.arrays import TINY, Array
from ssanova.data.table import Table
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.elimination import DenseTail, Elimination, by_grouping
from ssanova.mixed.design import RandomDesign
from ssanova.mixed.likelihood import Laplace, Mixed
from ssanova.mixed.marginal import Mode
from ssanova.mixed.reml import Restricted, bfgs
from ssanova.mixed.rows import whole
from ssanova.smoothing.problem import Fit

_ENTRIES = 1_000_000  # of a product made at once, which bounds it to 8 MB
_STEP = 1e-4  # in theta, to difference a gradient that has about eight digits
WIDEST_ERROR = 3.0  # the greatest standard error of theta: a factor of 20, as good as unknown


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """u has mean ``u - gain (beta - its estimate)`` and covariance `scale` M^-1; `factor` is M's.

    Each row of `errors` is an independent move of one standard error in theta, and last in the log
    of the scale. Each of `changes` is what that move does to the covariance of beta, and each of
    `shifts` to beta itself; a file before format 5 has none. `noise` is, for each effect, the
    variance of a level's own estimate of it, at unit dispersion.
    """

    design: RandomDesign
    theta: Array
    scale: float
    u: Array
    gain: Array
    factor: Elimination | DenseTail
    errors: Array
    changes: Array
    noise: Array
    shifts: Array | None

    @cached_property
    def roots(self) -> list[Array]:
        return self.design.roots(self.theta)

    @cached_property
    def modes(self) -> Array:
        return by_grouping(self.roots, self.design.shapes, self.u)

    def rows(self, table: Table, terms: Sequence[str] | None = None) -> csr_array:
        """Return A at some rows, as a sparse matrix."""
        return self.design.matrix(table, terms).times(self.roots).sparse

    def variance(self, table: Table, unknown_only: bool) -> Array:
        """Return the variance of eta between groups; or only between those that a row lacks."""
        result = np.zeros(len(table))
        for grouping, root in zip(self.design.groupings, self.roots, strict=True):
            own = np.square(self.design.columns(grouping, table) @ root).sum(axis=1)
            result += own * (grouping.codes(table) < 0) if unknown_only else own
        return self.scale * result

    def variance_errors(self, table: Table) -> Array:
        """Return what each of the `errors` (rows) does to the variance that some rows lack."""
        steps = _STEP * self.errors
        moved = (
            replace(self, theta=self.theta + s[:-1], scale=self.scale * np.exp(s[-1]))
            for s in steps
        )
        return (
            np.array([it.variance(table, True) for it in moved]) - self.variance(table, True)
        ) / _STEP


@dataclass(frozen=True, eq=False)
class Working:
    """The working linear model of a finished fit."""

    fit: Fit

    @property
    def mixed(self) -> Mixed:
        assert isinstance(self.fit.family, Mixed)
        return self.fit.family

    @cached_property
    def mode(self) -> Mode:
        return self.mixed.mode(whole(self.fit.problem.rows), self.fit.beta)

    @cached_property
    def restricted(self) -> Restricted:
        return self.mixed.restricted(
            whole(self.fit.problem.rows), self.mode, self.fit.beta, self.fit.penalty
        )

    def effects(self, beta: Array, scale: float) -> tuple[RandomEffects, dict[str, float]]:
        """Return the effects at an estimate of beta, and the degrees of freedom of each term."""
        mixed, fit, model, count = self.mixed, self.fit, self.restricted, len(self.mixed.theta)
        block, solution = whole(fit.problem.rows), model.at(mixed.theta)
        design, is_whole = mixed.design, len(model.beta) == len(beta)
        gain = solution.gain[:, :-1]
        if not is_whole:
            gain = mixed.crossproducts(block, self.mode).eliminated(self.mode.roots)[1]
        laplace = None if mixed.base.has_scale else Laplace(mixed, block, model)

        def measures(theta: Array) -> tuple[Array, Array, float]:
            """The gradient, the covariance of beta and the log of the scale."""
            own = solution if theta is mixed.theta else model.at(theta)
            gradient = (
                design.gradient(theta, own.gradient())
                if laplace is None
                else laplace(np.append(theta, 0 * beta))[1]
            )
            return gradient, own.scale * own.factor.inverse, float(np.log(own.scale))

        here = measures(mixed.theta)
        try:
            near = [measures(mixed.theta + _STEP * axis) for axis in np.eye(count)]
        except BreakdownError:  # the fit is separated, and the data say nothing of theta
            near = [here] * count
        hessian, changes, in_scale = (
            np.array([(item[i] - here[i]) / _STEP for item in near]) for i in range(3)
        )
        cross = hessian[:, count:]
        hessian = hessian[:, :count] - cross @ cross.T  # beta is whitened
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        moves = (vectors / np.sqrt(np.maximum(values, WIDEST_ERROR**-2))).T
        errors = np.column_stack([moves, moves @ in_scale])
        changes = np.tensordot(moves, changes, 1)
        if model.scale is None:
            own = np.sqrt(2 / solution.residual_df)
            errors = np.vstack([errors, np.append(np.zeros(count), own)])
            changes = np.concatenate([changes, own * here[1][None]])
        shifts = np.zeros((len(errors), len(beta)))
        if laplace is not None:
            shifts[:count] = -moves @ cross @ laplace.root
        if not is_whole:  # so many levels leave no doubt of the covariance
            changes = np.zeros((1, len(beta), len(beta)))

        # The trace of the influence matrix, split among the effects: 1 - Var(u) at unit dispersion.
        parts = np.array_split(gain, gain.size // _ENTRIES + 1)
        explained = np.concatenate(
            [np.einsum("ij,ij->i", part @ fit.factor.inverse, part) for part in parts]
        )
        diagonals = [
            np.einsum("ljj->lj", blocks).ravel() for blocks in solution.precision.inverse.blocks
        ]
        shares = 1 - np.concatenate(diagonals) - explained
        edf = dict.fromkeys((t.name for t in design.terms), 0.0)
        start = 0
        for grouping in design.groupings:
            own = shares[start : (start := start + prod(grouping.shape))].reshape(grouping.shape)
            for covariance, span in grouping.spans():
                edf[covariance.term] += max(float(own[:, span].sum()), 0.0)
        typical = [np.einsum("ljj->j", blocks) / len(blocks) for blocks in model.products.zz.blocks]
        noise = 1 / (np.concatenate(typical) + TINY)
        u = self.mode.u - gain @ (beta - fit.beta)
        factor = solution.precision.sparse_factor
        found = RandomEffects(
            design, mixed.theta, scale, u, gain, factor, errors, changes, noise, shifts
        )
        return found, edf

    def test(self, term: str) -> tuple[float, float]:
        """Return the restricted likelihood ratio of a term's variances, and its p-value.

        Each is zero under the null, at the edge of its range, and so has a degree of freedom half
        the time (Self and Liang 1987).
        """
        design, theta = self.mixed.design, self.mixed.theta
        covariances = [item for grouping in design.groupings for item in grouping.covariances]
        kept = np.concatenate(
            [np.full(len(item.pattern), item.term != term) for item in covariances]
        )

        def least(free: Array) -> float:
            def function(point: Array) -> tuple[float, Array]:
                value, gradient = self.restricted(np.where(free, point, _STEP**2))
                return value, gradient * free

            start = np.where(design.is_diagonal, np.maximum(np.abs(theta), np.sqrt(_STEP)), theta)
            return bfgs(function, start, np.eye(len(theta)) / design.shapes[-1][0])[3]

        statistic, count = max(2 * (least(kept) - least(kept | True)), 0.0), int((~kept).sum())
        degrees = np.arange(1, count + 1)
        p = comb(count, degrees) @ chdtrc(degrees, statistic) / 2**count
        return statistic, float(p) if statistic > _STEP else 1.0
