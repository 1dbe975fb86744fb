"""Conditional logistic regression: the likelihood of who the cases are, given their number.

A set with one case is a stratum of Cox's likelihood with one event time. Sets with several cases
are left to `several_cases`.
"""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ssanova.arrays import Array, run_starts
from ssanova.errors import SSANOVAError
from ssanova.likelihoods.links import LOG
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.survival.cox import Partial
from ssanova.outcomes.survival.risk_sets import Drift, Means, RiskSets
from ssanova.outcomes.survival.several_cases import Exact, exact_sets
from ssanova.outcomes.survival.timeline import Timeline


def _gathered(block: Block, beta: Array, several: Array, gram: bool) -> list[tuple[Array, ...]]:
    rows = block.follow_up
    own = np.isin(rows.stratum, several)
    x = block.x.rows(np.flatnonzero(own)) if gram else np.zeros((int(own.sum()), 0))
    columns = (rows.stratum, rows.row, block.eta(beta), block.y, block.count * block.precision)
    return [(*(column[own] for column in columns), x)]


@dataclass(frozen=True, eq=False)
class MatchedSets(RiskSets):
    """The sets of one case, with the `exact` part of the others and their rows' `centred` X.

    `place` is each row's position among those, or -1.
    """

    _: KW_ONLY
    exact: Exact
    place: Array
    centred: Array

    def expected(self, rows: FollowUp, y: Array, risk: Array) -> Array:
        place = self.place.take(rows.row, mode="clip")
        return np.where(place < 0, super().expected(rows, y, risk), self.exact.chance[place])

    def information(self, rows: Rows, pull: float) -> tuple[Array, Array, Array]:
        score, information, mean = super().information(rows, pull)
        return score, information + self.exact.information, mean

    def residual_rows(
        self, block: Block, x: Array, means: Means, drift: Drift
    ) -> tuple[Array, Array]:
        place, residual, centred = self.place.take(block.follow_up.row, mode="clip"), 0 * x, 0 * x
        if len(self.timeline):
            residual, centred = super().residual_rows(block, x, means, drift)
        centred[own := place >= 0] = self.centred[place[place >= 0]]
        residual[own] = centred[own] * (block.y[own] - self.exact.chance[place[own]])[:, None]
        return residual, centred


@dataclass(frozen=True)
class ConditionalLogistic(Partial):
    """`several` holds the sets with more than one case, and `cases` is the weight of all cases."""

    several: Array = field(default_factory=partial(np.zeros, 0, int), compare=False)
    cases: float = field(default=0.0, compare=False)

    distribution = "conditional_logistic"
    set_name = "matched set"
    names = {"conditional_logistic": {"link": LOG}}

    def on_events(self, stratum: Array, stop: Array, count: Array, weight: Array) -> Self:
        sets, member, cases = np.unique(stratum, return_inverse=True, return_counts=True)
        lone = cases[member] == 1
        timeline = Timeline.of(stratum[lone], stop[lone], count[lone], weight[lone])
        return replace(self, timeline=timeline, several=sets[cases > 1], cases=float(weight.sum()))

    @property
    def total_events(self) -> float:
        return self.cases

    def sets(self, rows: FollowUp, runs: Array | None = None) -> tuple[Array, int]:
        lone, count = len(self.timeline), len(self.timeline) + len(self.several)
        place = np.searchsorted(self.several, rows.stratum)
        known = np.append(self.several, -1)[place] == rows.stratum
        return np.where(rows.exit < lone, rows.exit, np.where(known, lone + place, count)), count

    def origin(self, eta: Array) -> Array:
        """Each set is measured from its own case."""
        return eta

    def risk_sets(self, rows: Rows, beta: Array, gram: bool = False) -> RiskSets:
        sets, weight = super().risk_sets(rows, beta), self.timeline.weight
        sets = replace(sets, loss=sets.loss - weight @ np.log(weight))  # it is the whole set's
        if not len(self.several):
            return sets
        parts = rows.sum(partial(_gathered, beta=beta, several=self.several, gram=gram))
        stratum, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(stratum, kind="stable")
        row, eta, y, weight, x = (column[order] for column in columns)
        member = np.searchsorted(self.several, stratum[order])
        if gram:
            x -= (np.add.reduceat(x, run_starts(member)) / np.bincount(member)[:, None])[member]
        exact, place = exact_sets(member, eta, y, weight, x), np.full(row.max() + 2, -1)
        place[row] = np.arange(len(row))
        known: Any = {item.name: getattr(sets, item.name) for item in fields(sets)}
        return MatchedSets(
            **known | {"loss": sets.loss + exact.loss}, exact=exact, place=place, centred=x
        )

    def check_independence(self, purpose: str) -> None:
        raise SSANOVAError(
            f"{purpose} takes the rows as independent, and those of a matched set are not. Pass "
            "cov_type='cluster', with the sets as groups."
        )

    def refusal(self, y: Array) -> tuple[Array, str]:
        return (y != 0) & (y != 1), (
            "A case is 1, and a control 0. For two other codes say which is the case with event=."
        )
