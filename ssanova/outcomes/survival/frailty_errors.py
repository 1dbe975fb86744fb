"""What a finished fit needs of frailties that were integrated out."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtrc, ndtri

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.latent import inadequacy
from ssanova.design.rows import HeldEta
from ssanova.fitting.state import FitState
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.groups.effects import predicted_effects
from ssanova.inference.groups.variance_components import Groups, eliminated_components, read_groups
from ssanova.inference.hypotheses.score_tests import steadied_information
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.elimination import GroupedMatrix
from ssanova.linalg.rows import Block, HeldRows
from ssanova.mixed.effects import WIDEST_ERROR, RandomEffects, Working
from ssanova.outcomes.survival.frailties import Frail, Joint
from ssanova.outcomes.survival.risk_sets import Drift, RiskSets
from ssanova.smoothing.problem import Fit

_Z = ndtri(0.975)
_MATERIAL = 0.65  # a bias, in standard errors, at which a 95% interval misses one time in ten


def _events(table: Table, name: str, levels: int) -> Array:
    return np.bincount(table.values[name], table.freq * table.weight * table.y, levels)


def mean_over_likeliest(fit: OneFit, source: Source) -> dict[str, Array]:
    """Return the log of each group's mean frailty over its likeliest: half its variance.

    With a few events in a group it is a tenth or more. A baseline that left it out would be that
    much too high, and so would every risk in the population.
    """
    found, effects = {}, predicted_effects(fit)
    variances = {
        it.grouping: it.at(0) ** 2 for it in fit.record.components if "Intercept" in it.parameter
    }
    for item in fit.schema.groupings:
        if (name := item.expression.name) in variances and name in effects:
            u, variance = effects[name]["Intercept"].to_numpy(), variances[name]
            events = source.whole.sum(partial(_events, name=item.name, levels=len(u)))
            # At its mode, a group is expected to have its events less u over the variance.
            found[item.name] = variance / (1 + np.maximum(variance * events - u, 0)) / 2
    return found


def excess_of(groups: Mapping[str, Array], table: Table) -> Array:
    """Add up some values of each row's groups, which are zero for a new group."""
    own = (np.append(values, 0)[table.values[name]] for name, values in groups.items())
    return sum(own, np.zeros(len(table)))


def block_with_excess(table: Table, design: Design, excess: Mapping[str, Array]) -> Block:
    return design.block(replace(table, offset=table.offset + excess_of(excess, table)))


def with_frailties(source: Source, posterior: Posterior) -> Source:
    """Return rows whose offset has any frailties that are not features."""
    if not posterior.is_mixed:
        return source
    other, table = copy(source), source.overview
    offset = posterior.with_offsets(np.zeros(len(table)), table)
    other.overview = replace(table, offset=offset)
    return other


@dataclass(frozen=True, eq=False)
class Frailties(Working):
    """The working model of beta and the frailties together, at the estimate `beta`."""

    beta: Array

    @cached_property
    def joint(self) -> Joint:
        assert isinstance(self.fit.family, Frail)
        return self.fit.family.joint(self.fit.problem.rows, self.beta)

    def test(self, term: str) -> tuple[float, float]:
        """Return the restricted likelihood ratio, which has a degree of freedom half the time."""
        (mode, _, sums, cross), penalty = self.joint, self.fit.penalty
        u, roots = mode.u, mode.means.roots
        # The scores are moved to no frailties, where the two models have the same likelihood.
        in_u = u / mode.variance + mode.expected * u - roots.T @ (roots @ u)
        in_beta = sums.score - penalty * self.beta + cross.T @ u
        gain = self.joint.gain
        without, within = (Factor(sums.gram - lost, penalty) for lost in (0.0, cross.T @ gain))
        left = in_beta - gain.T @ in_u
        gained = in_u @ mode.precision.solve(in_u) + left @ within.solve(left)
        gained -= in_beta @ without.solve(in_beta)
        cost = mode.precision.logdet + len(u) * np.log(mode.variance)
        statistic = max(float(gained - cost - within.logdet + without.logdet), 0.0)
        return statistic, float(chdtrc(1, statistic)) / 2 if statistic > 0 else 1.0

    def drifts(self, drift: Drift) -> tuple[Drift, Drift]:
        """Return a hazard's drift as the frailties follow beta, and its deviations in the rest."""
        mode = self.joint.mode
        own = mode.sets.drift(mode.means, mode.sets.timeline.stratum)
        both, edge = np.vstack([own.total, own.centre]), [len(own.total)]
        total, centre = np.split(
            np.vstack([drift.total, drift.centre]) - both @ self.joint.gain, edge
        )
        errors = np.split(square_root(both @ mode.precision.solve(both.T)), edge)
        return replace(drift, total=total, centre=centre), Drift(own.group_of, own.to_come, *errors)

    def explained(self, sets: RiskSets, emphasis: Array) -> tuple[Array, Array, Array]:
        """Return what the frailties take of the information of X, of X emphasised, and between."""
        mode, blocks, _, cross = self.joint
        sets = sets.emphasised(emphasis)
        tilted = mode.crossed(blocks, sets, sets.means(HeldRows(blocks)))
        gain = self.joint.gain
        return cross.T @ gain, gain.T @ tilted, tilted.T @ mode.precision.solve(tilted)


