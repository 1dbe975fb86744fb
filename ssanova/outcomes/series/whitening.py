"""The map that makes a series' errors independent, at a cost that is linear in its length.

Errors `gap` steps apart have the correlation ``rho * decay ** (gap - 1)``: an autoregression if the
two are equal, and otherwise one with white noise added. Taking from each row ``decay ** gap`` times
the last leaves a tridiagonal covariance, and its Cholesky factor does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.design.design import Design
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.matrix import Matrix
from ssanova.mixed.rows import WholeMatrix
from ssanova.parallel import add_up, in_order

T = TypeVar("T")


class Memory(NamedTuple):
    """The correlation over one step, and the factor by which each further step multiplies it."""

    rho: float
    decay: float

    @property
    def share(self) -> float:
        """That of the variance which is autoregressive."""
        return 1.0 if self.rho == self.decay else self.rho / self.decay

    def over(self, steps: float) -> Memory:
        """Return the same in a unit of this many steps."""
        return Memory(self.share * self.decay**steps, self.decay**steps)


@dataclass(frozen=True, eq=False)
class Whitening:
    """Row i becomes `own` times itself, less `previous` times the row before.

    With white noise, it also loses `carried` times the result for the row before. `logdet` is that
    of the errors' correlation.
    """

    own: Array
    previous: Array
    carried: Array | None
    logdet: float

    @classmethod
    def of(cls, memory: Memory, gaps: Array, weight: Array) -> Whitening:
        """Each row has this gap from the one before, infinite if none, and this precision."""
        link, longer = memory.decay * (gaps == 1), np.isfinite(gaps) & (gaps != 1)
        link[longer] = memory.decay ** gaps[longer]
        left, root, carried = 1 - link**2, np.sqrt(weight), None
        if white := 1 - memory.share:
            left, below, failed = lapack.dpttrf(left + 2 * white * link**2, -white * link[1:])
            if failed:
                raise BreakdownError
            carried = np.append(0, below * np.sqrt(left[:-1] / left[1:]))
        scale = 1 / np.sqrt(left)
        return cls(
            root * scale, link * np.roll(root, 1) * scale, carried, float(np.log(left).sum())
        )

    def carry(self, values: Array, span: slice = slice(None), trans: str = "N") -> Array:
        """Apply the recursion, or its transpose, along the last axis."""
        if self.carried is None:
            return values
        band = np.array([np.ones(values.shape[-1]), np.roll(self.carried[span], -1)])
        solved = lapack.dtbtrs(band, np.atleast_2d(values).T, "L", trans, "U")[0]
        return solved.T.reshape(values.shape)

    def __call__(self, values: Array) -> Array:
        """Whiten along the last axis."""
        return self.carry(self.own * values - self.previous * np.roll(values, 1, axis=-1))

    def transposed(self, values: Array) -> Array:
        values = self.carry(values, trans="T")
        return self.own * values - np.roll(self.previous * values, -1)


@dataclass(frozen=True, eq=False)
class WhitenedMatrix:
    """A `WholeMatrix` of rows in the order of time, whitened; the rows then have equal weights."""

    plain: WholeMatrix
    whitening: Whitening

    @property
    def design(self) -> Design:
        return self.plain.design

    def predict(self, beta: Array) -> Array:
        return self.whitening(self.plain.predict(beta))

    def project(self, values: Array) -> Array:
        return self.plain.project(self.whitening.transposed(values))

    def _part(self, span: slice) -> Matrix:
        x = self.plain.part(slice(max(span.start - 1, 0), span.stop))
        columns = x.rows(slice(None)).T if x.codes else x.dense
        first = int(not span.start)  # the very first row has none before it
        result = columns[:, 1 - first :] * self.whitening.own[span]
        result[:, first:] -= columns[:, :-1] * self.whitening.previous[span][first:]
        return Matrix(result)

    def map(self, function: Callable[[slice, Matrix], T]) -> Iterator[T]:
        spans = self.plain.table.spans(self.design.block_rows)
        if (carried := self.whitening.carried) is None:
            yield from in_order(lambda span: function(span, self._part(span)), spans)
            return
        last: Array | float = 0.0
        for span, x in zip(spans, in_order(self._part, spans), strict=True):
            x.dense[:, 0] -= carried[span.start] * last
            last = (columns := self.whitening.carry(x.dense, span))[:, -1].copy()
            yield function(span, Matrix(columns))

    @cached_property
    def _gram(self) -> Array:
        return add_up(self.map(lambda span, x: x.dense @ x.dense.T))

    def gram(self, weights: Array) -> Array:
        return self._gram.copy()
