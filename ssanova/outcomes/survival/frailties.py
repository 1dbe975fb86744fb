"""A Cox model's many frailties, integrated out at a cost that is linear in their number.

Their information is a diagonal less the squared means of a few hundred groups of risk sets, so
Woodbury's identity solves it. Their variance is chosen by REML on the working model, as that of
frailties among the features is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design import latent
from ssanova.design.structure import Structure
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.linalg.cholesky import BreakdownError, Factor, cholesky
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Indicators
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, FollowUp, HeldRows, Rows
from ssanova.mixed.design import RandomDesign
from ssanova.mixed.effects import RandomEffects
from ssanova.mixed.structure import integrates, nominal_keys, with_effects
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.risk_sets import Means, RiskSets
from ssanova.smoothing.descent import shortened
from ssanova.smoothing.problem import Fit

# Frailties as features cost the cube of their number. From this many times the rows, that is more
# than integrating them out; it is tuned for speed.
_DENSE_COST = 1e4
_FIRST_VARIANCE, _VARIANCES = 0.25, (1e-8, 100.0)  # at the limits, as good as none and infinite
_MODE_GAIN = 1e-9  # of log likelihood; the step that gains less is still taken, which squares it
_LEAST_MOVE, _WIDEST_MOVE = 0.01, 10.0  # of the variance: in standard errors, and as a factor
_MOST_STEPS = 50  # only ends a runaway


class Precision(NamedTuple):
    """A diagonal less a few squares, as its inverse: that of the `diagonal`, plus ``T'T``."""

    diagonal: Array
    tail: Array
    logdet: float

    def solve(self, right: Array) -> Array:
        return (right.T / self.diagonal).T + self.tail.T @ (self.tail @ right)

    @property
    def variances(self) -> Array:
        return 1 / self.diagonal + np.einsum("ij,ij->j", self.tail, self.tail)


@dataclass(frozen=True, eq=False)
class Mode:
    """The frailties `u` and their risk `sets`. In the `rows`, X marks each one's group."""

    rows: HeldRows
    u: Array
    sets: RiskSets
    variance: float

    @cached_property
    def loss(self) -> float:
        return self.sets.loss + float(self.u @ self.u) / (2 * self.variance)

    @cached_property
    def means(self) -> Means:
        return self.sets.means(self.rows)

    @cached_property
    def expected(self) -> Array:
        """The events that are expected of each group."""
        return self.rows.sum(lambda block: block.x.project(self.sets.weighted_expected(block)))

    @cached_property
    def precision(self) -> Precision:
        diagonal = self.expected + 1 / self.variance
        roots = self.means.roots / np.sqrt(diagonal)
        lower = cholesky(-roots @ roots.T, 1.0)
        tail = solve_triangular(lower, roots / np.sqrt(diagonal), lower=True, check_finite=False)
        return Precision(
            diagonal, tail, np.log(diagonal).sum() + 2 * np.log(lower.diagonal()).sum()
        )

    def groups_in(self, blocks: Sequence[Block]) -> list[Array]:
        """Return the group of each row, by block."""
        (marked,), ends = self.rows.blocks, np.cumsum([len(block.y) for block in blocks])
        return np.split(marked.x.codes[0], ends[:-1])

    def crossed(self, blocks: Sequence[Block], sets: RiskSets, means: Means) -> Array:
        """Return the information between the frailties (rows) and X, in its own `sets`."""
        totals = np.zeros((len(self.u), len(sets.beta)))
        for block, groups in zip(blocks, self.groups_in(blocks), strict=True):
            present, member = np.unique(groups, return_inverse=True)
            totals[present] += block.x.group_totals(sets.weighted_expected(block), member)
        own = self.means if sets.emphasis is None else replace(sets, beta=self.u).means(self.rows)
        return totals - own.roots.T @ means.roots


def blocks_of(rows: Rows) -> list[Block]:
    found = rows.sum(lambda block: [block])
    return [replace(block, x=replace(block.x, deferred=False)) for block in found]


class Joint(NamedTuple):
    """The sums of X at a `mode`, whose frailties are in the offsets of its `blocks`."""

    mode: Mode
    blocks: list[Block]
    sums: Sums
    cross: Any

    @property
    def gain(self) -> Array:
        """Minus the slope of the frailties in beta."""
        return self.mode.precision.solve(self.cross)