def frailties_of(fit: OneFit) -> Frailties | None:
    return fit.working if isinstance(fit.working, Frailties) else None


@read_groups.register
def _read(family: Frail, state: FitState, scale: float, edf: dict[str, float]) -> Groups:
    working = Frailties(state.fit, state.beta)
    mode, gain = working.joint.mode, working.joint.gain
    deviation, variances = np.sqrt(mode.variance), mode.precision.variances
    shares = 1 - (variances + np.square(gain @ state.fit.factor.root.T).sum(axis=1)) / mode.variance
    wald = mode.variance * np.sqrt(2 / (shares @ shares + TINY))

    def error(unit: float) -> float:
        """Near zero only the variance is about normal, so this spans that one's 95% interval."""
        variances = np.maximum(mode.variance + _Z * wald * np.array([0, -1, 1]), 0)
        centre, *ends = np.arcsinh(np.sqrt(variances) / unit)
        return float(np.abs(ends - centre).max() / _Z) + 1e-12  # which reaches zero if that does

    effects = RandomEffects(
        family.design,
        np.arcsinh([deviation]),
        1.0,
        mode.u / deviation,
        gain / deviation,
        GroupedMatrix(((mode.variance / variances)[:, None, None],)).eliminated(),
        np.array([[min(error(1), WIDEST_ERROR), 0.0]]),
        np.zeros((1, len(state.beta), len(state.beta))),
        1 / (mode.expected.mean(keepdims=True) + TINY),
        None,
    )
    edf = edf | {family.design.terms[0].name: max(float(shares.sum()), 0.0)}
    (spread,) = eliminated_components(effects, False)
    spread = spread._replace(error=error(spread.unit or 1))
    return Groups(family.plain, (spread,), edf, effects, working)


@steadied_information.register
def _unsteadied(family: Frail, source: Source, build: HeldEta, factor: Factor) -> None:
    """Rows that share a frailty have no scores of their own, and are too many to need them."""


@inadequacy.register
def _too_few_events(family: Frail, fit: Fit) -> str | None:
    """The working model shrinks the deviation by about a quarter of a frailty's own variance."""
    mode = family.joint(fit.problem.rows, fit.beta, False).mode
    variances = 1 / (mode.expected + 1 / mode.variance)
    bias, shares = variances.mean() / 4, 1 - variances / mode.variance
    if bias * np.sqrt(2 * shares @ shares) < _MATERIAL:
        return None
    return (
        f"The {len(shares):,} groups have {mode.expected.mean():.1f} events each. With so few, the "
        f"frailties' standard deviation is too small by about {bias:.0%} or more, and log hazard "
        "ratios by somewhat less, which their intervals do not allow for. Risks in the population "
        "are little affected. For ratios in the population use cov_type='cluster' in place of the "
        "frailty."
    )
