"""Unpenalised bases of a fixed size, kept as piecewise polynomials so that they can be saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array, union
from ssanova.kernels.spline import Spline
from ssanova.seams import saved


@saved("fixed_basis", "sizes lower width periodic breaks table local")
@dataclass(frozen=True, eq=False)
class FixedBasis(Spline):
    """All its functions are unpenalised."""

    def is_consistent(self, levels: Sequence[int]) -> bool:
        return self.table.shape[::2] == (len(self.breaks) + 1, sum(self.sizes))

    def learnt_basis(self) -> Array:
        return self.table

    def null_space(self, *x: Array) -> Array:
        return self.evaluate(*x)

    def line(self) -> Array | None:
        u = np.linspace(0, 1, 8 * len(self.breaks) + 2 * self.sizes[0])
        columns = np.vstack([self.evaluate(self.lower + self.width * u), u**0]).T
        size = np.abs(columns).max(axis=0)
        found = np.linalg.lstsq(columns / size, u, rcond=None)[0] / size
        return found[:-1] if np.abs(columns @ found - u).max() < 1e-6 else None


def tabulated(
    function: Callable[[Array], Array], knots: Array, degree: int, beyond: int | None
) -> FixedBasis:
    """Tabulate columns that are polynomials between some knots, the ends among them.

    Outside, they continue with the degree `beyond`, or else are periodic.
    """
    from scipy.special import comb

    knots, powers = union(knots), np.arange(degree + 1)
    lower, width = float(knots[0]), float(knots[-1] - knots[0])
    breaks, nodes = (knots - lower) / width, (1 - np.cos(np.pi * (powers + 0.5) / (degree + 1))) / 2
    points = knots[:-1, None] + np.diff(knots)[:, None] * nodes
    values = function(points.ravel()).reshape(*points.shape, -1)
    table = np.linalg.solve(np.vander(nodes, increasing=True), values)
    ends = np.array([table[0], comb(powers, powers[:, None]) @ table[-1]])
    ends *= ((powers <= (beyond or 0)) / np.diff(breaks)[[0, -1], None] ** powers)[:, :, None]
    table = np.concatenate([ends[:1], table, ends[1:]])
    return FixedBasis((table.shape[2], 0, 0), lower, width, beyond is None, breaks, table)
