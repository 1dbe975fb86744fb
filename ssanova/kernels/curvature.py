r"""Priors on a cubic spline's curvature, as covariances of the coefficients of its features.

A *rough* curve has white noise for :math:`h f''`, as its penalty says: h(x) is the local
half-width, or 1. A *smooth* one keeps bending as it has been: :math:`g^2 f''` is a Matern process
of order 3/2 in the distance :math:`\int dx / g`. Here g(x) is 1, or in place of the local
half-width the distance from an origin, which makes the curve smooth in a logarithm. A
*kink* has all its curvature at one place. A curve of *growth* is rough with h(x) the distance from
its start, as one of the cube root of age is.

Features are orthonormal in their own penalty, so the coefficient of a feature :math:`\phi` is
:math:`\int h^2 \phi'' f''`. Any of these priors can thus be written on any spline's features.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.spline import Spline

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for the penalty of a quartic piece
_CORRELATION_LENGTH = 0.18  # as a share of the whole distance; tuned
# The features after which the other priors fade out. The later ones are straight where the data are
# sparse, so hundreds would add up to a bend there, and a fit would depend on how many it had.
_LEADING = 16
_BEFORE_THE_START = 0.01  # of the range, where growth has its origin; a round number, to keep h > 0


@dataclass(frozen=True, eq=False)
class Curvature:
    """Nodes `x` with quadrature `weights`, and the map from f'' there to the coefficients."""

    x: Array
    weights: Array
    coefficients: Array
    periodic: bool

    @classmethod
    def of(cls, spline: Spline, part: int, own: Bandwidth | None) -> Curvature:
        """Read the features in one part of a spline, whose penalty has the bandwidth `own`."""
        t, widths = (_NODES + 1) / 2, np.diff(spline.breaks)[:, None]
        x = spline.lower + spline.width * (spline.breaks[:-1, None] + widths * t).ravel()
        pieces = spline.table[1:-1, 2:, spline.start(part) : spline.start(part + 1)]
        second = np.vander(t, 3, increasing=True) * [2, 6, 12] @ pieces / widths[:, :, None] ** 2
        weights = (widths * _WEIGHTS / 2).ravel()
        coefficients = second.reshape(len(x), -1).T * weights * _relative(own, x) ** 2
        return cls(x, weights, coefficients, spline.periodic)

    def rough(self, bandwidth: Callable[[Array], Array] | None) -> Array:
        root = self.coefficients / (_relative(bandwidth, self.x) * np.sqrt(self.weights))
        return root @ root.T

    def growth(self, bandwidth: Bandwidth) -> Array:
        """The first 2.5% of the rows have one roughness, since they may be a sparse tail."""
        least, early = bandwidth.percentiles[:2]
        return self.rough(lambda x: np.maximum(x, early) - least + _BEFORE_THE_START * np.ptp(x))

    def smooth(self, bandwidth: Bandwidth | None) -> Array:
        widths = _relative(bandwidth and bandwidth.logarithmic, self.x)
        steps = self.weights / widths
        places = (np.cumsum(steps) - steps / 2) / steps.sum()
        distance = np.abs(places[:, None] - places)
        scaled = _faded(self.coefficients / widths**2)
        if self.periodic:  # chords give a valid covariance on a circle, and arcs do not
            distance = np.sin(np.pi * distance) / np.pi
        lags = np.sqrt(3) * distance / _CORRELATION_LENGTH
        return scaled @ ((1 + lags) * np.exp(-lags)) @ scaled.T

    def kinks(self, places: Array) -> Array:
        """Return the coefficients (columns) of lines that turn at each of some places."""
        position = np.interp(places, self.x, np.arange(len(self.x)))
        nearness = np.maximum(1 - np.abs(np.arange(len(self.x))[:, None] - position), 0)
        return _faded(self.coefficients / self.weights @ nearness)


def _faded(coefficients: Array) -> Array:
    return coefficients / (1 + (np.arange(len(coefficients))[:, None] / _LEADING) ** 4)


def _relative(width: Callable[[Array], Array] | None, x: Array) -> Array:
    """Return h or g up to a factor, which is free of the variable's units."""
    widths = np.ones(len(x)) if width is None else width(x)
    return widths / widths.max()