@dataclass(frozen=True, eq=False)
class Frail(Cox):
    """Each row is in the group of its `codes`. `u` starts the search for their frailties."""

    design: RandomDesign = field(kw_only=True)
    codes: Array = field(kw_only=True)
    u: Array = field(kw_only=True)
    variance_between: float = field(kw_only=True)

    @property
    def plain(self) -> Cox:
        return Cox(self.link, self.shape, timeline=self.timeline, shift=self.shift)

    def _at(self, rows: HeldRows, u: Array, step: Array | float = 0.0, share: float = 1.0) -> Mode:
        u = u + share * step
        return Mode(rows, u, self.risk_sets(rows, u), self.variance_between)

    def _marked(self, blocks: list[Block], beta: Array) -> HeldRows:
        """Return one block: each would have its own totals, for every frailty in every risk set."""
        lookups = CrossProducts([Indicators(np.arange(len(self.u)))])
        z = Matrix(np.zeros((0, len(self.codes))), lookups, [self.codes])
        parts = [(block.y, block.eta(beta), block.count, block.precision) for block in blocks]
        columns = map(np.concatenate, zip(*parts, strict=True))
        follow_up = FollowUp.joined([block.follow_up for block in blocks])
        return HeldRows([Block(z, *columns, follow_up=follow_up)])

    def _mode(self, rows: HeldRows, least: float = _MODE_GAIN) -> Mode:
        mode, precision = self._at(rows, self.u), None
        for _ in range(_MOST_STEPS * bool(np.isfinite(mode.loss))):
            slope = mode.sets.sums(rows, False)[0] - mode.u / mode.variance
            # Once a step is short, the last precision is as good as a new one.
            if precision is None or slope @ precision.solve(slope) > 1:
                precision = mode.precision
            step = precision.solve(slope)
            if slope @ step < least:
                return self._at(rows, mode.u, step)
            lower = shortened(partial(self._at, rows, mode.u, step), lambda it: it.loss, mode.loss)
            if lower is None:
                break
            mode = lower
        return mode

    def joint(self, rows: Rows, beta: Array, gram: bool = True) -> Joint:
        mode = self._mode(self._marked(blocks := blocks_of(rows), beta))
        pairs = zip(blocks, mode.groups_in(blocks), strict=True)
        blocks = [replace(block, offset=block.offset + mode.u[own]) for block, own in pairs]
        sums, sets, means = self.plain.with_means(HeldRows(blocks), beta, gram)
        sums = sums._replace(loss=sums.loss + mode.loss - mode.sets.loss)
        return Joint(mode, blocks, sums, mode.crossed(blocks, sets, means) if gram else None)

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        with np.errstate(all="ignore"):
            try:
                joint = self.joint(rows, beta, gram)
                lost = joint.cross.T @ joint.gain if gram else None
            except BreakdownError:  # a wild step, which is then shortened
                return Sums(np.inf, np.inf, 0.0, beta * np.nan, np.outer(beta, beta) * np.nan)
        return joint.sums._replace(gram=joint.sums.gram - lost) if gram else joint.sums

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Frail, Array, float]:
        """Solve REML's equation, that the frailties' squares over their variance are their edf."""
        joint, found = self.joint(rows, beta), self
        mode, through_beta = joint.mode, np.square(joint.gain @ factor.root.T).sum(axis=1)
        last: tuple[float, float] | None = None
        for _ in range(_MOST_STEPS):
            variance = found.variance_between
            edf = np.maximum(1 - (mode.precision.variances + through_beta) / variance, 0)
            slope = (mode.u @ mode.u / variance - edf.sum()) / variance
            curvature = information = edf @ edf / variance**2 + TINY
            # The weights move with the frailties, which the information leaves out.
            if last and (secant := (last[1] - slope) / (variance - last[0])) > 0:
                curvature = secant
            wanted = np.clip(
                variance + slope / curvature, variance / _WIDEST_MOVE, variance * _WIDEST_MOVE
            )
            wanted, last = float(np.clip(wanted, *_VARIANCES)), (variance, slope)
            if abs(wanted - variance) * np.sqrt(information / 2) < max(tolerance, _LEAST_MOVE):
                break
            found = replace(found, variance_between=wanted, u=mode.u)
            through_beta *= (
                wanted * (1 + variance * mode.expected) / variance / (1 + wanted * mode.expected)
            ) ** 2
            mode = found._mode(mode.rows, _LEAST_MOVE**2)
        moved = abs(found.variance_between - self.variance_between) * np.sqrt(information / 2)
        return replace(found, u=mode.u), beta, float(moved)


@integrates.register
def _many_frailties(family: Cox, structure: Structure, source: Source) -> bool:
    own = [item for item in structure.subspaces if nominal_keys(item, structure)]
    if isinstance(family, FineGray) or len(own) != 1 or own[0].keys[1:]:
        return False
    levels = len(source.schema.variables[structure.inputs[own[0].keys[0]][0]].levels)
    sets = len(family.approximated().timeline.group_starts)
    return levels > sets and levels**3 > _DENSE_COST * len(source.overview)


@with_effects.register
def _with_frailties(
    family: Cox,
    design: RandomDesign,
    source: Source,
    scale: float | None,
    fitted: RandomEffects | None = None,
) -> Likelihood:
    (grouping,), coarse = design.groupings, family.approximated()
    return Frail(
        family.link,
        family.shape,
        estimate_shape=True,
        timeline=coarse.timeline,
        shift=family.shift,
        design=design,
        codes=grouping.codes(source.overview),
        u=fitted.modes if fitted else np.zeros(len(grouping.cells)),
        variance_between=fitted.roots[0].item() ** 2 if fitted else _FIRST_VARIANCE,
    )


@latent.rows_depend.register
def _rows_depend(family: Frail) -> bool:
    return True


@latent.latent_eta.register
def _frailties(family: Frail, fit: Fit, table: Table) -> Array:
    return family.u[family.design.groupings[0].codes(table)]
