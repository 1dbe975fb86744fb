"""Weighted sums over forecasts, and their sampling errors, under clustering and censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ssanova.arrays import Array
from ssanova.inference.validation.forecasts import Forecasts
from ssanova.inference.validation.units import Units
from ssanova.linalg.lookup import summing


class Censoring(NamedTuple):
    """Kaplan and Meier's estimate of staying under observation. At a tie, events come first.

    Each row has outlasted some of the times of censoring, and is `lost` at the next or not. At
    each of those times there is a `hazard`, and a weight that `remains`.
    """

    outlasted: Array
    lost: Array
    hazard: Array
    remains: Array

    @classmethod
    def of(cls, ends: Array, lost: Array, weight: Array) -> Censoring:
        times = np.unique(ends[lost])
        outlasted, size = np.searchsorted(times, ends), len(times) + 1
        remains = _later(np.bincount(outlasted, weight, size))
        leaving = np.bincount(outlasted, weight * lost, size)[:-1]
        return cls(outlasted, lost, leaving / (leaving + remains), remains)

    @property
    def weights(self) -> Array:
        """The inverse of the chance that a row's outcome is known, or zero if it is not."""
        known = np.append(1, np.cumprod(1 - self.hazard))[self.outlasted]
        return np.divide(1, known, np.zeros(len(known)), where=~self.lost)

    def influence(self, terms: Array) -> Array:
        """Return what a unit of each row's weight does, through `weights`, to a sum of terms."""
        later = _later(np.bincount(self.outlasted, terms, len(self.hazard) + 1))
        share = np.divide(later, self.remains, 0 * later, where=self.remains > 0)
        at_risk = np.append(0, np.cumsum(share * self.hazard))[self.outlasted + self.lost]
        return self.lost * np.append(share, 0)[self.outlasted] - at_risk


def _later(totals: Array) -> Array:
    return np.cumsum(totals[::-1])[::-1][1:]


@dataclass(frozen=True, eq=False)
class Sample:
    """Forecasts in their units. A statistic's error is the sum of a term for each forecast."""

    forecasts: Forecasts
    units: Units

    @cached_property
    def censoring(self) -> Censoring | None:
        it = self.forecasts
        if it.ends is None or it.lost is None:
            return None
        return Censoring.of(it.ends, it.lost, self.plain)

    @cached_property
    def plain(self) -> Array:
        """The forecasts' own weights, which add to 1."""
        return self.forecasts.weight / self.forecasts.weight.sum()

    @cached_property
    def weight(self) -> Array:
        """Their weights where the outcome is used, which pass those of the lost to the rest."""
        return self.plain * self.censoring.weights if self.censoring else self.plain

    def terms(self, values: Array) -> Array:
        """Return each forecast's part in the error of ``values @ weight``."""
        terms = values * self.weight
        if self.censoring:
            through = [self.censoring.influence(own) for own in np.atleast_2d(terms)]
            terms = terms + self.plain * np.reshape(through, terms.shape)
        return terms

    @cached_property
    def _unit(self) -> Array:
        it, codes = self.forecasts, self.units.codes
        if codes is not None:
            return codes[it.row]
        return np.unique(it.row, return_inverse=True)[1]

    @cached_property
    def count(self) -> float:
        """The number of independent units."""
        if self.units.codes is not None:
            return len(np.unique(self._unit))
        return np.sum(np.bincount(self._unit, self.forecasts.copies) / np.bincount(self._unit))

    def covariance(self, terms: Array) -> Array:
        """Return that of some statistics, from their `terms` (rows)."""
        terms, spread = np.atleast_2d(terms), self.units.spread
        if self.units.codes is None:
            terms = terms / np.sqrt(self.forecasts.copies)
        size = 1 + (self._unit if self.units.codes is None else self.units.codes).max()
        totals = summing(self._unit, np.ones(len(self._unit)), size) @ terms.T
        if spread:
            return spread.covariance(totals)
        return totals.T @ totals * (self.count / (self.count - 1) if self.count > 1 else np.nan)

    def quantile(self, alpha: float) -> float:
        return special.stdtrit(self.units.df or self.count - 1, 1 - alpha / 2)

    def by_trial(self) -> Sample:
        """Split proportions into events and nonevents; independent trials, into units apart."""
        it = self.forecasts
        if not it.is_binary or not (it.observed * (1 - it.observed)).any():
            return self
        rows, is_event = np.tile(np.arange(len(it)), 2), np.repeat([1, 0], len(it))
        share = np.append(it.observed, 1 - it.observed)
        split = replace(it[rows], observed=1.0 * is_event, weight=it.weight[rows] * share)
        if self.units.codes is None and np.array_equal(it.copies, it.repeats):
            split = replace(split, row=2 * split.row + is_event, copies=split.copies * share)
        return Sample(split[share > 0], self.units)
