"""Clean rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ssanova.arrays import Array, ties
from ssanova.data.columns import Column

# The most rows for which derived arrays are kept: just over the largest block, so that blocks share
# them and a whole large table does not hold them.
_MOST_SHARED = 150_000


def constant(value: float, size: int) -> Array:
    """Return a read-only array of one value that takes no memory."""
    return np.broadcast_to(np.float64(value), size)


def _is_ones(values: Array) -> bool:
    return values.strides == (0,) and values[:1].sum() == 1


@lru_cache(maxsize=16)
def _filled(value: float, size: int) -> Array:
    result = np.full(size, value)
    result.flags.writeable = False
    return result


def contiguous(values: Array) -> Array:
    """Return values that are quick to compute with; blocks share the copies of a constant."""
    if values.strides == (0,) and 0 < len(values) <= _MOST_SHARED:
        return _filled(float(values[0]), len(values))
    return np.ascontiguousarray(values)


@dataclass(frozen=True, eq=False)
class _Selected(Mapping[str, Column]):
    """Some rows of columns, taken only when asked for: the fit never asks."""

    whole: Mapping[str, Column]
    rows: Array | slice

    def __getitem__(self, name: str) -> Column:
        return self.whole[name][self.rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self.whole)

    def __len__(self) -> int:
        return len(self.whole)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows with nothing missing.

    `columns` are as the user gave them, and `values` are the variables computed from those:
    numbers, or the codes of levels. A row is repeated `freq` times and has variance `1 / weight`.
    If `trials`, that weight is a number of Bernoulli trials. `exposure` is kept only if it is
    not the whole of the offset. A column is missing where no variable had need of it. With
    `loadings`, a row stands for a sum of a model's linear predictors (rows) with those weights.
    """

    columns: Mapping[str, Column]
    values: Mapping[str, Array]
    y: Array
    offset: Array
    freq: Array
    weight: Array
    trials: bool = False
    groups: Array | None = None
    exposure: Array | None = None
    follow_up: Any = None
    loadings: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> Table:
        return replace(
            self,
            columns=_Selected(self.columns, rows),
            values={name: value[rows] for name, value in self.values.items()},
            groups=None if self.groups is None else self.groups[rows],
            exposure=None if self.exposure is None else self.exposure[rows],
            follow_up=None if self.follow_up is None else self.follow_up[rows],
            loadings=None if self.loadings is None else self.loadings[:, rows],
            **{name: getattr(self, name)[rows] for name in ("y", "offset", "freq", "weight")},
        )

    @classmethod
    def of(cls, values: Mapping[str, Array], size: int) -> Table:
        """Return rows that have variables alone."""
        zeros, ones = constant(0, size), constant(1, size)
        return cls({}, values, zeros, zeros, ones, ones)

    def with_values(self, values: Mapping[str, Array]) -> Table:
        return replace(self, values={**self.values, **values})

    def of_each(self, names: Iterable[str]) -> list[Array]:
        """Return the values of some variables."""
        return [self.values[name] for name in names]

    @property
    def count(self) -> Array:
        """The number of observations in each row."""
        return self.freq if not self.trials or _is_ones(self.weight) else self.freq * self.weight

    @property
    def time_at_risk(self) -> Array:
        return np.exp(self.offset) if self.exposure is None else self.exposure

    @cached_property
    def _ties(self) -> dict[str, tuple[Array, Array]]:
        return {}

    def ties(self, name: str) -> tuple[Array, Array]:
        """Return a variable's sorted distinct values, and which of them each row has."""
        if len(self) > _MOST_SHARED:
            return ties(self.values[name])
        if name not in self._ties:
            self._ties[name] = ties(self.values[name])
        return self._ties[name]

    def spans(self, size: int) -> list[slice]:
        """Split the rows into about equal blocks of at most `size`."""
        blocks = max(-(-len(self) // size), 1)
        blocks += blocks % 2 if blocks > 1 else 0  # shares evenly between two threads
        edges = [len(self) * number // blocks for number in range(blocks + 1)]
        return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]

    def single_trials(self) -> Table:
        """Split binomial rows into events and nonevents, so that grouping cannot affect a fit."""
        if not self.trials:
            return self
        mixed = np.flatnonzero((self.y > 0) & (self.y < 1))
        table, count, y = self, self.count, self.y
        if len(mixed):
            table = self[np.concatenate([np.arange(len(self)), mixed])]
            count = np.concatenate([count * np.where(y > 0, y, 1), count[mixed] * (1 - y[mixed])])
            y = np.concatenate([np.ceil(y), np.zeros(len(mixed))])
        result = replace(table, y=y, freq=count, weight=constant(1, len(y)), trials=False)
        vars(result)["_ties"] = table._ties  # its variables are the same
        return result
