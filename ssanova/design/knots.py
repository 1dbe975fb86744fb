"""Where the knots of a fixed basis go, and what becomes of those that are tied."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ssanova.arrays import Array
from ssanova.errors import quoted, warn
from ssanova.formula.functions import row_quantiles

_MOST_ROWS = 2e6  # that are written out for formulaic to learn from: a round limit (16 MB)
_FEW_ROWS = 100  # below this Harrell's outer knots are the fifth value from each end
_HEAPED = 0.05  # the share of rows at one value that Hmisc takes for a heap: its `fractied`


@dataclass(frozen=True, eq=False)
class Sample:
    """A variable's sorted distinct values, and the number of rows at each."""

    name: str
    values: Array
    counts: Array

    def __getitem__(self, some: Array | slice) -> Sample:
        return replace(self, values=self.values[some], counts=self.counts[some])

    def quantiles(self, shares: ArrayLike) -> Array:
        return row_quantiles(self.values, self.counts, np.asarray(shares))

    def rows(self) -> Array:
        """Return each value as often as it occurs, or in proportion if the rows are many."""
        share = min(1, _MOST_ROWS / self.counts.sum())
        return np.repeat(self.values, np.ceil(self.counts * share).astype(int))

    def ends(self, low: float | None, high: float | None) -> tuple[float, float]:
        return self.values[0] if low is None else low, self.values[-1] if high is None else high

    def inner(self, count: int, low: float, high: float) -> Array:
        inside = self[(self.values >= low) & (self.values <= high)]
        return inside.quantiles(np.linspace(0, 1, count + 2)[1:-1])


def warn_of_ties(name: str, knots: Array) -> None:
    warn(
        f"Ties leave {name} with only the knots {quoted(knots, 9)}, so it has fewer columns than "
        "were asked for. To place them yourself, write knots=c(...)."
    )


def with_ends(inner: ArrayLike, low: float, high: float, degree: int, name: str) -> Array:
    """Return a B-spline's knots from end to end.

    As in R, each repeat of an inner knot costs a derivative there. One on an end adds nothing.
    """
    inner = np.sort(np.atleast_1d(inner))
    if not (low < high and ((inner >= low) & (inner <= high)).all()):
        raise ValueError(f"its knots, {quoted([low, *inner, high], 9)}, must rise from end to end")
    knots = np.concatenate([[low], inner[(inner > low) & (inner < high)], [high]])
    values, repeats = np.unique(knots, return_counts=True)
    if repeats.max() > degree:
        raise ValueError(
            f"{repeats.max()} knots fall on {values[repeats.argmax()]:g}, where it would jump: "
            "ask for fewer, or give your own"
        )
    if len(knots) < len(inner) + 2:
        warn_of_ties(name, knots)
    return knots


def harrells_knots(sample: Sample, count: int) -> Array:
    """Return the knots of Hmisc's rcspline.eval, some of which may be tied.

    They are at quantiles (Harrell 2015, 2.4.6). But if rows are heaped only at the ends, the value
    next to each heap is a knot, and the others are at quantiles of the rows that remain.
    """
    size = len(sample.values)
    if 3 <= size - 2 <= count:
        return sample.values[1:-1]
    heaped = sample.counts / sample.counts.sum() >= _HEAPED
    low, high = (heaped[[0, -1]] & ~heaped[1:-1].any() & (size > 4)).tolist()
    rest, free = sample[2 * low : size - 2 * high], count - low - high
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    shares = np.linspace(outer, 1 - outer, free) if free > 2 else [0.5, 1 - outer][:free]
    knots, rows = rest.quantiles(shares), rest.counts.sum()
    if rows < _FEW_ROWS:
        fifth = rest.quantiles(np.clip(np.array([4, rows - 5]) / max(rows - 1, 1), 0, 1))
        knots[0] = knots[0] if low else fifth[0]
        knots[-1] = knots[-1] if high else fifth[1]
    return np.append(knots, sample.values[[1, -2]][[low, high]])
