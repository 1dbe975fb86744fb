r"""Polynomial and periodic smoothing splines on [0, 1].

The penalty is :math:`\int (f^{(m)})^2` and the side conditions are :math:`\int f^{(\nu)} = 0`
for :math:`\nu < m`. The reproducing kernel is then
:math:`k_m(u) k_m(v) + (-1)^{m-1} k_{2m}(|u - v|)` (Xiang and Wahba 1996, section 3.1).

The kernel matrix is never factorised, because skewed data make it singular to working precision.
The m-th derivatives of its sections are splines of degree m - 1 plus a multiple of :math:`u^m`.
Integrating an orthonormal basis of those m times gives the same features, stably.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import comb

import numpy as np
from scipy import sparse

from ssanova.arrays import Array, bin_numbers, union
from ssanova.kernels import knots as placement
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.marginal import (
    JOINT,
    NULL,
    SOLO,
    Expansion,
    Marginal,
    Spectrum,
    eigenfeatures,
    principal_axes,
    triangle,
)

_WIDEST_GAP = 1 / 10
_GAP_WEIGHT = 0.05
_BY_STRENGTH = 10
_LOCAL_LOSS = 3  # a spline only approximates the local kernel, even at its knots
_Stiffness = Callable[[Array], Array] | None


@dataclass(frozen=True, eq=False)
class Spline(Marginal):
    """Piecewise polynomials of ``u = (x - lower) / width``.

    `table` has axes (interval, power, function), with an unbounded interval at each end. It is
    `local` if it has that penalty.
    """

    lower: float
    width: float
    periodic: bool
    breaks: Array
    table: Array
    local: bool = False

    def pieces(self) -> Array:
        return self.table

    def locate(self, x: Array) -> tuple[Array, Array]:
        u = (x - self.lower) / self.width
        if self.periodic:
            u = u % 1.0
        interval = bin_numbers(self.breaks, u)
        left = np.concatenate([[0.0], self.breaks])
        scale = np.concatenate([[1.0], 1 / np.diff(self.breaks), [1.0]])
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
        interval, t = self.locate(x[0])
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
        return np.ascontiguousarray((local @ self.table.reshape(-1, functions)).T)

    def total(self, weights: Array, *x: Array) -> Array:
        interval, t = self.locate(x[0])
        result = np.zeros(self.table.shape[2])
        for power in range(self.table.shape[1]):
            result += np.bincount(interval, weights, len(self.table)) @ self.table[:, power]
            weights = weights * t
        return result

    def domain_mean(self) -> Array:
        return _mean(self.table[1:-1], np.diff(self.breaks))

    def truncated(self, solo: int, joint: int) -> Spline:
        table = np.ascontiguousarray(self.table[:, :, self._leading(solo, joint)])
        return replace(self, sizes=(self.sizes[0], solo, joint), table=table)


def _mean(table: Array, widths: Array) -> Array:
    return (1 / np.arange(1, table.shape[1] + 1)) @ (
        widths @ table.reshape(len(widths), -1)
    ).reshape(table.shape[1:])


def _integrated(table: Array, widths: Array) -> Array:
    """Return the antiderivatives that average to zero."""
    pieces, terms, functions = table.shape
    result = np.zeros((pieces, terms + 1, functions))
    result[:, 1:] = table * (widths[:, None] / np.arange(1, terms + 1))[:, :, None]
    np.cumsum(result[:-1].sum(axis=1), axis=0, out=result[1:, 0])
    result[:, 0] -= _mean(result, widths)
    return result


@cache
def _quadrature(order: int) -> tuple[Array, Array, Array]:
    """Return Gauss nodes and weights on [0, 1], and the map from values there to powers."""
    nodes, weights = np.polynomial.legendre.leggauss(order + 1)
    nodes = (nodes + 1) / 2
    return nodes, weights / 2, np.linalg.inv(np.vander(nodes, increasing=True))


def _derivative_basis(breaks: Array, order: int, periodic: bool, stiffness: _Stiffness) -> Array:
    """Return a basis of the features' m-th derivatives, orthonormal under the penalty."""
    from scipy.interpolate import BSpline

    widths = np.diff(breaks)
    nodes, weights, to_powers = _quadrature(order)
    points = (breaks[:-1, None] + widths[:, None] * nodes).ravel()
    root = np.sqrt(widths[:, None] * weights).reshape(-1, 1)
    if stiffness is not None:
        root *= stiffness(points)[:, None]
    padded = np.concatenate([np.zeros(order - 1), breaks, np.ones(order - 1)])
    splines = BSpline.construct_fast(padded, np.eye(len(padded) - order), order - 1)(points)
    values = np.column_stack([splines, points**order])
    if periodic:
        # A periodic derivative is orthogonal to the constant, which replaces the largest B-spline.
        values[:, np.argmax(root.T**2 @ splines)] = values[:, 0]
        values[:, 0] = 1
    basis = np.linalg.qr(values * root)[0][:, int(periodic) :] / root
    return to_powers @ basis.reshape(len(widths), order + 1, -1)


