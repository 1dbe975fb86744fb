"""Poisson counts with an intercept for each stratum, which is eliminated.

At its best intercept a stratum's means add up to its count, so row i has the mean
``Y exp(eta_i) / sum exp(eta)``. This profile is also the likelihood given each Y, and it gives the
estimates of the GLM with a factor (Armstrong, Gasparrini and Tobias 2014).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.likelihoods.likelihood import RowDerivatives, Sums
from ssanova.likelihoods.poisson import Poisson
from ssanova.linalg.rows import Block, FollowUp, Rows
from ssanova.outcomes.survival.risk_sets import Totals

_ROUNDING = 1e-12  # a stratum whose means in a block make up its count to this lies wholly in it


def _exposed(block: Block, beta: Array, shifts: Array) -> Array:
    places, weight = block.follow_up.exit, block.count * block.precision
    risk = weight * np.exp(block.eta(beta) - shifts.take(places))
    return np.array([np.bincount(places, item, len(shifts)) for item in (weight * block.y, risk)])


@dataclass(frozen=True)
class ConditionalPoisson(Poisson):
    """Its rows give it the strata's sorted `codes`, and in each a typical offset, its `shift`."""

    codes: Any = field(default=None, compare=False)
    shifts: Any = field(default=None, compare=False)

    distribution, statsmodels, by_row, absorbed = "conditional_poisson", "", False, ("Intercept",)
    approximate_cv, holds_weights, predicts_by_stratum = False, True, True
    set_name = "stratum"
    names = {}

    @property
    def name(self) -> str:
        return "quasi" * self.quasi + "poisson"

    @property
    def eliminated(self) -> int:
        return len(self.codes)

    def placed(self, rows: FollowUp) -> FollowUp:
        if self.codes is None:
            return rows
        return replace(
            rows, exit=np.searchsorted(self.codes, rows.stratum).clip(max=len(self.codes) - 1)
        )

    def intercepts(self, rows: Rows, beta: Array) -> tuple[Array, Array]:
        """Return each stratum's best intercept, and its count."""
        counts, exposed = rows.sum(partial(_exposed, beta=beta, shifts=self.shifts))
        return np.log((counts + TINY) / exposed) - self.shifts, counts

    def _sums(
        self, block: Block, beta: Array, levels: Array, counts: Array, gram: bool
    ) -> tuple[Any, ...]:
        places, x, weight = block.follow_up.exit, block.x, block.count * block.precision
        row = self.derivatives(block.y, block.eta(beta) + levels.take(places))
        score, expected = weight * row.score, weight * row.mean
        found = np.array([weight @ row.loss, score @ row.standardised]), x.project(score)
        if not gram:
            return *found, None, None, None
        # Strata that lie wholly in the block are finished here, so that their totals are not held.
        present, member = np.unique(places, return_inverse=True)
        own = counts[present] + TINY
        is_whole = np.abs(np.bincount(member, expected) - own) <= _ROUNDING * own
        totals = x.group_totals(expected / np.sqrt(own)[member], member)
        parted = Totals(len(counts), present[~is_whole], totals[~is_whole])
        totals[~is_whole] = 0
        return *found, x.gram(expected), totals.T @ totals, parted

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        """The intercept, of which it says nothing, is held at zero."""
        with np.errstate(all="ignore"):
            levels, counts = self.intercepts(rows, beta)
            function = partial(self._sums, beta=beta, levels=levels, counts=counts, gram=gram)
            (loss, pearson), score, information, finished, parted = rows.sum(function)
        hold = counts.sum()
        score[0] = -hold * beta[0]
        if gram:
            rest = (totals := parted.dense())[totals[:, 0] != 0]
            information = information - finished - rest.T @ rest
            information[0], information[:, 0], information[0, 0] = 0, 0, hold
        return Sums(float(loss + hold * beta[0] ** 2 / 2), float(pearson), 0.0, score, information)

    def identified(self, root: Array, gram: Array) -> Array:
        return root * (np.arange(len(root)) > 0)[:, None]

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        places, weight = block.follow_up.exit, block.count * block.precision
        eta = eta - (np.bincount(places, eta) / np.maximum(np.bincount(places), 1))[places]
        counts, exposed = (np.bincount(places, weight * v) + TINY for v in (block.y, np.exp(eta)))
        return self.derivatives(block.y, eta + np.log(counts / exposed)[places])

    def constant(self, level: float, offset: Array, weight: Array) -> float:
        return 0.0

    def log_likelihood(self, y: Array, row: RowDerivatives, weight: Array, scale: float) -> Array:
        return Poisson(self.link, self.shape).log_likelihood(y, row, weight, scale)
