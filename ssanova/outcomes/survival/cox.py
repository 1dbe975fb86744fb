"""Cox's partial likelihood.

It says nothing of the intercept. So the solver is given a term that holds the mean of X beta at
zero, which leaves every other estimate as it is and makes a prediction relative to the average row.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.errors import check_choice
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives, Sums
from ssanova.likelihoods.links import LOG
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.survival.risk_sets import RiskSets, Shift, padded
from ssanova.outcomes.survival.timeline import Timeline, cumulative

TIES = {"efron": 1.0, "breslow": 0.0}
_WIDEST = 300  # the log of a risk whose square is still in range


def _event_totals(block: Block, beta: Array, size: int) -> Array:
    slots = block.follow_up.exit
    return np.array([np.bincount(slots, v, size) for v in (block.y * block.eta(beta), block.y)])


@dataclass(frozen=True)
class Partial(Likelihood):
    """It compares rows within sets. Its rows give it a `timeline` and a typical offset."""

    timeline: Timeline = field(default=None, compare=False)  # type: ignore[assignment]
    shift: float = field(default=0.0, compare=False)

    discrete, events, by_row, absorbed = True, True, False, ("Intercept",)
    canonical, approximate_cv, holds_weights = True, False, True
    separation_name = "Separation (a monotone likelihood)"

    def approximated(self) -> Self:
        return replace(self, timeline=replace(self.timeline, coarse=True))

    def reweighted(self, block: Block) -> Self:
        events = np.bincount(block.follow_up.exit, block.count * block.precision * block.y)
        return replace(self, timeline=self.timeline.with_weight(events[: len(self.timeline)]))

    def identified(self, root: Array, gram: Array) -> Array:
        """The mean of eta is zero by definition."""
        return root - np.outer(np.eye(len(root))[0], gram[0] @ root / gram[0, 0])

    def cluster_factor(self, usual: float) -> float:
        """R's survival has none."""
        return 1.0

    def sample_size(self, nobs: float, outcome: float) -> float:
        return outcome

    def on_events(self, stratum: Array, stop: Array, count: Array, weight: Array) -> Self:
        """Return the family of the rows that have these events."""
        return replace(self, timeline=Timeline.of(stratum, stop, count, weight))

    def placed(self, rows: FollowUp) -> FollowUp:
        return rows if self.timeline is None else self.timeline.placed(rows)

    def sets(self, rows: FollowUp, runs: Array | None = None) -> tuple[Array, int]:
        """Number the sets within which rows are compared; their count stands for none.

        They are the timeline's segments, or some finer `runs` of its slots.
        """
        runs = self.timeline.segment if runs is None else runs
        count = int(runs[-1]) + 1
        return np.append(runs, count)[rows.exit], count

    def risk_sets(self, rows: Rows, beta: Array, gram: bool = False) -> RiskSets:
        timeline = self.timeline
        with np.errstate(all="ignore"):
            sets = self.sets_at(rows, beta, self.shift)
            if (np.abs(np.log(sets.at_risk)) < _WIDEST).all():
                return sets
            # A far outlier has taken the mean of eta, or its own, out of range.
            total, count = rows.sum(partial(_event_totals, beta=beta, size=len(timeline) + 1))
            shift = self.origin(total / np.maximum(count, 1))
            return self.sets_at(rows, beta, shift)

    def sets_at(self, rows: Rows, beta: Array, shift: Shift) -> RiskSets:
        return RiskSets.at(self.timeline, rows, beta, self.shape, shift)

    def origin(self, eta: Array) -> Array | float:
        """Return what to measure risks from, given the mean eta of each slot's events."""
        return float(np.median(eta[:-1]))

    @property
    def total_events(self) -> float:
        return float(self.timeline.weight.sum())

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        return self.with_means(rows, beta, gram, False)[0]

    def with_means(
        self, rows: Rows, beta: Array, gram: bool, wanted: bool = True
    ) -> tuple[Sums, RiskSets, Any]:
        """Return the sums, their risk sets, and with `gram` any `Means` that are `wanted`."""
        with np.errstate(all="ignore"):
            sets, hold = self.risk_sets(rows, beta, gram), self.total_events
            pull, means = hold * sets.level / sets.count, None
            if gram and not wanted:
                score, information, mean = sets.information(rows, pull)
            else:
                score, information, mean, means = sets.sums(rows, gram, pull)
            if gram:
                information += hold * np.outer(mean, mean)
        loss = sets.loss + hold * sets.level**2 / 2
        return Sums(float(loss), sets.count, 0.0, score, information, None), sets, means

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        """Take the rows as Poisson counts, given the hazard that they themselves show."""
        rows, size, weight = block.follow_up, len(self.timeline), block.count * block.precision
        risk = np.exp(np.clip(eta - np.median(eta), -_WIDEST, _WIDEST))
        summed = (risk, block.y, risk * block.y)
        leaving, events, dying = (np.bincount(rows.exit, weight * v, size + 1) for v in summed)
        if rows.entry is not None:
            leaving -= np.bincount(rows.entry, weight * risk, size + 1)
        at_risk = cumulative(leaving[:size], self.timeline.segment, backwards=True)
        # Taking late entrants back off the total can leave less than the events' own risk.
        hazard = events[:size] / (np.maximum(at_risk, dying[:size]) + TINY)
        accrued = padded(cumulative(hazard, self.timeline.segment))
        mean = risk * (accrued[rows.exit] - (0 if rows.entry is None else accrued[rows.entry]))
        mean = np.where(rows.exit < size, np.maximum(mean, 0), block.y / 2)
        return RowDerivatives(
            mean, self.half_deviance(block.y, mean), block.y - mean, mean, mean**0, mean
        )

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return -y * np.log(np.maximum(mu, TINY)) - (y - mu)

    def constant(self, level: float, offset: Array, weight: Array) -> float:
        return 0.0

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0


class Cox(Partial):
    """Its shape is 1 for Efron's ties and 0 for Breslow's."""

    distribution = "cox"
    names = {"cox": {"link": LOG, "shape": TIES["efron"]}}

    def with_ties(self, rule: str) -> Self:
        check_choice("ties", rule, TIES)
        return replace(self, shape=TIES[rule])

    def refusal(self, y: Array) -> tuple[Array, str]:
        return (y != 0) & (y != 1), (
            "An event is 1, and its absence 0. For other codes, or for several causes, say which "
            "is the event with event=."
        )