def _functions(breaks: Array, order: int, periodic: bool, stiffness: _Stiffness) -> Array:
    """Tabulate the constant, the null space and the unrotated features."""
    widths = np.diff(breaks)
    table = _derivative_basis(breaks, order, periodic, stiffness)
    for step in range(order):
        table = _integrated(table, widths)
        if not periodic or step == order - 1:
            constant = np.zeros((*table.shape[:2], 1))
            constant[:, 0] = 1
            table = np.concatenate([constant, table], axis=2)
    # Beyond the domain a function continues as its Taylor polynomial of degree m - 1.
    ends = np.zeros((2, *table.shape[1:]))
    for power in range(order):
        at_right = np.array([comb(p, power) for p in range(table.shape[1])], dtype=float)
        ends[0, power] = table[0, power] / widths[0] ** power
        ends[1, power] = at_right @ table[-1] / widths[-1] ** power
    return np.concatenate([ends[:1], table, ends[1:]])


def _breaks(knots: Array) -> Array:
    """Add the ends, and points inside wide gaps so that bands widen there as they should."""
    breaks = union([0.0, 1.0], knots)
    distinguishable = np.diff(breaks) > 1e-13 * np.maximum(breaks[1:], 1e-3)
    breaks = np.concatenate([[0.0], breaks[1:][distinguishable][:-1], [1.0]])
    parts = np.ceil(np.diff(breaks) / _WIDEST_GAP - 1e-6).astype(int)
    inside = [
        np.linspace(breaks[i], breaks[i + 1], parts[i] + 1)[1:-1] for i in np.flatnonzero(parts > 1)
    ]
    return np.sort(np.concatenate([breaks, *inside]))


def expand_spline(
    values: Array,
    weights: Array,
    *,
    domain: tuple[float, float],
    order: int,
    periodic: bool,
    knots: int | Array,
    joint: bool,
    bandwidth: Bandwidth | None = None,
) -> Expansion:
    """Expand a spline kernel in its eigenfunctions over sorted distinct values.

    `knots` is their number, or the knots themselves. JOINT features are made only if `joint`. With
    a `bandwidth` the penalty is the local one, and the side conditions are averages over the data.
    """
    lower, width = domain[0], domain[1] - domain[0]
    u, weights = (values - lower) / width, weights / weights.sum()
    stiffness = None if bandwidth is None else lambda u: bandwidth(lower + width * u)
    if isinstance(knots, int) and knots < len(u):
        u, weights = placement.thinned(u, weights)
    need = weights if stiffness is None else weights / stiffness(u) ** 2
    if isinstance(knots, int):
        places = placement.spline_knots(u, need, order, knots)
    else:
        places = np.clip((knots - lower) / width, 0, 1)
    breaks = _breaks(places)
    lost = 0.0 if len(places) == len(values) else placement.spline_loss(u, need, breaks, order)
    lost *= 1 if bandwidth is None else _LOCAL_LOSS
    table = _functions(breaks, order, periodic, stiffness)
    nullity = 1 if periodic else order
    raw = Spline((nullity, table.shape[2] - nullity, 0), 0.0, 1.0, periodic, breaks, table)
    points, mass = placement.summary_points(u, weights, need, order, len(breaks))
    at_points = raw.evaluate(np.concatenate([points, (np.arange(40) + 0.5) / 40]))
    root = triangle((at_points[:, : len(points)] * np.sqrt(mass)).T)

    strength, solo = eigenfeatures(root, nullity)
    # A feature that the data barely see still carries the uncertainty inside their gaps.
    priority = strength + _GAP_WEIGHT * np.mean((solo.T @ at_points[:, len(points) :]) ** 2, axis=1)
    ranking = np.arange(len(strength))
    ranking[_BY_STRENGTH:] = _BY_STRENGTH + np.argsort(-priority[_BY_STRENGTH:], kind="stable")
    spectra = {SOLO: Spectrum(strength[ranking], priority[ranking])}
    identity = np.eye(table.shape[2])
    parts = [identity[:, 1:nullity], solo[:, ranking], identity[:, :0]]
    if bandwidth is not None:
        parts[NULL] = parts[NULL] - identity[:, :1] * root[0, 1:nullity] / root[0, 0]
        if joint:
            spectra[JOINT], parts[JOINT] = Spectrum(strength, strength), solo
    elif joint:
        strength, rotation = principal_axes(root[:, nullity:])
        spectra[JOINT] = Spectrum(strength, strength)
        parts[JOINT] = identity[:, nullity:] @ rotation
    sizes = (nullity - 1, parts[SOLO].shape[1], parts[JOINT].shape[1])
    rotated = (table.reshape(-1, len(identity)) @ np.hstack(parts)).reshape(*table.shape[:2], -1)
    spline = Spline(sizes, lower, width, periodic, breaks, rotated, bandwidth is not None)
    return Expansion(spline, spectra, len(places), lost)
