"""Where a curve is lowest, on an interval or around a cycle."""

from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array

_CYCLE_POINTS = 400  # phases that are told apart in one cycle, so that each day of a year is
_WIDEST_GAP = 1 / 3  # between points, in cycles: three must span one, or it is an arc with ends


class Minimum(NamedTuple):
    """Where a curve is lowest.

    Attributes
    ----------
    location, lower, upper
        The estimate and its interval, in the variable's units.
    at_boundary : bool
        Whether the estimate is an end of the range, where the curve may still be falling.
    boundary_probability : float
        The posterior probability that the minimum is at an end.
    """

    location: Any
    lower: Any
    upper: Any
    at_boundary: bool
    boundary_probability: float


def locate_minimum(x: Array, curves: Array, period: float | None, alpha: float) -> Minimum:
    """Summarise the lowest points of an estimate (the first row) and of its draws, at sorted x."""
    if period is not None:
        phase = (x - x[0]) % period
        kept = np.unique(
            np.round(phase / period * _CYCLE_POINTS) % _CYCLE_POINTS, return_index=True
        )[1]
        kept = kept[np.argsort(phase[kept])]
        x, curves = x[0] + phase[kept], curves[:, kept]
        gaps = np.diff(x, append=x[0] + period)
        if gaps.max() <= _WIDEST_GAP * period * (1 + 1e-9):
            return _summary(*_around(x, curves, period), alpha)
        order = np.roll(np.arange(len(x)), -gaps.argmax() - 1)
        x, curves = x[order] + period * (order < order[0]), curves[:, order]
    return _summary(*_lowest(x, curves), alpha)


def _summary(places: Array, at_end: Array, alpha: float) -> Minimum:
    lower, upper = np.quantile(places[1:], [alpha / 2, 1 - alpha / 2])
    return Minimum(
        float(places[0]), float(lower), float(upper), bool(at_end[0]), float(at_end[1:].mean())
    )


def _lowest(x: Array, curves: Array) -> tuple[Array, Array]:
    """Return where each curve is lowest, and whether that is an end."""
    lowest = curves.argmin(axis=1)
    at_end = (lowest == 0) | (lowest == len(x) - 1)
    if len(x) < 3:
        return x[lowest], at_end
    # The vertex of the parabola through the lowest point and its neighbours.
    near = np.clip(lowest, 1, len(x) - 2)[:, None] + np.arange(-1, 2)
    slopes = np.diff(np.take_along_axis(curves, near, 1)) / np.diff(x[near])
    middles = (x[near][:, 1:] + x[near][:, :-1]) / 2
    share = -slopes[:, 0] / np.maximum(slopes[:, 1] - slopes[:, 0], 1e-150)
    inside = middles[:, 0] + np.clip(share, 0, 1) * (middles[:, 1] - middles[:, 0])
    return np.where(at_end, x[lowest], inside), at_end


def _around(x: Array, curves: Array, period: float) -> tuple[Array, Array]:
    """Return each curve's lowest point, within half a cycle of the estimate's."""
    from scipy.interpolate import CubicSpline

    ends, closed = np.append(x, x[0] + period), np.hstack([curves, curves[:, :1]])
    grid = x[0] + period * np.arange(-1, _CYCLE_POINTS + 1) / _CYCLE_POINTS
    fine = CubicSpline(ends, closed, axis=1, bc_type="periodic")(grid)
    fine[:, [0, -1]] += 1e-9 * np.ptp(fine, axis=1, keepdims=True)  # these repeat inner points
    places = _lowest(grid, fine)[0]
    centre = x[0] + (places[0] - x[0]) % period
    return centre + (places - centre + period / 2) % period - period / 2, np.zeros(
        len(places), bool
    )
