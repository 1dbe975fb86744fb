"""Conditional logistic regression: the likelihood of who the cases are, given their number.

A set with one case is a stratum of Cox's likelihood with one event time. For a set with m cases,
the rows are taken as independent trials, and the chance of exactly m successes is built up row by
row.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, log_expit

from ssanova.arrays import Array, run_starts
from ssanova.likelihoods.cox import Cox
from ssanova.likelihoods.links import LOG
from ssanova.likelihoods.risk_sets import Drift, Means, RiskSets
from ssanova.likelihoods.timeline import FollowUp, Timeline
from ssanova.linalg.lookup import weighted_gram
from ssanova.linalg.rows import Block, Rows

_ENTRIES = 2_000_000
_BISECTIONS = 12
_ABSENT = -1e4  # the log odds of a row that only pads its set


class _Exact(NamedTuple):
    """Minus the log likelihood, each row's chance of being a case, and the information."""

    loss: float
    chance: Array
    information: Array


def _exact(eta: Array, y: Array, present: Array, weight: Array, x: Array) -> _Exact:
    """Evaluate sets (columns) of rows, which have at most as many cases as controls."""
    cases, most = y.sum(axis=0).astype(int), int(y.sum(axis=0).max())
    # Odds at which about m successes are expected keep every probability within range.
    low, high = (
        -f(eta, axis=0, where=present, initial=start)
        for f, start in ((np.max, -np.inf), (np.min, np.inf))
    )
    low, high = low - np.log(len(eta)), high + 1
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = (expit(eta + middle) * present).sum(axis=0) > cases
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    odds = np.where(present, eta + low, _ABSENT)
    p, q = expit(odds)[:, :, None], expit(-odds)[:, :, None]

    # after[i, :, j] is the chance that the rows from i on bring j successes up to m.
    after = np.zeros((len(eta) + 1, len(cases), most + 2))
    after[-1, np.arange(len(cases)), cases] = 1
    for i in reversed(range(len(eta))):
        after[i, :, :-1] = q[i] * after[i + 1, :, :-1] + p[i] * after[i + 1, :, 1:]
    total = after[0, :, 0]
    loss = weight @ (np.log(total) - log_expit(np.where(y > 0, odds, -odds)).sum(axis=0))

    # For j successes so far: their chance, and that times the mean of their total X.
    before, moment = np.zeros((len(cases), most + 1)), np.zeros((len(cases), most + 1, x.shape[2]))
    before[:, 0], chance, earlier = 1, np.empty(eta.shape), np.empty(x.shape)
    for i in range(len(eta)):
        finishing = p[i] * after[i + 1, :, 1:] / total[:, None]
        chance[i] = (before * finishing).sum(axis=1)
        earlier[i] = (finishing[:, None] @ moment)[:, 0]
        gained = p[i, :, :, None] * (moment[:, :-1] + before[:, :-1, None] * x[i, :, None])
        moment *= q[i, :, :, None]
        moment[:, 1:] += gained
        before = q[i] * before + p[i] * np.pad(before[:, :-1], ((0, 0), (1, 0)))
    if not x.shape[2]:
        return _Exact(loss, chance, np.zeros((0, 0)))
    flat = (x * weight[:, None]).reshape(-1, x.shape[2])
    half = flat.T @ (earlier + x * chance[:, :, None] / 2).reshape(flat.shape)
    mean = np.einsum("is,isp->ps", chance, x)
    return _Exact(loss, chance, half + half.T - weighted_gram(mean, weight))


def exact_sets(member: Array, eta: Array, y: Array, weight: Array, x: Array) -> _Exact:
    """Evaluate rows that are sorted by set, a batch of sets of about one shape at a time."""
    sizes, cases = np.bincount(member), np.bincount(member, y)
    flipped = (2 * cases > sizes)[member]  # then the controls are counted, which is the same
    eta, y = np.where(flipped, -eta, eta), np.where(flipped, 1 - y, y)
    starts, fewer = np.cumsum(sizes) - sizes, np.minimum(cases, sizes - cases)
    loss, chance, information = 0.0, np.zeros(len(y)), np.zeros((x.shape[1],) * 2)
    shapes = np.where(fewer > 0, np.ceil(2 * np.log2(sizes)) + 1j * np.ceil(np.log2(fewer + 1)), 0)
    for alike in (np.flatnonzero(shapes == shape) for shape in np.unique(shapes[fewer > 0])):
        each = sizes[alike].max() * (fewer[alike].max() + x.shape[1])
        for sets in np.array_split(alike, min(int(len(alike) * each // _ENTRIES) + 1, len(alike))):
            places = np.arange(sizes[sets].max())[:, None]
            present = places < sizes[sets]
            index = (starts[sets] + places) * present
            found = _exact(eta[index], y[index] * present, present, weight[starts[sets]], x[index])
            loss, information = loss + found.loss, information + found.information
            chance[index[present]] = found.chance[present]
    return _Exact(loss, np.where(flipped, 1 - chance, chance), information)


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

    exact: Any = None
    place: Any = None
    centred: Any = None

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
class ConditionalLogistic(Cox):
    """`several` holds the sets with more than one case, and `cases` is the weight of all cases."""

    several: Any = field(default=None, compare=False)
    cases: float = field(default=0.0, compare=False)

    distribution, matched, random_information = "conditional_logistic", True, False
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
        sets = replace(
            sets, loss=sets.loss - weight @ np.log(weight)
        )  # a weight is the whole set's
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

    def refusal(self, y: Array) -> tuple[Array, str]:
        return super().refusal(y)[0], (
            "A case is 1, and a control 0. For two other codes say which is the case with event=."
        )
