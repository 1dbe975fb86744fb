"""The orders and groupings of the rows in which the model's own columns suggest a dependence."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array, ties
from ssanova.data.columns import codes_of
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.fitting.dependence.patterns import Groups, Series

_FEWEST_GROUPS = 8  # fewer are the levels of a factor, and no sign of persons or places
_TIMES = re.compile(
    r"(.*[._ ])?(t|time|date|day|week|month|quarter|year|visit|wave|period)s?([._ ].*)?", re.I
)
# Rules of thumb. Values are evenly spaced if most gaps are within this share of the median, as
# months are. Most times have one row in a series, and most neighbours are in order if sorted.
_UNEVEN, _MOST = 0.12, 0.9
# Of a correlation down the frame, that counts where no predictor has it: it then reaches only the
# intercept, which is a part of each prediction's error and none of an effect's.
_LEAST_SHARE = 0.4
_STEADY = 0.4  # of the way from chance to certainty that neighbours agree: pairs of rows give 0.5


def _chance_of_differing(codes: Array) -> float:
    return 1 - np.square(np.bincount(codes) / len(codes)).sum()


def _are_many(groups: Groups) -> bool:
    """Count them by their sizes, so that one heap of zeros among small groups is about one."""
    sizes = groups.sizes[groups.sizes > 1]
    return bool(sizes.sum() ** 2 > _FEWEST_GROUPS * (sizes @ sizes))


class Suspect(NamedTuple):
    """A pattern, the `columns` that show it, and all those that would let a curve follow it.

    A correlation reaches an effect only so far as its predictor has the pattern too: the `share`.
    """

    pattern: Series | Groups
    columns: tuple[str, ...]
    following: tuple[str, ...]
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class Suspects:
    """What some rows suggest."""

    schema: Schema
    table: Table

    @cached_property
    def numbers(self) -> dict[str, Array]:
        """The predictors that are not factors."""
        names = (name for name in self.schema.predictors if not self.schema.columns[name].levels)
        return {name: np.nan_to_num(self.table.columns[name]) for name in names}

    @cached_property
    def _ties(self) -> dict[str, tuple[Array, Array]]:
        factors = (name for name in self.schema.predictors if name not in self.numbers)
        codes = {name: codes_of(self.table.columns[name]).astype(np.intp) for name in factors}
        return {name: ties(values) for name, values in (self.numbers | codes).items()}

    @cached_property
    def contrasts(self) -> dict[str, Array]:
        """The predictors that one slope describes: numbers, and factors of two levels."""
        pairs = ((name, codes) for name, (values, codes) in self._ties.items() if len(values) == 2)
        return dict(pairs) | self.numbers

    def _is_time(self, name: str) -> bool:
        gaps = np.diff(self._ties[name][0])
        if len(gaps) < 2:
            return False
        if self.schema.columns[name].is_time or _TIMES.fullmatch(name):
            return True
        usual = np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]
        return bool(np.mean(np.abs(gaps / usual - 1) < _UNEVEN) > _MOST)

    def in_time(self, within: Array | None = None) -> Iterator[Suspect]:
        """Yield the orders of time-like columns: as one series, or one for each group or level."""
        factors = (codes for name, (_, codes) in self._ties.items() if name not in self.numbers)
        size = len(self.table)
        members = [np.zeros(size, np.intp), *factors] if within is None else [within]
        for name in filter(self._is_time, self.numbers):
            values, times = self._ties[name]
            for member in members:
                if len(values) * (member.max() + 1) < _MOST * size:
                    continue
                order = np.argsort(keys := member * len(values) + times, kind="stable")
                if np.count_nonzero(np.diff(keys[order])) > _MOST * (size - 1):
                    yield Suspect(Series.of(order, member), (name,), (name,))
                    break

    def _is_sorted(self, series: Series) -> bool:
        """Whether the rows were sorted by their outcome, which makes neighbours alike."""
        y = self.table.y
        steps = y[series.later] - y[series.earlier]
        turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
        few = (1 - _MOST) * len(steps) / 2
        return bool(turns <= few and turns <= few * _chance_of_differing(ties(y)[1]))

    def in_row_order(self, within: Array | None = None) -> Iterator[Suspect]:
        """Yield the order of the frame; within groups, if their rows are together."""
        series = Series.of(np.arange(len(self.table)), within)
        if len(series.later) > len(self.table) / 2 and not self._is_sorted(series):
            shares = {
                name: 1 - np.square(np.diff(codes)).mean() / (2 * codes.var() + TINY)
                for name, (_, codes) in self._ties.items()
            }
            slow = tuple(name for name, share in shares.items() if share > _LEAST_SHARE)
            yield Suspect(series, (), slow, max([_LEAST_SHARE, *shares.values()]))

    def in_runs(self) -> Iterator[Suspect]:
        """Yield the runs of adjacent rows in which some columns stay the same."""
        steady = {}
        for name, (_, codes) in self._ties.items():
            changes = codes[1:] != codes[:-1]
            if changes.mean() < (1 - _STEADY) * _chance_of_differing(codes):
                steady[name] = changes
        if steady and not self._is_sorted(Series.of(np.arange(len(self.table)))):
            runs = Groups(np.cumsum(np.append(False, np.any(list(steady.values()), axis=0))))
            if _are_many(runs):
                yield Suspect(runs, (*steady,), (*steady,))

    def in_ties(self) -> Iterator[Suspect]:
        """Yield the rows that repeat each numeric column's values, wherever they stand."""
        for name in self.numbers:
            groups = Groups(self._ties[name][1])
            if _are_many(groups):
                yield Suspect(groups, (name,), (name,))
