"""Where to put knots, and how much prior variance is left between them."""

import numpy as np

from ssanova.arrays import Array, union

# Distinct values beyond which neighbours are pooled before knots are placed. It is a round number,
# which leaves several to each knot at their most.
_MOST_POINTS = 4096


def pooled(values: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    totals = np.add.reduceat(weights, starts)
    return np.add.reduceat(values * weights, starts) / totals, totals


def thinned(values: Array, weights: Array) -> tuple[Array, Array]:
    """Pool neighbours among many sorted values, leaving the sparse tails as they are."""
    count = len(values)
    if count <= _MOST_POINTS:
        return values, weights
    angles = np.linspace(0, np.pi, _MOST_POINTS // 2)
    ends = np.arange(32)
    inner = ((count - 1) * (1 - np.cos(angles)) / 2).astype(np.intp)
    return pooled(values, weights, union(ends, inner, count - 1 - ends))


def gap_mass(values: Array, weights: Array, power: float) -> Array:
    """Return, up to a factor, the integral of a power of the density over each gap."""
    return (weights[1:] + weights[:-1]) ** power * (values[1:] - values[:-1]) ** (1 - power)


def spaced_positions(values: Array, weights: Array, order: int, count: int) -> Array:
    """Pick about `count` positions with density p(x)^(1/2m), which loses the least variance."""
    mass = gap_mass(values, weights, 0.5 / order)
    # A gap needs one step however wide it is: cap the widest and share out the remainder.
    descending = np.sort(mass)[::-1]
    rest = np.cumsum(descending[::-1])[::-1][: count - 1] / np.arange(count - 1, 0, -1)
    step = rest[np.argmax(descending[: count - 1] <= rest)]
    position = np.concatenate([[0], np.cumsum(np.minimum(mass / step, 1))])
    # The offset keeps evenly spaced values off the ties that rounding error would break.
    picked = np.searchsorted(position, np.arange(1, count - 1) - 0.3183)
    wide = np.flatnonzero(mass > 0.97 * step)
    return union([0, len(values) - 1], picked, wide, wide + 1)


def spline_knots(values: Array, weights: Array, order: int, count: int) -> Array:
    """Choose knots among sorted distinct values: all of them when they are few."""
    if len(values) <= 1.25 * count:
        return values
    return values[spaced_positions(values, weights, order, count)]


def summary_points(
    values: Array, weights: Array, need: Array, order: int, count: int
) -> tuple[Array, Array]:
    """Reduce sorted values to a few weighted points a knot, spaced as knots are by `need`."""
    if len(values) <= 6 * count:
        return values, weights
    return pooled(values, weights, spaced_positions(values, need, order, 4 * count))


def spline_loss(values: Array, weights: Array, breaks: Array, order: int) -> float:
    """Approximate the weighted prior variance at the data, given the values at the breaks."""
    right = breaks[1:-1].searchsorted(values) + 1
    before, after = values - breaks[right - 1], breaks[right] - values
    variance = np.abs(before * after / (before + after)) ** (2 * order - 1)
    return float(0.75 * weights @ variance)


def scattered_knots(points: Array, weights: Array, power: int, count: int) -> Array:
    """Choose space-filling knots among points (columns), denser where the data are.

    Each step splits the cell with the largest sum of weight * distance^power at its farthest point.
    """
    size = points.shape[1]
    if size <= 1.25 * count:
        return points
    # Breaks the ties of a regular grid in the same way whatever its units.
    tilt = 1 + 1e-7 * np.sin(np.arange(size))
    chosen = [int(np.argmax((points**2).sum(axis=0) * tilt))]
    squared, cell = np.full(size, np.inf), np.zeros(size, dtype=np.intp)
    mass, share = weights * tilt, np.zeros(size)
    for number in range(count - 1):
        offsets = points - points[:, chosen[-1], None]
        fresh = np.einsum("ij,ij->j", offsets, offsets)
        taken = (fresh < squared * (1 - 1e-9)).nonzero()[0]
        cell[taken], squared[taken] = number, fresh[taken]
        share[taken] = mass[taken] * fresh[taken] ** (power / 2)
        worst = (cell == np.bincount(cell, share).argmax()).nonzero()[0]
        chosen.append(int(worst[(squared[worst] * tilt[worst]).argmax()]))
    return points[:, chosen]
