"""The likelihood with the random effects integrated out, by Laplace's approximation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.linalg.elimination import (
    GroupedMatrix,
    block_diagonal,
    by_grouping,
    eliminate,
    selected_inverse,
    split,
    times_blocks,
)
from ssanova.linalg.rows import Block
from ssanova.mixed.design import RandomMatrix

_ROUNDING = 1e-14
_MODE_GAIN = 1e-14  # of a row's loss; the log determinant moves with the error in u, not its square
_MOST_STEPS, _MOST_HALVINGS = 100, 30
_ENTRIES = 200_000


def _halves(blocks: Array, root: Array) -> Array:
    """Return Lambda' times each level's block, one below another."""
    right = (blocks.reshape(-1, len(root)) @ root).reshape(blocks.shape)
    return right.swapaxes(1, 2).reshape(-1, len(root))


@dataclass(frozen=True, eq=False)
class Precision:
    """M, at some weights and some Lambda, given Z'WZ."""

    gram: GroupedMatrix
    roots: list[Array]

    def scaled(self, right: Array, transposed: bool = False) -> Array:
        """Multiply by Lambda, or by its transpose."""
        return by_grouping(
            [root.T if transposed else root for root in self.roots], self.gram.shapes, right
        )

    @cached_property
    def _sparse_root(self) -> Any:
        pairs = zip(self.roots, self.gram.blocks, strict=True)
        whole = [
            block_diagonal(np.ascontiguousarray(np.broadcast_to(root, own.shape)))
            for root, own in pairs
        ]
        return sparse.csr_array(sparse.block_diag(whole, format="csr"))

    @cached_property
    def factor(self) -> Any:
        blocks = [
            (_halves(own, root) @ root).reshape(own.shape) + np.eye(len(root))
            for root, own in zip(self.roots, self.gram.blocks, strict=True)
        ]
        between = self.gram.between
        return eliminate(
            GroupedMatrix(
                tuple(blocks),
                None if between is None else self._sparse_root.T @ between @ self._sparse_root,
            )
        )

    @cached_property
    def inverse(self) -> GroupedMatrix:
        return selected_inverse(self.factor, self.gram.shapes)

    def logdet_gradient(self) -> list[Array]:
        """Return the gradient of half the log determinant in each Lambda."""
        parts = zip(self.gram.blocks, self.roots, self.inverse.blocks, strict=True)
        result = [
            _halves(own, root).T @ inverse.reshape(-1, len(root)) for own, root, inverse in parts
        ]
        if self.gram.between is not None:
            left, right = (
                sparse.csr_array(self.gram.between @ self._sparse_root),
                self.inverse.between,
            )
            for own, rows in zip(
                result, split(np.arange(left.shape[0]), self.gram.shapes), strict=True
            ):
                for j, k in np.ndindex(own.shape):
                    own[j, k] += (
                        left[rows[j :: len(own)]].multiply(right[rows[k :: len(own)]]).sum()
                    )
        return result


@dataclass(frozen=True, eq=False)
class Crossproducts:
    """X'WX, Z'WX and Z'WZ at some weights."""

    xx: Array
    zx: Array
    zz: GroupedMatrix

    def leading(self, size: int) -> Crossproducts:
        return Crossproducts(self.xx[:size, :size], self.zx[:, :size], self.zz)

    def eliminated(self, roots: list[Array], gain: bool = True) -> tuple[Precision, Any, Array]:
        """Return M, E if it is wanted, and the Schur complement: X'WX with u integrated out."""
        precision = Precision(self.zz, roots)
        if self.zz.between is not None:
            scaled = precision.scaled(self.zx, transposed=True)
            gains = precision.factor.solve(scaled)
            lost = scaled.T @ gains
        else:  # the levels are independent, so a few at a time will do
            (root,), inverse, lost = roots, precision.factor.inverse, np.zeros_like(self.xx)
            gains, step = (
                np.empty(self.zx.shape) if gain else None,
                _ENTRIES // self.zx[: len(root)].size + 1,
            )
            for start in range(0, len(inverse), step):
                rows = slice(start * len(root), (start + step) * len(root))
                scaled = times_blocks(root.T, self.zx[rows])
                own = times_blocks(inverse[start : start + step], scaled)
                lost += scaled.T @ own
                if gains is not None:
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
        def at(u: Array) -> Mode:
            rows = family.derivatives(block.y, eta + z.sparse @ by_grouping(roots, z.shapes, u))
            return cls(family, z, roots, block.count * block.precision, u, rows)

        mode = at(u)
        mode = mode if np.isfinite(mode.joint_loss) else at(0 * u)
        for _ in range(_MOST_STEPS * bool(np.isfinite(mode.joint_loss))):
            slope = mode.observed.scaled(z.transposed @ mode.score, transposed=True) - mode.u
            step = mode.observed.factor.solve(slope)
            if slope @ step <= _MODE_GAIN * mode.joint_loss / len(eta):
                break
            trials = (at(mode.u + step / 2**halving) for halving in range(_MOST_HALVINGS))
            lower = next(
                (trial for trial in trials if trial.joint_loss < mode.joint_loss * (1 + _ROUNDING)),
                None,
            )
            if lower is None:
                break
            mode = lower
            if family.quadratic:
                break
        return mode

    @cached_property
    def joint_loss(self) -> float:
        return float(self.weight @ self.rows.loss + self.u @ self.u / 2)

    @cached_property
    def score(self) -> Array:
        return self.weight * self.rows.score

    @cached_property
    def information(self) -> Array:
        return self.weight * self.rows.weight

    @cached_property
    def expected(self) -> Precision:
        return Precision(self.z.gram(self.information), self.roots)

    @cached_property
    def _curvature(self) -> Array:
        return self.weight * np.maximum(self.rows.curvature, 0)

    @cached_property
    def observed(self) -> Precision:
        return (
            self.expected
            if self.family.canonical
            else Precision(self.z.gram(self._curvature), self.roots)
        )

    @cached_property
    def leverage(self) -> Array:
        return self.information * self.z.times(self.roots).quadratic(self.expected.inverse)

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
