"""A marginal of piecewise polynomials: polynomial and periodic splines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssanova.arrays import Array, bin_numbers
from ssanova.kernels.marginal import Marginal, Range
from ssanova.seams import saved


@saved("spline", "sizes lower width periodic breaks table local")
@dataclass(frozen=True, eq=False)
class Spline(Marginal):
    """Piecewise polynomials of ``u = (x - lower) / width``.

    `table` has axes (interval, power, function), with an unbounded interval at each end. It is
    `local` if it has that penalty.
    """

    is_curve = True

    lower: float
    width: float
    periodic: bool
    breaks: Array
    table: Array
    local: bool = False

    def is_consistent(self, levels: Sequence[int]) -> bool:
        breaks, (pieces, _, functions) = self.breaks, self.table.shape
        rises = (breaks[0], breaks[-1]) == (0, 1) and np.diff(breaks).min() > 0
        return rises and (pieces, functions) == (len(breaks) + 1, sum(self.sizes))

    def has_order(self, order: float) -> bool:
        return self.table.shape[1] == 2 * order + 1

    def ranges(self, strict: bool) -> Sequence[Range]:
        whole = Range(self.lower, self.lower + self.width, 1e-5)  # allows for rounded values
        return [whole] if strict or not self.periodic else []

    @property
    def has_local_penalty(self) -> bool:
        return self.local

    def pieces(self) -> Array:
        return self.table

    def locate(self, x: Array) -> tuple[Array, Array]:
        u = (x - self.lower) / self.width
        if self.periodic:
            u = u % 1.0
        interval = bin_numbers(self.breaks, u)
        left = np.concatenate([[0.0], self.breaks])
        scale = np.concatenate([[1.0], 1 / (self.breaks[1:] - self.breaks[:-1]), [1.0]])
        return interval, (u - left.take(interval)) * scale.take(interval)

    def null_space(self, *x: Array) -> Array:
        # These are polynomials throughout, so the piece left of the domain holds everywhere.
        size, u = self.sizes[0], (x[0] - self.lower) / self.width
        result = np.zeros((size, len(u)))
        for coefficients in self.table[0, size::-1, :size, None]:
            result *= u
            result += coefficients
        return result

    def evaluate(self, *x: Array) -> Array:
        return np.ascontiguousarray(self.by_point(x[0]).T)

    def by_point(self, x: Array) -> Array:
        """Return every function (columns) at every point (rows)."""
        interval, t = self.locate(x)
        pieces, terms, functions = self.table.shape
        powers = np.empty((len(t), terms))
        columns = np.empty((len(t), terms), dtype=np.int32)
        powers[:, 0], columns[:, 0] = 1.0, interval * terms
        for power in range(1, terms):
            np.multiply(powers[:, power - 1], t, out=powers[:, power])
            np.add(columns[:, 0], power, out=columns[:, power])
        starts = np.arange(0, powers.size + 1, terms, dtype=np.int32)
        local = sparse.csr_array(
            (powers.ravel(), columns.ravel(), starts), (len(t), pieces * terms)
        )
        return local @ self.table.reshape(-1, functions)

    def total(self, weights: Array, *x: Array) -> Array:
        interval, t = self.locate(x[0])
        result = np.zeros(self.table.shape[2])
        for power in range(self.table.shape[1]):
            result += np.bincount(interval, weights, len(self.table)) @ self.table[:, power]
            weights = weights * t
        return result

    def domain_mean(self) -> Array:
        return piecewise_mean(self.table[1:-1], np.diff(self.breaks))

    def truncated(self, solo: int, joint: int) -> Spline:
        if (solo, joint) == self.sizes[1:]:
            return self
        table = self.table.take(self._leading(solo, joint), axis=2)
        return replace(self, sizes=(self.sizes[0], solo, joint), table=table)


def piecewise_mean(table: Array, widths: Array) -> Array:
    """Return each function's average over pieces that fill [0, 1]."""
    return widths @ (1 / np.arange(1, table.shape[1] + 1) @ table)
