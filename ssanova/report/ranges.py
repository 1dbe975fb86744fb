"""How much of each variable a plot shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import Inference
from ssanova.inference.estimands.grids import coded_values, summary_of


@dataclass(frozen=True, eq=False)
class View:
    """A variable's `whole` distribution, the part that is `shown`, and a `note` that says so."""

    whole: ColumnSummary
    shown: ColumnSummary
    note: str = ""

    @classmethod
    def of(cls, summary: ColumnSummary, xlim: Any = None) -> View:
        """Read `xlim`: None for the central range, "all", a pair, or those by column."""
        xlim = xlim.get(summary.name) if isinstance(xlim, Mapping) else xlim
        shows_all = isinstance(xlim, str) and xlim == "all"
        if not len(summary.percentiles) or summary.is_binary or shows_all:
            return cls(summary, summary)
        if xlim is None:
            ends = summary.percentiles[[0, -1]]
            low, high = summary.central or ends
            notes = {
                (True, True): "1st to 99th percentile",
                (True, False): "from the 1st percentile",
                (False, True): "to the 99th percentile",
            }
            note = notes.get((bool(low > ends[0]), bool(high < ends[1])), "")
            return cls(summary, summary.within(low, high), note)
        ends = np.zeros(0) if isinstance(xlim, str) else coded_values(summary, xlim)
        if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
            raise SSANOVAError(
                f"xlim={xlim!r} is not a range of {summary.name}. Pass 'all', (low, high), or "
                f"{{{summary.name!r}: (low, high)}}."
            )
        return cls(summary, summary.within(*ends))

    @property
    def is_cut(self) -> bool:
        return bool((self.whole.percentiles != self.shown.percentiles).any())

    def points(self, size: int) -> Array:
        """Return where to draw a curve: evenly, and more closely where the data crowd."""
        if self.whole.is_factor or self.whole.is_binary:
            return self.whole.grid(2)
        crowded = np.diff(self.shown.share(self.shown.percentiles)) < 0.5 / size
        return np.union1d(self.shown.grid(size), self.shown.percentiles[1:][crowded])


def check_names(xlim: Any, fitted: Inference) -> None:
    for name in xlim if isinstance(xlim, Mapping) else ():
        if name not in fitted.profile.summaries:
            summary_of(fitted, name)


def vertical_range(values: Array, limits: Array, baseline: float | None) -> tuple[float, float]:
    """Return a range that holds the estimates and their usual intervals, but not the widest."""
    known = np.isfinite(values) & np.isfinite(limits).all(axis=1)
    values = np.append(values[np.isfinite(values)], [] if baseline is None else baseline)
    limits = limits[known]
    if not len(limits):
        return -1.0, 1.0
    reach = max(0.6 * np.ptp(values), 1.25 * np.quantile(np.diff(limits), 0.4))
    low = min(max(limits.min(), values.min() - reach), values.min())
    high = max(min(limits.max(), values.max() + reach), values.max())
    return (low, high) if high > low else (low - 1, high + 1)
