r"""The splines on a set of knots, and their eigenfeatures under a penalty.

The penalty is :math:`\int (f^{(m)})^2` and the side conditions are :math:`\int f^{(\nu)} = 0`
for :math:`\nu < m`. The reproducing kernel is then
:math:`k_m(u) k_m(v) + (-1)^{m-1} k_{2m}(|u - v|)` (Xiang and Wahba 1996, section 3.1).

The kernel matrix is never factorised, because skewed data make it singular to working precision.
The m-th derivatives of its sections are splines of degree m - 1 plus a multiple of :math:`u^m`.
B-splines are a stable basis of those, and integrating them m times gives the same space.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from math import comb

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array, union
from ssanova.kernels import knots as placement
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.marginal import JOINT, NULL, SOLO, Expansion, Spectrum, principal_axes, regress
from ssanova.kernels.spline import Spline, piecewise_mean
from ssanova.parallel import product

# The longest piece, as a share of the domain. A band can widen within a gap in the data only if
# there are knots in it; the value is a rule of thumb.
_WIDEST_GAP = 1 / 10
# A feature's claim to be kept is its mean square over the data, plus this multiple of that over
# some even points, four to the longest piece. The leading features keep their order by the data
# alone. The multiple and their number are rules of thumb.
_GAP_WEIGHT = 0.05
_EVEN_POINTS = (np.arange(40) + 0.5) / 40
_BY_STRENGTH = 10
# The variance lost between knots counts this many times under the local penalty, whose kernel a
# spline only approximates even at its knots. It is a rule of thumb.
_LOCAL_LOSS = 3


@cache
def _quadrature(order: int) -> tuple[Array, Array, Array]:
    """Return Gauss nodes and weights on [0, 1], and the map from values there to powers."""
    nodes, weights = np.polynomial.legendre.leggauss(order + 1)
    nodes = (nodes + 1) / 2
    return nodes, weights / 2, np.linalg.inv(np.vander(nodes, increasing=True))


def _b_splines(breaks: Array, order: int, offsets: Array) -> list[Array]:
    """Return the `order` B-splines that live on each piece, at `offsets` from its start."""
    pieces, starts = len(offsets), breaks[:-1, None]
    padded = np.concatenate([np.zeros(order - 1), breaks, np.ones(order - 1)])[:, None]
    values = [np.ones(offsets.shape)]
    for degree in range(1, order):
        raised = [np.zeros(offsets.shape)]
        for j, value in enumerate(values):
            left, right = padded[order - degree + j :][:pieces], padded[order + j :][:pieces]
            rising = value * (starts - left + offsets) / (right - left)
            raised[-1] += value - rising
            raised.append(rising)
        values = raised
    return values


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """A basis of m-th derivatives: B-splines, and last what they leave of the power.

    `values` has axes (piece, node, function), for those that live on the piece: its `columns`.
    """

    nodes: Array
    weights: Array
    values: Array
    columns: Array

    @classmethod
    def of(cls, breaks: Array, order: int) -> _Derivatives:
        nodes, weights, _ = _quadrature(order)
        widths = (breaks[1:] - breaks[:-1])[:, None]
        points = breaks[:-1, None] + widths * nodes
        values = np.stack([*_b_splines(breaks, order, widths * nodes), points**order], axis=2)
        columns = np.arange(len(widths))[:, None] + np.arange(order + 1)
        columns[:, -1] = columns[-1, -1]
        result = cls(points, widths * weights, values, columns)
        # The power is all but a sum of B-splines, and would make their Gram matrix singular.
        gram = result.gram(1.0)
        nearest = lapack.dposv(gram[:-1, :-1], gram[-1, :-1])[1]
        values[:, :, -1] -= (values[:, :, :-1] @ nearest[columns[:, :-1, None]])[:, :, 0]
        return result

    @property
    def size(self) -> int:
        return int(self.columns[-1, -1]) + 1

    def gram(self, stiffness: Array | float) -> Array:
        weighted = self.values * (self.weights * stiffness**2)[:, :, None]
        cells = self.columns[:, :, None] * self.size + self.columns[:, None]
        blocks = weighted.swapaxes(1, 2) @ self.values
        return np.bincount(cells.ravel(), blocks.ravel(), self.size**2).reshape(self.size, -1)

    def integrals(self) -> Array:
        return np.bincount(self.columns.ravel(), (self.weights[:, None] @ self.values).ravel())


@cache
def _taylor(order: int) -> Array:
    return np.array(
        [[comb(p, power) for p in range(2 * order + 1)] for power in range(order)], float
    )


def _integrated(derivatives: _Derivatives, breaks: Array, order: int, nullity: int) -> Array:
    """Tabulate the constant, the null space, and m-th integrals under the side conditions."""
    widths = breaks[1:] - breaks[:-1]
    whole = np.zeros((len(widths) + 2, 2 * order + 1, nullity + derivatives.size))
    table, powers = whole[1:-1], np.arange(1.0, 2 * order + 1)
    # Each integration raises every power by one, so the coefficients start at the far end.
    pieces = np.arange(len(widths))[:, None]
    polynomials = _quadrature(order)[2] @ derivatives.values
    table[pieces, order:, nullity + derivatives.columns] = polynomials.swapaxes(1, 2)
    for first in range(order - 1, -1, -1):
        terms = table[:, first + 1 :]
        terms *= (widths[:, None] / powers[: terms.shape[1]])[:, :, None]
        np.cumsum(np.ones(terms.shape[1]) @ terms[:-1], axis=0, out=table[1:, first])
        table[:, first] -= piecewise_mean(table[:, first:], widths)
        if first < nullity:
            table[:, first, first] = 1
    # Beyond the domain a function continues as its Taylor polynomial of degree m - 1.
    units = np.arange(order)[:, None]
    whole[0, :order] = table[0, :order] / widths[0] ** units
    whole[-1, :order] = _taylor(order) @ table[-1] / widths[-1] ** units
    return whole


def _breaks(knots: Array) -> Array:
    """Add the ends, and points inside wide gaps so that bands widen there as they should."""
    breaks = union([0.0, 1.0], knots)
    distinguishable = breaks[1:] - breaks[:-1] > 1e-13 * np.maximum(breaks[1:], 1e-3)
    breaks = np.concatenate([[0.0], breaks[1:][distinguishable][:-1], [1.0]])
    widths = breaks[1:] - breaks[:-1]
    parts = np.maximum(np.ceil(widths / _WIDEST_GAP - 1e-6), 1).astype(int)
    within = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
    return np.append(breaks[:-1].repeat(parts) + within * (widths / parts).repeat(parts), 1.0)


@dataclass(frozen=True, eq=False)
class SplineSpace:
    """All that does not depend on the penalty.

    `raw` has the constant, the null space and a basis of the rest, with its m-th `derivatives`.
    `at_data` has those functions at weighted points
    that stand for the data. The null space explains some of the rest by the coefficients `fitted`,
    and leaves `residuals` there and `in_gaps` at even points.
    """

    raw: Spline
    derivatives: _Derivatives
    at_data: Array
    fitted: Array
    residuals: Array
    in_gaps: Array

    @classmethod
    def of(cls, empty: Spline, order: int, points: Array, mass: Array) -> SplineSpace:
        """Learn it on the breaks of a spline that has no functions yet, from points in [0, 1]."""
        nullity = 1 if empty.periodic else order
        derivatives = _Derivatives.of(empty.breaks, order)
        table = _integrated(derivatives, empty.breaks, order, nullity)
        raw = replace(empty, sizes=(nullity, derivatives.size, 0), table=table)
        unit = replace(raw, lower=0.0, width=1.0)
        values = unit.by_point(np.concatenate([points, _EVEN_POINTS]))
        at_data, even = values[: len(points)] * np.sqrt(mass)[:, None], values[len(points) :]
        fitted, residuals = regress(at_data[:, :nullity], at_data[:, nullity:])
        in_gaps = even[:, nullity:] - even[:, :nullity] @ fitted
        return cls(raw, derivatives, at_data, fitted, residuals, in_gaps)

    def _orthonormal(self, bandwidth: Bandwidth | None) -> Array:
        """Return combinations of the basis whose penalty is the sum of squared coefficients."""
        raw, own = self.raw, self.derivatives
        stiffness = 1.0 if bandwidth is None else bandwidth(raw.lower + raw.width * own.nodes)
        upper, info = lapack.dpotrf(own.gram(stiffness).T, overwrite_a=True)
        if info:
            raise np.linalg.LinAlgError
        result = lapack.dtrtri(upper, overwrite_c=True)[0]
        if raw.periodic:  # a periodic function's derivative is orthogonal to the constant
            constant = (own.integrals() @ result)[:, None]
            return result @ np.linalg.qr(constant, mode="complete")[0][:, 1:]
        return result

    def expand(
        self, bandwidth: Bandwidth | None, joint: bool, most: int | None = None
    ) -> Expansion:
        """Return the eigenfeatures, or the `most` that lead; JOINT ones only if `joint`.

        With a `bandwidth` the penalty is the local one, and the side conditions are averages over
        the data.
        """
        nullity, unit = self.raw.sizes[NULL], self._orthonormal(bandwidth)
        strength, rotation = principal_axes(
            product(self.residuals, unit), len(self.residuals) - nullity
        )
        solo = product(unit, rotation)
        # A feature that the data barely see still carries the uncertainty inside their gaps.
        in_gaps = np.square(self.in_gaps @ solo).sum(axis=0)
        priority = strength + _GAP_WEIGHT / len(self.in_gaps) * in_gaps
        ranking = np.arange(len(strength))
        ranking[_BY_STRENGTH:] = _BY_STRENGTH + np.argsort(-priority[_BY_STRENGTH:], kind="stable")
        ranking = ranking[:most]
        spectra = {SOLO: Spectrum(strength[ranking], priority[ranking])}
        solo = np.concatenate([-self.fitted @ solo, solo])
        parts = [np.eye(len(solo), nullity - 1, -1), solo[:, ranking], solo[:, :0]]
        if bandwidth is not None:
            totals = self.at_data[:, 0] @ self.at_data[:, :nullity]
            parts[NULL][0] = -totals[1:] / totals[0]
            if joint:
                spectra[JOINT], parts[JOINT] = Spectrum(strength, strength), solo
        elif joint:
            strength, rotation = principal_axes(self.at_data[:, nullity:] @ unit, len(self.at_data))
            spectra[JOINT] = Spectrum(strength, strength)
            parts[JOINT] = np.concatenate([np.zeros((nullity, len(strength))), unit @ rotation])
        table = self.raw.table
        rotated = product(table.reshape(-1, len(solo)), np.concatenate(parts, axis=1))
        spline = replace(
            self.raw,
            sizes=(nullity - 1, parts[SOLO].shape[1], parts[JOINT].shape[1]),
            table=rotated.reshape(*table.shape[:2], -1),
            local=bandwidth is not None,
        )
        return Expansion(spline, spectra, repenalised=self.expand)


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

    `knots` is their number, or the knots themselves.
    """
    lower, width = domain[0], domain[1] - domain[0]
    u, weights = (values - lower) / width, weights / weights.sum()
    if isinstance(knots, int) and knots < len(u):
        u, weights = placement.thinned(u, weights)
    need = weights if bandwidth is None else weights / bandwidth(lower + width * u) ** 2
    if isinstance(knots, int):
        places = placement.spline_knots(u, need, order, knots)
    else:
        places = np.clip((knots - lower) / width, 0, 1)
    breaks = _breaks(places)
    lost = 0.0 if len(places) == len(values) else placement.spline_loss(u, need, breaks, order)
    lost *= 1 if bandwidth is None else _LOCAL_LOSS
    empty = Spline((0, 0, 0), lower, width, periodic, breaks, np.zeros((0, 0, 0)))
    points = placement.summary_points(u, weights, need, order, len(breaks))
    expansion = SplineSpace.of(empty, order, *points).expand(bandwidth, joint)
    return replace(expansion, knots=len(places), lost=lost)
