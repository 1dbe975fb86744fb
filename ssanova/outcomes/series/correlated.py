"""A family whose errors are autoregressive, as the solver sees it.

The solver is given a linear model: the family's working model, whitened. Its "shape" is the
correlation, any variances of groups, and the point at which the family was made linear. For a
Gaussian outcome that is exact. For others it is penalised quasi-likelihood; and since a count or an
event has noise of its own, which is white, the correlation may outlast what its first step implies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table, constant, contiguous
from ssanova.design import latent
from ssanova.design.design import Centres, Design
from ssanova.design.held import HeldTable
from ssanova.likelihoods.gaussian import Gaussian
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives, Sums
from ssanova.likelihoods.links import IDENTITY, Link
from ssanova.linalg.cholesky import BreakdownError, Factor
from ssanova.linalg.rows import Rows
from ssanova.mixed.effects import WIDEST_ERROR
from ssanova.mixed.likelihood import Mixed
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.rows import GroupedRows, whole
from ssanova.outcomes.series.whitening import Memory, WhitenedMatrix, Whitening
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.problem import Fit

_LINEAR = Gaussian(IDENTITY)
_WIDEST = 5.0  # of t: a correlation of 0.9999, or of 1e-4 where it must be positive
_ADJACENT = 0.25  # the share of gaps that must be one step for the sign of the correlation to show
_DIFFERENCE = 0.2  # for slopes in t, over the root of the rows: about a fifth of its least error
_WIDER = np.array([1.0, 5.0])  # times that, for each part of t
_CLOSE = 0.1  # in standard errors: Newton's method leaves about the square of a step this short
_MOST_STEPS = 30  # only ends a runaway
_HELD = 3  # times the usual bytes of X, since the search for t makes many passes


@dataclass(frozen=True, eq=False)
class Spacing:
    """The rows' `order` in time, and each one's gap from the last, in `unit` steps.

    The correlation over one unit is tanh(t[0]) if it is `signed`, and otherwise expit(2 t[0]). Any
    t[1] is the logit of the decay's place between that and the most that is valid.
    """

    order: Array
    gaps: Array
    unit: float
    signed: bool

    @classmethod
    def of(cls, order: Array, gaps: Array) -> Spacing:
        inner = gaps[np.isfinite(gaps)]
        signed = bool(np.all(inner % 1 == 0) and np.mean(inner == 1) >= _ADJACENT)
        unit = 1.0 if signed else float(np.median(inner))
        return cls(order, gaps / unit, unit, signed)

    def memory(self, t: Array) -> Memory:
        rho = float(np.tanh(t[0]) if self.signed else expit(2 * t[0]))
        return Memory(rho, rho + float(expit(t[1:]).sum()) * _room(rho))

    def place(self, memory: Memory) -> Array:
        """Return the t of a memory."""
        rho, decay = memory
        first = np.arctanh(rho) if self.signed else logit(rho) / 2
        return np.array([first] if rho == decay else [first, logit((decay - rho) / _room(rho))])


def _room(rho: float) -> float:
    return (1 - rho) * min(1 + rho, 1) ** 2


class Trial(NamedTuple):
    """A family at its best beta and variances, with minus its log restricted likelihood."""

    family: Correlated
    value: float
    beta: Array
    scale: float
    factor: Factor


class Around(NamedTuple):
    """Trials a step `h` below and above in each part of t, and its independent `errors` (rows)."""

    pairs: list[tuple[Trial, Trial]]
    h: Array
    errors: Array

    def moves(self, of: Callable[[Trial], Any]) -> Array:
        """Return how far each of the errors moves some quantity."""
        changes = [np.asarray(of(above) - of(below)) for below, above in self.pairs]
        return np.tensordot(self.errors / (2 * self.h), changes, 1)


@dataclass(frozen=True, eq=False)
class Correlated(Likelihood):
    """A `base` family on some rows, which are in the order of time.

    Its working model has a `response`, less the offset, and a `weight`. The whitened rows have the
    `linear` family, with any random effects, whose matrix before whitening is `z`.
    """

    link: Link = field(init=False)
    estimate_shape: bool = field(init=False, default=True)
    base: Likelihood = field(kw_only=True)
    linear: Likelihood = field(kw_only=True)
    z: RandomMatrix | None = field(kw_only=True)
    table: Table = field(kw_only=True)
    spacing: Spacing = field(kw_only=True)
    scale: float | None = field(kw_only=True)
    t: Array = field(kw_only=True)
    response: Any = field(kw_only=True, default=None)
    weight: Any = field(kw_only=True, default=None)

    holds_weights = quadratic = canonical = True
    can_bin = approximate_cv = fixed_weights = has_own_hessian = can_separate = is_bounded = False
    has_units = False  # until it is the base family's

    def __post_init__(self) -> None:
        names = ("link", "distribution", "has_units", "positive", "proportions", "counts")
        vars(self).update({name: getattr(self.base, name) for name in names})

    @classmethod
    def first(
        cls, family: Likelihood, table: Table, spacing: Spacing, scale: float | None
    ) -> Correlated:
        """Make a family, with any random effects, linear about its rows' own outcomes."""
        table, base, linear, z = table[spacing.order], family, _LINEAR, None
        if isinstance(family, Mixed):
            base, z = family.base, family.design.matrix(table)
            linear = replace(family, base=_LINEAR, counted=False)  # type: ignore[assignment]
        t = np.zeros(1 if base.quadratic else 2)
        first = cls(base=base, linear=linear, z=z, table=table, spacing=spacing, scale=scale, t=t)
        level = np.average(table.y, weights=table.weight)
        return first.linear_at(base.link((table.y + level) / 2))

    def linear_at(self, eta: Array) -> Correlated:
        rows = self.base.derivatives(self.table.y, eta)
        response = eta + rows.standardised - self.table.offset
        if not np.isfinite(rows.loss @ response):
            raise BreakdownError
        return replace(self, response=response, weight=self.table.weight * rows.weight)

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return self.base.half_deviance(y, mu)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        return self.base.derivatives(y, eta)

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening.of(self.spacing.memory(self.t), self.spacing.gaps, self.weight)

    @property
    def log_determinant(self) -> float:
        """A working model adds uniform priors on rho and the decay.

        Weak correlations say little of the decay. And the likelihood is flat as rho nears 1, where
        the level of eta is unknown and the working model would not hold.
        """
        prior = 0.0 if self.base.quadratic else np.log(np.cosh(self.t / [1, 2])).sum()
        return self.whitening.logdet + 4 * float(prior)

    @cached_property
    def inner(self) -> Likelihood:
        """The family of the whitened rows. Groups hold whole series, so Z keeps its pattern."""
        if self.z is None:
            return self.linear
        columns = [self.whitening(item.T).T for item in self.z.columns]
        return replace(self.linear, z=replace(self.z, columns=columns))  # type: ignore[call-arg]

    @cached_property
    def _last(self) -> list[tuple[GroupedRows, GroupedRows]]:
        return []

    def whitened(self, rows: Rows) -> GroupedRows:
        plain = whole(rows)
        if not (self._last and self._last[0][0] is plain):
            zeros, ones = (contiguous(constant(value, len(plain.y))) for value in (0, 1))
            x, y = WhitenedMatrix(plain.x, self.whitening), self.whitening(self.response)
            z = getattr(self.inner, "z", None)
            self._last[:] = [(plain, GroupedRows(x, y, zeros, ones, ones, z))]  # type: ignore[arg-type]
        return self._last[0][1]

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        return self.inner.sums(self.whitened(rows), beta, gram)

    def effects(self, rows: Rows, beta: Array) -> Array | None:
        """Return the most likely random effects, if there are any."""
        is_mixed = isinstance(inner := self.inner, Mixed)
        return inner.mode(self.whitened(rows), beta).effects if is_mixed else None  # type: ignore[attr-defined]

    def eta(self, rows: Rows, beta: Array) -> Array:
        eta = whole(rows).eta(beta)
        return eta if self.z is None else eta + self.z.sparse @ self.effects(rows, beta)

    def trial(self, rows: Rows, beta: Array, penalty: Array, t: Array) -> Trial:
        family = self if t is self.t else replace(self, t=t)
        block, inner, logdet = family.whitened(rows), family.inner, family.log_determinant
        if isinstance(inner, Mixed):
            inner = inner.with_best_theta(block, beta, penalty)[0]
            logdet += inner.mode(block, beta).expected.factor.logdet
            family = replace(family, linear=inner)
        sums = inner.sums(block, beta)
        factor, gradient = Factor(sums.gram, penalty), sums.score - penalty * beta
        step = factor.solve(gradient)
        misfit = max(2 * sums.loss + beta @ (penalty * beta) - gradient @ step, TINY)
        df = max(len(block.y) - int(np.count_nonzero(penalty == 0)), 1)
        scale = self.scale or misfit / df
        value = (misfit / scale + df * np.log(scale) + logdet + factor.logdet) / 2
        return Trial(family, float(value), beta + step, scale, factor)

    def around(self, rows: Rows, here: Trial, penalty: Array) -> Around:
        def at(step: Array) -> Trial:
            return here.family.trial(rows, here.beta, penalty, here.family.t + step)

        h = _DIFFERENCE * _WIDER[: len(self.t)] / np.sqrt(len(self.weight))
        pairs = [(at(-step), at(step)) for step in np.diag(h)]
        rises = np.array([[trial.value - here.value for trial in pair] for pair in pairs])
        bends = np.diag(rises.sum(axis=1))
        if len(h) > 1:
            bends[0, 1] = bends[1, 0] = at(h).value - here.value - rises[:, 1].sum()
        curvatures, axes = np.linalg.eigh(bends / np.outer(h, h))
        return Around(pairs, h, (axes / np.sqrt(curvatures.clip(WIDEST_ERROR**-2))).T)

    def _with_best_correlation(
        self, rows: Rows, here: Trial, penalty: Array, close: float
    ) -> Trial:
        def along(start: Trial, step: Array, share: float) -> Trial:
            return start.family.trial(rows, start.beta, penalty, start.family.t + share * step)

        for _ in range(_MOST_STEPS):
            around, t = self.around(rows, here, penalty), here.family.t
            step = -around.moves(lambda trial: trial.value) @ around.errors
            step = np.clip(t + step / max(1, *np.abs(step)), -_WIDEST, _WIDEST) - t
            if np.linalg.norm(np.linalg.solve(around.errors.T, step)) < close:
                return here._replace(family=replace(here.family, t=t + step))
            lower = shortened(partial(along, here, step), lambda trial: trial.value, here.value)
            if lower is None:
                break
            here = lower
        return here

    def with_best_shape(
        self,
        rows: Rows,
        beta: Array,
        factor: Factor,
        smoothing: Array | float,
        tolerance: float = 0,
    ) -> tuple[Correlated, Array, float]:
        penalty = factor.penalty
        start = here = self.trial(rows, beta, penalty, self.t)
        if not self.base.quadratic:
            family = start.family.linear_at(start.family.eta(rows, start.beta))
            here = family.trial(rows, start.beta, penalty, self.t)
        best = self._with_best_correlation(rows, here, penalty, max(tolerance, _CLOSE))
        change = best.beta - start.beta
        squares = change @ (best.factor.gram @ change + penalty * change) / best.scale
        moved = max(squares, 2 * (here.value - best.value), TINY)
        return best.family, best.beta, float(np.sqrt(moved))

    def rows(self, design: Design, centres: Centres = None, held: bool = False) -> GroupedRows:
        x = HeldTable(self.table).matrix(design) if held else None
        return GroupedRows.of(self.table, design, self.z, centres, x)  # type: ignore[arg-type]


@latent.rows_depend.register
def _rows_depend(family: Correlated) -> bool:
    return True


@latent.solver_rows.register
def _ordered_rows(
    family: Correlated, source: Source, design: Design, held: HeldTable | None, most_bytes: float
) -> Rows:
    if held:
        x = held.matrix(design).part(family.spacing.order)
        return GroupedRows.of(family.table, design, family.z, held=x)  # type: ignore[arg-type]
    return family.rows(design, held=8 * design.dense_size * len(family.table) < _HELD * most_bytes)


@latent.latent_eta.register
def _random_eta(family: Correlated, fit: Fit, table: Table) -> Array | float:
    if not isinstance(linear := family.linear, Mixed):
        return 0.0
    return linear.design.matrix(table).sparse @ family.effects(fit.problem.rows, fit.beta)
