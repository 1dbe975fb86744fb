r"""Thin-plate splines of order m in d dimensions (O'Sullivan, Yandell and Raynor 1986, section 2).

The penalty is the integral over the whole space of the squared m-th derivatives, in the
variables' own units. Its Green's function is a multiple of :math:`r^{2m-d} \log r` for even d
and of :math:`r^{2m-d}` for odd d. The side conditions are averages over the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb, factorial, gamma, pi

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.kernels.knots import scattered_knots
from ssanova.kernels.marginal import (
    JOINT,
    SOLO,
    Expansion,
    Marginal,
    Range,
    Spectrum,
    principal_axes,
    regress,
    triangle,
)
from ssanova.parallel import product
from ssanova.seams import saved


def polynomials(points: Array, order: int) -> Array:
    """Return the monomials of total degree below `order`, lowest degree first."""
    axes = range(len(points))
    terms = [
        term for degree in range(order) for term in combinations_with_replacement(axes, degree)
    ]
    return np.array([points[list(term)].prod(axis=0) for term in terms])


def _squared_distances(knots: Array, points: Array) -> Array:
    from scipy.spatial.distance import cdist

    return cdist(knots.T, points.T, "sqeuclidean")


def _green(squared: Array, order: int, dimension: int) -> Array:
    power, half = 2 * order - dimension, dimension / 2
    common = 4.0**order * pi**half * factorial(order - 1)
    if dimension % 2:
        return gamma(half - order) / common * squared ** (power / 2)
    constant = (-1) ** (power // 2 + 1) / (common * factorial(power // 2))
    result = np.log(np.maximum(squared, 1e-300))
    result *= squared if power == 2 else squared ** (power // 2)
    result *= constant
    return result


@saved("thin_plate", "sizes centre scale order knots table")
@dataclass(frozen=True, eq=False)
class ThinPlate(Marginal):
    """Combinations (rows of `table`) of monomials and of Green's functions at the knots."""

    is_isotropic = True

    centre: Array
    scale: float
    order: int
    knots: Array
    table: Array

    def is_consistent(self, levels: Sequence[int]) -> bool:
        dimension, knots = self.knots.shape
        columns = comb(self.order + dimension - 1, dimension) + knots
        has_centre = self.centre.shape == (dimension,) == (len(levels),)
        return has_centre and self.table.shape == (sum(self.sizes), columns)

    def ranges(self, strict: bool) -> Sequence[Range]:
        places = self.knots * self.scale + self.centre[:, None]
        # The outermost knots may fall short of the outermost rows.
        return [Range(x.min(), x.max(), 0.1) for x in places]

    def null_space(self, *x: Array) -> Array:
        monomials = polynomials((np.array(x) - self.centre[:, None]) / self.scale, self.order)
        return self.table[: self.sizes[0], : len(monomials)] @ monomials

    def evaluate(self, *x: Array) -> Array:
        points = (np.array(x) - self.centre[:, None]) / self.scale
        monomials = polynomials(points, self.order)
        radial = _green(_squared_distances(self.knots, points), self.order, len(x))
        nullity = len(monomials)
        return self.table[:, :nullity] @ monomials + product(self.table[:, nullity:], radial)

    def truncated(self, solo: int, joint: int) -> ThinPlate:
        table = self.table[self._leading(solo, joint)]
        return replace(self, sizes=(self.sizes[0], solo, joint), table=table)


def _orthonormal(knots: Array, order: int) -> Array:
    """Return combinations of Green's functions whose penalty is the sum of squared coefficients."""
    null = np.linalg.qr(polynomials(knots, order).T)[0]
    kernel = _green(_squared_distances(knots, knots), order, len(knots))
    # The combinations must annihilate the null space, and among those the kernel is positive.
    side = kernel @ null
    side -= null @ (null.T @ side) / 2
    kernel -= np.hstack([null, side]) @ np.hstack([side, null]).T
    least = 1e-13 * kernel.trace()
    upper, pivots, rank, _ = lapack.dpstrf(kernel.T, least, overwrite_a=True)
    rank = min(rank, len(null) - null.shape[1])
    result = np.zeros((len(null), rank))
    result[pivots[:rank] - 1] = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
    return result - null @ (null.T @ result)


def expand_thin_plate(
    points: Array, weights: Array, *, order: int, knots: int | Array, joint: bool
) -> Expansion:
    """Expand a thin-plate kernel in its eigenfunctions over distinct points (columns).

    `knots` is their number, or the knots themselves. JOINT features are made only if `joint`.
    """
    dimension, weights = len(points), weights / weights.sum()
    power = 2 * order - dimension
    centre = points @ weights
    scale = float(np.sqrt(((points - centre[:, None]) ** 2).sum(axis=0) @ weights))
    points = (points - centre[:, None]) / scale
    if isinstance(knots, int):
        places = scattered_knots(points, weights, power, knots)
    else:
        places = (knots - centre[:, None]) / scale
    unit = _orthonormal(places, order) * scale ** (power / 2)
    squared, root = _squared_distances(places, points), np.sqrt(weights)
    monomials = (polynomials(points, order) * root).T
    nullity = monomials.shape[1]
    fitted, residuals = regress(
        monomials, product((_green(squared, order, dimension) * root).T, unit)
    )
    strength, rotation = principal_axes(residuals)
    features = product(rotation.T, np.vstack([-fitted, unit]).T)
    null = np.zeros((nullity - 1, features.shape[1]))
    null[:, :nullity] = np.linalg.pinv(triangle(monomials)).T[1:]
    table = np.vstack([null, features, features] if joint else [null, features])
    sizes = (nullity - 1, len(features), len(features) * joint)

    # The variance left at distance r from the nearest knot is about the Green's function's size.
    size = abs(float(_green(np.array([np.e]), order, dimension)[0])) / np.e ** (power / 2)
    lost = 2.5 * size * scale**power * float(squared.min(axis=0) ** (power / 2) @ weights)
    spectra = dict.fromkeys((SOLO, JOINT), Spectrum(strength, strength))
    return Expansion(
        ThinPlate(sizes, centre, scale, order, places, table), spectra, places.shape[1], lost
    )
