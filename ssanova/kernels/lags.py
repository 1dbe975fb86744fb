"""A distributed lag: the sum over lags of functions of a past value times functions of the lag."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array, run_starts
from ssanova.kernels.marginal import JOINT, SOLO, Marginal, Range
from ssanova.seams import saved

_ENTRIES = 500_000  # lags times rows times functions that are held at once


_SPAN = 10  # steps added to the lags' range, since the last of a few lags may well have an effect


class LagPrior(NamedTuple):
    """Matern's 3/2 in log(1 + lag), with a correlation `length`, and a share of `white` noise.

    Its deviation falls as a `power` of 1 + lag, and exponentially at a `rate` over the lags' range.
    """

    power: float
    rate: float
    length: float
    white: float = 0.0

    def covariance(self, count: int) -> Array:
        lags = np.arange(count)
        logs = np.log1p(lags)
        distance = np.sqrt(3) * np.abs(logs[:, None] - logs) / self.length
        deviation = np.exp(-self.power * logs - self.rate * lags / (count + _SPAN))
        smooth = (1 + distance) * np.exp(-distance) * np.outer(deviation, deviation)
        return (1 - self.white) * smooth / smooth.trace() + self.white * np.eye(count) / count


@saved("distributed_lag", "sizes curve centre owner weights low high")
@dataclass(frozen=True, eq=False)
class DistributedLag(Marginal):
    """Its variables are the value at each lag, which ran from `low` to `high`.

    Each feature takes one function of the `curve`, its `owner`, less that one's `centre`; and sums
    it over the lags with a row of `weights`.
    """

    curve: Marginal
    centre: Array
    owner: Array
    weights: Array
    low: float
    high: float

    def is_consistent(self, levels: Sequence[int]) -> bool:
        is_shaped = (
            self.weights.shape == (len(self.owner), len(levels)) == (self.sizes[SOLO], len(levels))
        )
        return is_shaped and self.curve.is_consistent([0]) and self.owner.max() < len(self.centre)

    def ranges(self, strict: bool) -> Sequence[Range]:
        """Those of the present value alone, or each lag would say the same."""
        return [Range(self.low, self.high, own.slack) for own in self.curve.ranges(strict)]

    def evaluate(self, *x: Array) -> Array:
        result, edges = np.empty((len(self.owner), len(x[0]))), run_starts(self.owner)
        step = max(_ENTRIES // (len(x) * len(self.centre)), 1)
        for rows in (slice(start, start + step) for start in range(0, len(x[0]), step)):
            values = self.curve.evaluate(np.concatenate([own[rows] for own in x]))
            values = (values - self.centre[:, None]).reshape(len(values), len(x), -1)
            for own in map(slice, edges, [*edges[1:], None]):
                result[own, rows] = self.weights[own] @ values[self.owner[own.start]]
        return np.vstack([result, result]) if self.sizes[JOINT] else result
