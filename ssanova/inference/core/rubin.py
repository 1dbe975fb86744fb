"""Rubin's rules: for estimates, for bands, and for tests that have only their p-values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.errors import SSANOVAError, unrepeated
from ssanova.inference.core.band import Band

F = TypeVar("F", bound=Callable[..., Band])
_LEAST_SHARE = 1e-4  # as in mice


def between(values: Array) -> Array:
    """Return the deviations whose squares add up to (1 + 1/m) B."""
    count = len(values)
    return (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))


def barnard_rubin(share: Array, count: int, complete: Any) -> tuple[Array, Array]:
    """Return the degrees of freedom and the fraction of missing information.

    `share` is the part of the variance that is between imputations.
    """
    least = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
    observed = (complete + 1) / (complete + 3) * complete * (1 - least)
    df = 1 / (least**2 / (count - 1) + 1 / observed)
    return df, share + (1 - share) * 2 / (df + 3)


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
    denominator = df ** (-3 / count) * (count - 1) * (1 + 1 / (excess + _LEAST_SHARE)) ** 2
    return float(ratio * df), float(special.fdtrc(df, denominator, ratio))


@dataclass(frozen=True, eq=False)
class PooledBand(Band):
    """The bands of several fits, whose `complete` degrees of freedom serve where they have none."""

    members: tuple[Band, ...] = ()
    complete: float = np.inf

    @cached_property
    def _summaries(self) -> Array:
        values, se, share = combine(*np.stack([item.moments for item in self.members], axis=1))
        own = [self.complete if item.degrees is None else item.degrees for item in self.members]
        return np.array([values, se, *barnard_rubin(share, len(own), np.mean(own, axis=0))])

    @property
    def fmi(self) -> Array:
        return self._summaries[3]

    def _normal_noise(
        self, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        known = slice(None) if self.keep is None else self.keep
        # A fixed order, so that the draws do not depend on that of the imputations.
        members = sorted(self.members, key=lambda item: np.nansum(item.moments))
        values = np.array([item.moments[0, known] for item in members])
        noise = rng.standard_normal((size, len(values))) @ between(values)
        for item in members:
            own = np.hstack([part for _, _, part in item._normal_noise(size, rng)])
            noise += own[:, self._shared(item)] / np.sqrt(len(values))
        yield self.moments[0, known], self.moments[1, known], noise

    def _shared(self, member: Band) -> Any:
        """Select, of a member's values, those that all the members have."""
        return slice(None) if self.keep is None else np.flatnonzero(self.keep[member.keep])

    def _at(self, points: Array) -> Band:
        members = (
            item._at(points if self.keep is None else self._shared(item)[points])
            for item in self.members
        )
        return replace(self, members=tuple(members), keep=None)


def different_rows() -> SSANOVAError:
    return SSANOVAError(
        "The imputations were fitted to different rows, so no row has a pooled value. Pass data=, "
        "or use the fits that you pooled."
    )


def mean_by_row(parts: Sequence[pd.Series]) -> pd.Series:
    """Average a value of each row over the imputations."""
    first = parts[0]
    if isinstance(first, pd.Series) and not all(item.index.equals(first.index) for item in parts):
        raise different_rows()
    return sum(parts[1:], first) / len(parts)


def pooling(function: F) -> F:
    """Let a function that makes a band from a fit take a pool of fits."""

    @wraps(function)
    def pooled(fitted: Any, *arguments: Any) -> Band:
        if not fitted.members:
            return function(fitted, *arguments)
        with unrepeated():
            first, *_ = bands = tuple(function(item, *arguments) for item in fitted.members)
        if not all(item.index.equals(first.index) for item in bands):
            raise different_rows()
        shared: Any = {item.name: getattr(first, item.name) for item in fields(first)}
        if first.keep is not None:
            shared["keep"] = np.array([item.keep for item in bands]).all(axis=0)
        if not all(
            item.axis and first.axis and np.array_equal(item.axis.values, first.axis.values)
            for item in bands
        ):
            shared["axis"] = None
        return PooledBand(**shared | {"average": None}, members=bands, complete=fitted.complete_df)

    return cast(F, pooled)
