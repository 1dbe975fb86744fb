"""Rows in blocks. Everything that a fit needs from the data is a sum over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, TypeVar

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.cross_products import CrossProducts, GramTotals
from ssanova.linalg.matrix import Matrix
from ssanova.parallel import add_up, in_order

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's stratum and times, and its slots once it is placed. `row` is its position.

    If some rows end in an event that `competes`, they are also placed `among` all the events.
    """

    stratum: Array
    stop: Array
    start: Array | None = None
    entry: Any = None
    exit: Any = None
    row: Any = None
    competes: Any = None
    among: Any = None

    def __getitem__(self, rows: Any) -> FollowUp:
        parts = (getattr(self, item.name) for item in fields(self))
        return FollowUp(*(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    @staticmethod
    def joined(items: Sequence[FollowUp]) -> FollowUp:
        def join(parts: list[Any]) -> Any:
            if isinstance(parts[0], FollowUp):
                return FollowUp.joined(parts)
            return None if parts[0] is None else np.concatenate(parts)

        return FollowUp(
            *(join([getattr(it, own.name) for it in items]) for own in fields(FollowUp))
        )

    @property
    def length(self) -> Array:
        return self.stop if self.start is None else self.stop - self.start


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of a problem. Each stands for `count` observations of weight `precision`."""

    x: Matrix
    y: Array
    offset: Array
    count: Array
    precision: Array
    follow_up: Any = field(default=None, kw_only=True)

    def eta(self, beta: Array) -> Array:
        return self.x.predict(beta) + self.offset


class Rows(Protocol):
    """Blocks that can be summed over, wherever they are kept."""

    def sum(self, function: Callable[[Block], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class HeldRows:
    """Blocks held in memory."""

    blocks: Sequence[Block]

    def sum(self, function: Callable[[Block], T]) -> T:
        if len(self.blocks) == 1:
            return function(self.blocks[0])
        return add_up(in_order(function, self.blocks))


@dataclass(frozen=True, eq=False)
class FinishingRows:
    """Rows whose Gram matrices are deferred, and finished by the `lookups` once they are summed."""

    rows: Rows
    lookups: CrossProducts

    def _finished(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._finished, value))
        return self.lookups.gram(value) if isinstance(value, GramTotals) else value

    def sum(self, function: Callable[[Block], T]) -> T:
        return self._finished(self.rows.sum(function))
