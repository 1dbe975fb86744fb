"""A family with random effects, as the solver sees it, and the choice of their variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.linalg.rows import Block, HeldRows, Rows
from ssanova.mixed.design import RandomDesign
from ssanova.mixed.marginal import Crossproducts, Mode
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.reml import Restricted, bfgs
from ssanova.mixed.rows import GroupedRows, whole

_START, _OFF_DIAGONAL = 0.7, 0.01  # in theta; an exact zero would drop entries from sparse matrices
_MANY_LEVELS = 5000
# Where groups separate the outcome, Laplace's approximation improves for ever as their variance
# grows. So it meets a wall at a standard deviation of 10 in eta.
_WIDEST, _WALL = 3.0, 50.0
_ROUGH = 0.1  # in standard errors
_NEAR_ZERO = (
    0.1  # of the noise in a level's own estimate: a saddle, from which a search is restarted
)


@dataclass(frozen=True, eq=False)
class Mixed:
    """A `base` family with random effects integrated out. Their parameters `theta` are its shape.

    `u` starts the search for the mode, and `curvature`, an inverse Hessian, the search for theta.
    That may have been `restarted` from near zero. `scale` is the dispersion, if it is known. The
    outcome is `counted` if it is whole numbers of events, whose dispersion has no units.
    """

    base: Likelihood
    design: RandomDesign
    z: RandomMatrix
    scale: float | None
    theta: Array
    u: Array
    counted: bool = False
    curvature: Array | None = None
    restarted: bool = False

    estimate_shape = True
    can_bin = approximate_cv = fixed_weights = has_own_hessian = False

    @classmethod
    def first(
        cls,
        base: Likelihood,
        design: RandomDesign,
        z: RandomMatrix,
        scale: float | None,
        whole: bool,
    ) -> Mixed:
        theta = np.where(design.is_diagonal, _START, _OFF_DIAGONAL)
        return cls(
            base, design, z, scale, theta, np.zeros(z.sparse.shape[1]), base.discrete and whole
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "base":
            raise AttributeError(name)
        return getattr(self.base, name)

    @cached_property
    def _last(self) -> dict[str, Any]:
        return {}

    def mode(self, block: GroupedRows, beta: Array) -> Mode:
        """Find it, unless it is the last one, which a pass and the next step both ask for."""
        last = self._last
        if last.get("beta") is not beta or last["block"] is not block:
            roots = self.design.roots(self.theta)
            found = Mode.find(self.base, block, self.z, roots, block.eta(beta), self.u)
            last.update(beta=beta, block=block, mode=found)
        return last["mode"]

    def crossproducts(self, block: GroupedRows, mode: Mode) -> Crossproducts:
        return (
            block.prior_crossproducts
            if self.base.fixed_weights
            else block.crossproducts(mode.information)
        )

    @property
    def has_many_levels(self) -> bool:
        """Whether the smooths' degrees of freedom are as nothing beside every grouping's levels."""
        return min(levels for levels, _ in self.design.shapes) > _MANY_LEVELS

    @cached_property
    def separating(self) -> list[str]:
        """The groupings whose variance would grow without bound."""
        parts = zip(self.design.groupings, self.design.by_grouping(self.theta), strict=True)
        can_grow = self.counted or not self.base.has_scale
        return [item.name for item, own in parts if can_grow and np.abs(own).max() > _WIDEST]

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        block = whole(rows)
        mode, schur = self.mode(block, beta), np.full((len(beta),) * 2, np.nan)
        if gram and np.isfinite(mode.loss):
            schur = self.crossproducts(block, mode).eliminated(mode.roots, gain=False)[2]
        pearson = float(mode.score @ mode.rows.standardised + mode.u @ mode.u)
        return Sums(
            mode.loss, pearson, 0.0, block.x.project(mode.residual), schur if gram else None, None
        )

    def weight_gradient(self, rows: Rows, beta: Array, adjoint: Any) -> Array:
        """The smoothing parameters are chosen with the weights held."""
        return np.zeros(len(beta))

    def restricted(self, block: GroupedRows, mode: Mode, beta: Array, penalty: Array) -> Restricted:
        """Return the restricted likelihood of the working linear model at a mode."""
        response = mode.rows.standardised + self.z.sparse @ mode.expected.scaled(mode.u)
        # With many levels the curves are held, and their penalty is a constant.
        size = (
            int(np.sum(penalty == 0)) if self.has_many_levels and self.base.has_scale else len(beta)
        )
        products = block.with_outcome(
            self.crossproducts(block, mode).leading(size), mode.information, response
        )
        beta, penalty = beta[:size], penalty[:size]
        scale = self.scale if self.scale or self.base.has_scale else 1.0
        return Restricted(
            self.design, self.z, products, beta, penalty, float(block.count.sum()), scale
        )

    def with_best_shape(
        self, rows: Rows, beta: Array, penalty: Array, smoothing: Any, tolerance: float = 0
    ) -> tuple[Mixed, Array, float]:
        block, mixed, moved = whole(rows), self, 0.0
        mode = self.mode(block, beta)
        if self.base.estimate_shape:
            offset = block.offset + self.z.sparse @ mode.expected.scaled(mode.u)
            given = HeldRows([Block(block.x, block.y, offset, block.count, block.precision)])
            base, _, moved = self.base.with_best_shape(
                given, beta, penalty, smoothing + mode.leverage / block.count, tolerance
            )
            mixed = replace(self, base=base)
            mode = mixed.mode(block, beta)
        mixed, beta, gain = replace(mixed, u=mode.u)._with_best_theta(
            block, mode, beta, penalty, tolerance
        )
        return mixed, beta, max(moved, float(np.sqrt(2 * max(gain, 0))))

    def _with_best_theta(
        self, block: GroupedRows, mode: Mode, beta: Array, penalty: Array, tolerance: float
    ) -> tuple[Mixed, Array, float]:
        restricted, count = self.restricted(block, mode, beta, penalty), len(self.theta)
        levels = np.repeat(
            [shape[0] for shape in self.design.shapes],
            [len(item.slopes) for item in self.design.groupings],
        )
        fresh = np.diag(1 / levels)
        function: Callable[[Array], tuple[float, Array]] = restricted
        start, curvature = self.theta, fresh if self.curvature is None else self.curvature
        # A rough search is content with the working model, which needs no pass over the rows.
        if not self.base.has_scale and tolerance < _ROUGH:
            function, start = Laplace(self, block, restricted), np.append(self.theta, 0 * beta)
        noise = np.sqrt(levels / mode.information.sum() * (self.scale or 1))
        stuck = self.design.is_diagonal & (np.abs(self.theta) < _NEAR_ZERO * np.arcsinh(noise))
        if stuck.any() and self.restarted:  # zero has held once, so a look at the slope will do
            probe = start.copy()
            probe[:count][stuck] = _NEAR_ZERO * np.arcsinh(noise)[stuck]
            stuck &= function(probe)[1][:count] < 0
        before = function(start)[0] if stuck.any() else None
        if stuck.any():
            start, curvature = start.copy(), fresh
            start[:count][stuck] = np.arcsinh(noise)[stuck]
        inverse = np.eye(len(start))
        inverse[:count, :count] = curvature
        found, curvature, first, last = bfgs(function, start, inverse, tolerance)
        if before is not None and before <= last:
            found, last = np.append(self.theta, np.zeros(len(start) - count)), before
        restarted = self.restarted or bool(stuck.any())
        mixed = replace(
            self, theta=found[:count], curvature=curvature[:count, :count], restarted=restarted
        )
        if isinstance(function, Laplace):
            mixed, beta = replace(mixed, u=function.u), function.beta(found)
        return mixed, beta, (first if before is None else before) - last


class Laplace:
    """Laplace's approximation in theta and in beta, whitened; with REML's term at fixed weights."""

    def __init__(self, mixed: Mixed, block: GroupedRows, restricted: Restricted) -> None:
        self.mixed, self.block, self.restricted, self.u = mixed, block, restricted, mixed.u
        self.root = restricted.at(mixed.theta).factor.root

    def beta(self, point: Array) -> Array:
        whitened = point[len(self.mixed.theta) :]
        return self.restricted.beta + whitened @ self.root

    def __call__(self, point: Array) -> tuple[float, Array]:
        theta = point[: len(self.mixed.theta)]
        beta = self.beta(point)
        penalty = self.restricted.penalty
        mode = replace(self.mixed, theta=theta, u=self.u).mode(self.block, beta)
        if not np.isfinite(mode.loss):
            return np.inf, point
        self.u, working = mode.u, self.restricted.at(theta)
        in_roots = list(map(np.add, mode.gradient(), working.fixed_logdet_gradient()))
        in_beta = self.root @ (penalty * beta - self.block.x.project(mode.residual))
        value = mode.loss + beta @ (penalty * beta) / 2 + working.factor.logdet / 2
        beyond = theta - theta.clip(-_WIDEST, _WIDEST)
        in_theta = self.mixed.design.gradient(theta, in_roots) + _WALL * beyond
        return value + _WALL * beyond @ beyond / 2, np.append(in_theta, in_beta)
