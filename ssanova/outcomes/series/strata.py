"""The strata of a conditional Poisson model: reading them, and their intercepts after the fit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.levels import matched
from ssanova.data.schema import Schema, read_follow_up
from ssanova.data.source import Source, check_outcome, totals_of
from ssanova.data.table import Table
from ssanova.data.variables import compute
from ssanova.design.latent import latent_eta
from ssanova.design.null_space import visible_root
from ssanova.design.rows import HeldEta
from ssanova.design.structure import absorbed_variables
from ssanova.errors import SSANOVAError, warn
from ssanova.fitting.state import FitState
from ssanova.formula.formula import Formula
from ssanova.formula.outcome import for_family, with_strata
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, words_of
from ssanova.inference.core.working_sums import centred_sums
from ssanova.inference.groups.variance_components import Groups, read_groups
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG
from ssanova.likelihoods.poisson import Poisson
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.series.conditional_poisson import ConditionalPoisson
from ssanova.outcomes.survival import strata
from ssanova.outcomes.survival.formula import absorbing
from ssanova.outcomes.survival.risk_sets import Totals
from ssanova.outcomes.survival.scores import sums_by_difference
from ssanova.seams import saved
from ssanova.smoothing.problem import Fit
from ssanova.variances.scores import RowScores, Scores, Span, scores_of

absorbed_variables.register(ConditionalPoisson, strata.constant_within)
visible_root.register(ConditionalPoisson, strata.within_sets)
centred_sums.register(ConditionalPoisson, sums_by_difference)


@with_strata.register
def _conditional(family: Poisson) -> Likelihood:
    if family.link != LOG:
        raise SSANOVAError(f"strata() needs a log link, and not {family.link.name}. Write C(g).")
    return ConditionalPoisson(**{item.name: getattr(family, item.name) for item in fields(family)})


@for_family.register
def _formula(family: ConditionalPoisson, formula: Formula) -> Formula:
    for_family.dispatch(Likelihood)(family, replace(formula, strata=()))
    return absorbing(formula)


@read_follow_up.register
def _read(family: ConditionalPoisson, schema: Schema, table: Table, outcome: bool) -> FollowUp:
    """Number each combination of the strata's levels; one with a new level is -1."""
    code, is_new = np.zeros(len(table), dtype=np.int64), np.zeros(len(table), dtype=bool)
    for item, kind in zip(schema.formula.strata, schema.strata, strict=True):
        found = compute(item.expression, table.columns, schema.columns, schema.calls, True)
        own = matched(found, kind.levels, kind.ordered).codes
        code, is_new = code * len(kind.levels) + own, is_new | (own >= len(kind.levels))
    return family.placed(FollowUp(np.where(is_new, -1, code), table.y))


@check_outcome.register
def _learn(family: ConditionalPoisson, source: Source) -> None:
    """Leave out the strata that have no events, whose rows say nothing."""
    check_outcome.dispatch(Likelihood)(family, source)
    rows = source.in_memory("strata() with counts")
    table = rows.overview
    codes, member = np.unique(table.follow_up.stratum, return_inverse=True)
    has_events = np.bincount(member, table.y) > 0
    if not (keep := has_events[member]).all():
        note = (
            f"{(~keep).sum():,} rows in {(~has_events).sum():,} strata with no events are left out."
        )
        table, rows.index, rows.kept = table[keep], rows.index[keep], rows.kept.copy()
        rows.kept[rows.kept], member = keep, (np.cumsum(has_events) - 1)[member[keep]]
        if table.groups is not None:
            table = replace(table, groups=np.unique(table.groups, return_inverse=True)[1])
        rows.info = replace(rows.info, totals=totals_of(table), notes=(*rows.info.notes, note))
    if len(table) == has_events.sum():
        raise SSANOVAError(
            "No stratum with an event has two rows, so there is nothing to compare. Use fewer "
            "strata."
        )
    shifts = np.bincount(member, table.offset) / np.bincount(member)
    family = replace(family, codes=codes[has_events], shifts=shifts)
    rows.schema = replace(rows.schema, family=family)
    rows.overview = replace(table, follow_up=replace(table.follow_up, exit=member))


@strata.compared_sets.register
def _sets(family: ConditionalPoisson, source: Source) -> strata.Sets:
    return partial(_places, len(family.codes))


def _places(count: int, rows: FollowUp) -> tuple[Array, int]:
    return rows.exit, count


@latent_eta.register
def _levels(family: ConditionalPoisson, fit: Fit, table: Table) -> Array:
    return family.intercepts(fit.problem.rows, fit.beta)[0][table.follow_up.exit]


