"""The array type used in annotations, and small tools for sorted and weighted values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def distinct(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values of `x` and the total weight of each."""
    if weights.min() == weights.max():
        ordered = np.sort(x)
    else:
        order = np.argsort(x)
        ordered, weights = x[order], weights[order]
    changes = ordered[1:] != ordered[:-1]
    if changes.all():
        return ordered, weights
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    return ordered[starts], np.add.reduceat(weights, starts)


def bin_numbers(edges: Array, x: Array) -> Array:
    """Return ``searchsorted(edges, x, "right")``; for many values, several times faster."""
    if len(x) < 4000 or len(edges) < 4:
        return np.searchsorted(edges, x, "right")
    cells, span = 8192, edges[-1] - edges[0]

    def cell(values: Array) -> Array:
        return np.clip((values - edges[0]) * (cells / span) + 1, 0, cells + 2).astype(np.intp)

    # The cell of an even grid settles the answer, unless an edge lies in that same cell.
    crowd = np.bincount(cell(edges), minlength=cells + 3)
    result = np.where(crowd, -1, np.cumsum(crowd)).take(cell(x))
    unsure = np.flatnonzero(result < 0)
    result[unsure] = np.searchsorted(edges, x[unsure], "right")
    return result


def quantiles(values: Array, weights: Array, shares: Any) -> Array:
    """Return quantiles of sorted, weighted values; a share between two takes their midpoint."""
    total = np.cumsum(weights)
    targets = np.asarray(shares) * total[-1]
    below = np.searchsorted(total, targets * (1 - 1e-13))
    above = np.minimum(np.searchsorted(total, targets * (1 + 1e-13), "right"), len(values) - 1)
    return (values[below] + values[above]) / 2
