"""The likelihood with the random effects integrated out, by Laplace's approximation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.linalg.elimination import GroupedMatrix, by_grouping, times_blocks
from ssanova.linalg.rows import Block
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.precision import Precision
from ssanova.smoothing.descent import shortened

_ROUNDING = 1e-14  # of the loss: a rise that rounding error explains
_MODE_GAIN = 1e-14  # of a row's loss; the log determinant moves with the error in u, not its square
_MOST_STEPS = 100  # only ends a runaway
_ENTRIES = 200_000  # of Z'WX, eliminated at once so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Crossproducts:
    """X'WX, Z'WX and Z'WZ at some weights."""

    xx: Array
    zx: Array
    zz: GroupedMatrix

    def leading(self, size: int) -> Crossproducts:
        return Crossproducts(self.xx[:size, :size], self.zx[:, :size], self.zz)

    def eliminated(self, roots: list[Array], gain: bool = True) -> tuple[Precision, Array, Array]:
        """Return M, E (empty unless wanted) and the Schur complement: X'WX with u integrated."""
        precision = Precision.of(self.zz, roots)
        if self.zz.between is not None:
            scaled = precision.scaled(self.zx, transposed=True)
            gains = precision.factor.solve(scaled)
            lost = scaled.T @ gains
        else:  # the levels are independent, so a few at a time will do
            (root,), (inverse,), lost = roots, precision.inverse.blocks, np.zeros_like(self.xx)
            gains = np.empty(self.zx.shape if gain else 0)
            step = _ENTRIES // self.zx[: len(root)].size + 1
            for start in range(0, len(inverse), step):
                rows = slice(start * len(root), (start + step) * len(root))
                scaled = times_blocks(root.T, self.zx[rows])
                own = times_blocks(inverse[start : start + step], scaled)
                lost += scaled.T @ own
                if gain:
                    gains[rows] = own
        return precision, gains, self.xx - (lost + lost.T) / 2


@dataclass(frozen=True, eq=False)
class Mode:
    """The most likely u at some fixed part of eta, with the rows' derivatives there."""

    family: Likelihood
    z: RandomMatrix
    roots: list[Array]
    weight: Array
    u: Array
    rows: RowDerivatives

    @classmethod
    def find(
        cls,
        family: Likelihood,
        block: Block,
        z: RandomMatrix,
        roots: list[Array],
        eta: Array,
        u: Array,
    ) -> Mode:
        def at(start: Array, step: Array | float = 0.0, share: float = 1.0) -> Mode:
            u = start + share * step
            rows = family.derivatives(block.y, eta + z.sparse @ by_grouping(roots, z.shapes, u))
            return cls(family, z, roots, block.count * block.precision, u, rows)

        mode = at(u)
        mode = mode if np.isfinite(mode.joint_loss) else at(0 * u)
        for _ in range(_MOST_STEPS * bool(np.isfinite(mode.joint_loss))):
            slope = mode.observed.scaled(z.transposed @ mode.score, transposed=True) - mode.u
            step = mode.observed.factor.solve(slope)
            if slope @ step <= _MODE_GAIN * mode.joint_loss / len(eta):
                break
            limit = mode.joint_loss * (1 + _ROUNDING)
            lower = shortened(partial(at, mode.u, step), lambda trial: trial.joint_loss, limit)
            if lower is None:
                break
            mode = lower
            if family.quadratic:
                break
        return mode

    @cached_property
    def joint_loss(self) -> float:
        return float(self.weight @ self.rows.loss + self.u @ self.u / 2)

    @property
    def effects(self) -> Array:
        """Lambda u."""
        return by_grouping(self.roots, self.z.shapes, self.u)

    @cached_property
    def score(self) -> Array:
        return self.weight * self.rows.score

    @cached_property
    def information(self) -> Array:
        return self.weight * self.rows.weight

    @cached_property
    def expected(self) -> Precision:
        return Precision.of(self.z.gram(self.information), self.roots)

    @cached_property
    def _curvature(self) -> Array:
        return self.weight * np.maximum(self.rows.curvature, 0)

    @cached_property
    def observed(self) -> Precision:
        if self.family.canonical:
            return self.expected
        return Precision.of(self.z.gram(self._curvature), self.roots)

    @cached_property
    def leverage(self) -> Array:
        return self.information * self.z.quadratic(self.expected.inverse, self.roots)

    @property
    def loss(self) -> float:
        """Minus the log likelihood. Where there is a dispersion, the weights are taken as given."""
        if self.family.has_scale or not np.isfinite(self.joint_loss):
            return self.joint_loss
        return self.joint_loss + self.expected.factor.logdet / 2

    @cached_property
    def _through_weights(self) -> tuple[Array, Array]:
        """Return how half the log determinant moves with eta, and that carried through M^-1 A'."""
        slope = self.leverage * self.rows.dlog_weight / 2
        return slope, self.observed.factor.solve(
            self.observed.scaled(self.z.transposed @ slope, transposed=True)
        )

    @cached_property
    def residual(self) -> Array:
        """Minus the slope of `loss` in the fixed part of eta."""
        if self.family.has_scale or not np.isfinite(self.joint_loss):
            return self.score
        slope, carried = self._through_weights
        return (
            self.score - slope + self._curvature * (self.z.sparse @ self.observed.scaled(carried))
        )

    def gradient(self) -> list[Array]:
        """Return the gradient of `loss` in each Lambda, for a family with no dispersion."""
        z = self.z
        left = z.transposed @ np.column_stack([-self.residual, self.score])
        moved = z.outer(left, np.column_stack([self.u, self._through_weights[1]]))
        return list(map(np.add, moved, self.expected.logdet_gradient()))