def _exposed_totals(block: Block, beta: Array, shifts: Array) -> tuple[Totals, Totals]:
    """Return each stratum's count and exposure, and the total of X that the latter weights."""
    present, member = np.unique(places := block.follow_up.exit, return_inverse=True)
    weight = block.count * block.precision
    risk = weight * np.exp(block.eta(beta) - shifts[places])
    sums = np.column_stack([np.bincount(member, item) for item in (weight * block.y, risk)])
    totals = block.x.group_totals(risk, member)
    return Totals(len(shifts), present, sums), Totals(len(shifts), present, totals)


@saved("stratum_intercepts", "codes levels gain deviations")
@dataclass(frozen=True, eq=False)
class Intercepts:
    """Those of the strata; and last that of all of them as one, which stands for any other."""

    codes: Array
    levels: Array
    gain: Array
    deviations: Array

    @classmethod
    def of(cls, family: ConditionalPoisson, rows: Rows, beta: Array, scale: float) -> Intercepts:
        sums, totals = rows.sum(partial(_exposed_totals, beta=beta, shifts=family.shifts))
        (counts, risk), means = sums.dense().T, totals.dense()
        levels = np.log((counts + TINY) / risk) - family.shifts
        exposed, total = counts * np.exp(levels.min() - levels), counts.sum()
        means /= risk[:, None]
        return cls(
            family.codes,
            np.append(levels, levels.min() + np.log(total / exposed.sum())),
            np.vstack([means, exposed @ means / exposed.sum()]),
            np.sqrt(scale / (np.append(counts, total) + TINY)),
        )

    def places(self, table: Table) -> Array:
        if table.follow_up is None:
            return np.full(len(table), len(self.codes))
        place = np.searchsorted(self.codes, stratum := table.follow_up.stratum)
        return np.where(np.append(self.codes, -2)[place] == stratum, place, len(self.codes))

    def rows(self, table: Table) -> sparse.csr_array:
        ends = np.arange(len(table) + 1)
        return sparse.csr_array(
            (np.ones(len(table)), self.places(table), ends), (len(table), len(self.levels))
        )

    def check(self, table: Table) -> None:
        if table.follow_up is not None and (new := (self.places(table) == len(self.codes)).sum()):
            warn(
                f"{new:,} rows are in strata that were not fitted, or that had no events, and get "
                "the rate of all the strata together. Leave out the column to ask for that."
            )


@read_groups.register
def _intercepts(
    family: ConditionalPoisson, state: FitState, scale: float, edf: dict[str, float]
) -> Groups:
    found = read_groups.dispatch(Likelihood)(family, state, scale, edf)
    rows = state.task.rows(state.basis.design) if state.layout.bins else state.fit.problem.rows
    own = Intercepts.of(family, rows, state.beta, scale)
    return found._replace(edf=edf | {"Intercept": float(family.eliminated)}, intercepts=own)


@dataclass(frozen=True, eq=False)
class _StratumScores(Scores):
    """A row's score is that of its X less its stratum's mean."""

    intercepts: Intercepts

    def of(self, table: Table, rows: Span = None) -> RowScores:
        block, places = self.block(table, rows), table.follow_up.exit
        mean = np.exp(block.offset + self.intercepts.levels[places])
        x = Matrix((block.x.rows(slice(None)) - self.intercepts.gain[places]).T)
        return RowScores(x, table.weight * (block.y - mean), x, table.weight * mean)


@scores_of.register
def _scores(family: ConditionalPoisson, source: Source, build: HeldEta, x: Any = None) -> Scores:
    """It has no use for a binned X, whose means would not be those of the strata."""
    own = Intercepts.of(family, build.rows(source), 0 * build.beta, 1.0)
    return _StratumScores(family, build, None, own)


class _StrataWords(Words):
    def outcome_facts(self) -> dict[str, str]:
        names = ", ".join(item.name for item in self.fitted.schema.formula.strata)
        return super().outcome_facts() | {
            "Strata": f"{self.fitted.record.edf['Intercept']:,.0f} ({names})"
        }

    def notes(self) -> list[str]:
        text = (
            "Ratios allow for the design, but a mean or a rate takes its stratum's own level with "
            "the model's variance. For their intervals, write the strata as C(g)."
        )
        return [text] * (self.fitted.variance.is_empirical)

    def model(self) -> str:
        names = " and ".join(item.name for item in self.fitted.schema.formula.strata)
        return f"{super().model()}, conditional on the count in each stratum of {names}"


@words_of.register
def _words(family: ConditionalPoisson, fitted: Inference) -> Words:
    return _StrataWords(fitted)
