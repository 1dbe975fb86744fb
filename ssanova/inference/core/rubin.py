"""Rubin's rules: for estimates, for bands, and for tests that have only their p-values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.inference.core.band import Band
from ssanova.inference.core.degrees import LEAST_SHARE, barnard_rubin


def between(values: Array) -> Array:
    """Return the deviations whose squares add up to (1 + 1/m) B."""
    count = len(values)
    return (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))


def combine(values: Array, se: Array) -> tuple[Array, Array, Array]:
    """Return the pooled estimate, its standard error, and the share between imputations."""
    extra = np.square(between(values)).sum(axis=0)
    total = np.square(se).mean(axis=0) + extra
    return values.mean(axis=0), np.sqrt(total), extra / (total + TINY)


def combine_tests(p: Array, df: float) -> tuple[float, float]:
    """Return a chi-square on `df` and its p, by D2 of Li, Meng, Raghunathan and Rubin (1991)."""
    count, statistics = len(p), special.chdtri(df, np.maximum(p, TINY))
    excess = (1 + 1 / count) * np.sqrt(statistics).var(ddof=1)
    ratio = max((statistics.mean() / df - (count + 1) / (count - 1) * excess) / (1 + excess), 0)
    denominator = df ** (-3 / count) * (count - 1) * (1 + 1 / (excess + LEAST_SHARE)) ** 2
    return float(ratio * df), float(special.fdtrc(df, denominator, ratio))


@dataclass(frozen=True, eq=False)
class PooledBand(Band):
    """The bands of several fits, whose `complete` degrees of freedom serve where they have none."""

    members: tuple[Band, ...] = ()
    complete: float = np.inf

    @classmethod
    def of(cls, bands: Sequence[Band], complete: float) -> PooledBand:
        """Pool some bands of one index. They have an axis only if they agree on it."""
        first = bands[0]
        shared: Any = {item.name: getattr(first, item.name) for item in fields(first)}
        if first.keep is not None:
            shared["keep"] = np.array([item.keep for item in bands]).all(axis=0)
        places = [item.axis and item.axis.values for item in bands]
        if not all(np.array_equal(item, places[0]) for item in places):  # type: ignore[arg-type]
            shared["axis"] = None
        return cls(**shared | {"average": None}, members=tuple(bands), complete=complete)

    @cached_property
    def _summaries(self) -> Array:
        values, se, share = combine(*np.stack([item.moments for item in self.members], axis=1))
        own = [self.complete if item.degrees is None else item.degrees for item in self.members]
        return np.array([values, se, *barnard_rubin(share, len(own), np.array(own).mean(axis=0))])

    @property
    def fmi(self) -> Array:
        return self._summaries[3]

    def normal_noise(
        self, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        known = slice(None) if self.keep is None else self.keep
        # A fixed order, so that the draws do not depend on that of the imputations.
        members = sorted(self.members, key=lambda item: np.nansum(item.moments))
        values = np.array([item.moments[0, known] for item in members])
        noise = rng.standard_normal((size, len(values))) @ between(values)
        for item in members:
            own = np.hstack([part for _, _, part in item.normal_noise(size, rng)])
            noise += own[:, self._shared(item)] / np.sqrt(len(values))
        yield self.moments[0, known], self.moments[1, known], noise

    def _shared(self, member: Band) -> Any:
        """Select, of a member's values, those that all the members have."""
        return slice(None) if self.keep is None else np.flatnonzero(self.keep[member.keep])

    def joined(self, others: Sequence[Band]) -> Band:
        rest = zip(*(item.members for item in others if isinstance(item, PooledBand)), strict=True)
        members = tuple(own.joined(more) for own, more in zip(self.members, rest, strict=True))
        return replace(cast(PooledBand, super().joined(others)), members=members)

    def at(self, points: Array) -> Band:
        members = (
            item.at(points if self.keep is None else self._shared(item)[points])
            for item in self.members
        )
        return replace(self, members=tuple(members), keep=None)
