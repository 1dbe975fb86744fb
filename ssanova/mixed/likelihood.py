"""A family with random effects, as the solver sees it, and the choice of their variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design import latent
from ssanova.design.design import Design
from ssanova.design.held import HeldTable
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives, Sums
from ssanova.likelihoods.links import Link
from ssanova.linalg.cholesky import BreakdownError, Factor
from ssanova.linalg.rows import Block, Rows
from ssanova.mixed.design import RandomDesign
from ssanova.mixed.marginal import Crossproducts, Mode
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.reml import Restricted, bfgs
from ssanova.mixed.rows import GroupedRows, unfolded, whole
from ssanova.smoothing.problem import Fit

# The first theta: effects of about three quarters of the noise, and all but uncorrelated. An exact
# zero would drop entries from sparse matrices.
_START, _OFF_DIAGONAL = 0.7, 0.01
_MANY_LEVELS = 5000  # beside which a few dozen edf of the smooths move a variance by under 1%
# Where groups separate the outcome, Laplace's approximation improves for ever as their variance
# grows. So it meets a wall at a standard deviation of sinh(3) = 10 in eta; its stiffness is tuned.
_WIDEST, _WALL = 3.0, 50.0
_ROUGH = 0.1  # in standard errors: a looser search cannot tell Laplace's from the working model's
_NEAR_ZERO = 0.1  # of the noise in a level's own estimate: so small a deviation adds 1% to that
# What describes one row's outcome, given its effects, and so is the base family's.
_OF_A_ROW = """link shape quasi distribution discrete counts proportions positive events
canonical quadratic is_bounded has_units has_density has_scale can_cross_validate"""


@dataclass(frozen=True, eq=False)
class Mixed(Likelihood):
    """A `base` family with random effects integrated out. The shape to estimate is `theta`.

    `u` starts the search for the mode, and `curvature`, an inverse Hessian, the search for theta.
    That may have been `restarted` from near zero. `scale` is the dispersion, if it is known. The
    outcome is `counted` if it is whole numbers of events, whose dispersion has no units.
    """

    link: Link = field(init=False)
    shape: float = field(init=False)
    quasi: bool = field(init=False)
    estimate_shape: bool = field(init=False, default=True)
    base: Likelihood
    design: RandomDesign
    z: RandomMatrix
    scale: float | None
    theta: Array
    u: Array
    counted: bool = False
    curvature: Array | None = None
    restarted: bool = False

    holds_weights = True
    can_bin = approximate_cv = fixed_weights = has_own_hessian = False
    # These hold until they are the base family's.
    canonical = quadratic = is_bounded = has_units = has_scale = can_cross_validate = False

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in _OF_A_ROW.split()})

    @classmethod
    def first(
        cls, base: Likelihood, design: RandomDesign, source: Source, scale: float | None
    ) -> Mixed:
        z = design.matrix(unfolded(base, source.overview))
        theta = np.where(design.is_diagonal, _START, _OFF_DIAGONAL)
        counted = base.discrete and not source.info.totals.not_whole
        return cls(base, design, z, scale, theta, np.zeros(z.sparse.shape[1]), counted)

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return self.base.half_deviance(y, mu)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        """Evaluate the rows given their effects, which `eta` must include."""
        return self.base.derivatives(y, eta)

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        return self.base.on_sample(block, eta)

    def outer_products(self, block: Block, eta: Array) -> list[tuple[Array | None, Array]]:
        return self.base.outer_products(block, eta)

    def limit_reached(self, mean: Array) -> int | None:
        return self.base.limit_reached(mean)

    @cached_property
    def _last(self) -> list[tuple[GroupedRows, Array, Mode]]:
        return []

    def mode(self, block: GroupedRows, beta: Array) -> Mode:
        """Find it, unless it is the last one, which a pass and the next step both ask for."""
        for known_block, known_beta, mode in self._last:
            if known_block is block and known_beta is beta:
                return mode
        roots = self.design.roots(self.theta)
        mode = Mode.find(self.base, block, self.z, roots, block.eta(beta), self.u)
        self._last[:] = [(block, beta, mode)]
        return mode

    def crossproducts(self, block: GroupedRows, mode: Mode) -> Crossproducts:
        if self.base.fixed_weights:
            return block.prior_crossproducts
        return block.crossproducts(mode.information)

    @property
    def has_many_levels(self) -> bool:
        """Whether the smooths' degrees of freedom are as nothing beside every grouping's levels."""
        return min(levels for levels, _ in self.design.shapes) > _MANY_LEVELS

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        block = whole(rows)
        schur = np.full((len(beta),) * 2, np.nan)
        try:
            mode = self.mode(block, beta)
            if np.isfinite(mode.loss) and gram:
                schur = self.crossproducts(block, mode).eliminated(mode.roots, gain=False)[2]
        except BreakdownError:  # a wild step, whose weights dwarf the prior: it is shortened
            return Sums(np.inf, np.inf, 0.0, beta * np.nan, schur if gram else None, None)
        pearson = float(mode.score @ mode.rows.standardised + mode.u @ mode.u)
        return Sums(
            mode.loss, pearson, 0.0, block.x.project(mode.residual), schur if gram else None, None
        )

    def restricted(self, block: GroupedRows, mode: Mode, beta: Array, penalty: Array) -> Restricted:
        """Return the restricted likelihood of the working linear model at a mode."""
        response = mode.rows.standardised + self.z.sparse @ mode.effects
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
        self,
        rows: Rows,
        beta: Array,
        factor: Factor,
        smoothing: Array | float,
        tolerance: float = 0,
    ) -> tuple[Mixed, Array, float]:
        block, mixed, moved = whole(rows), self, 0.0
        mode = self.mode(block, beta)
        if self.base.estimate_shape:
            offset = block.offset + self.z.sparse @ mode.effects
            given = replace(block, offset=offset)
            base, _, moved = self.base.with_best_shape(
                given, beta, factor, smoothing + mode.leverage / block.count, tolerance
            )
            mixed = replace(self, base=base)
        mixed, beta, gain = mixed.with_best_theta(block, beta, factor.penalty, tolerance)
        return mixed, beta, max(moved, float(np.sqrt(2 * max(gain, 0))))

    def with_best_theta(
        self, block: GroupedRows, beta: Array, penalty: Array, tolerance: float = 0
    ) -> tuple[Mixed, Array, float]:
        """Return it with beta, and the log likelihood that was gained."""
        mode = self.mode(block, beta)
        return replace(self, u=mode.u)._searched(block, mode, beta, penalty, tolerance)

    def _searched(
        self, block: GroupedRows, mode: Mode, beta: Array, penalty: Array, tolerance: float
    ) -> tuple[Mixed, Array, float]:
        restricted, count = self.restricted(block, mode, beta, penalty), len(self.theta)
        counts = [len(item.slopes) for item in self.design.groupings]
        levels = np.repeat([shape[0] for shape in self.design.shapes], counts)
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
        elif not self.base.quadratic:  # u is in units of the spread, so the old one can be far out
            mixed = replace(mixed, u=restricted.at(mixed.theta).gain[:, -1])
        return mixed, beta, (first if before is None else before) - last


@latent.rows_depend.register
def _rows_depend(family: Mixed) -> bool:
    return True


@latent.solver_rows.register
def _grouped_rows(
    family: Mixed, source: Source, design: Design, held: HeldTable | None, most_bytes: float
) -> Rows:
    x = held.matrix(design) if held else None
    return GroupedRows.of(unfolded(family.base, source.overview), design, family.z, held=x)


@latent.latent_eta.register
def _random_eta(family: Mixed, fit: Fit, table: Table) -> Array:
    effects = family.mode(whole(fit.problem.rows), fit.beta).effects
    return family.design.matrix(table).sparse @ effects


@latent.divergence.register
def _separation(family: Mixed) -> str | None:
    parts = zip(family.design.groupings, family.design.by_grouping(family.theta), strict=True)
    names = [item.name for item, own in parts if np.abs(own).max() > _WIDEST]
    if not names or (family.has_scale and not family.counted):
        return None
    return (
        f"Separation: {', '.join(names)} all but determines the outcome, so its variance has no "
        "finite estimate, and the numbers shown are arbitrary. Use cov_type='cluster' in place of "
        "the random effect, or fewer terms."
    )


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
