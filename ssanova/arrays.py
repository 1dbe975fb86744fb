"""The array type used in annotations, and small tools for sorted and weighted values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Index = slice | Array
TINY = 1e-300  # keeps a logarithm or a quotient finite
_GLANCE = 16  # values: so few cost nothing, and show most columns not to be whole numbers


def run_starts(ordered: Array) -> Array:
    """Return where each run of equal values starts."""
    changes = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=changes[1:])
    return np.flatnonzero(changes)


def union(*parts: ArrayLike) -> Array:
    """Return the sorted distinct values of some arrays; `np.unique` hashes, which is slower."""
    ordered = np.sort(np.concatenate(parts))
    return ordered[run_starts(ordered)]


def distinct(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values of `x` and the total weight of each."""
    if (weights == weights[0]).all():
        ordered = np.sort(x)
    else:
        order = np.argsort(x)
        ordered, weights = x[order], weights[order]
    starts = run_starts(ordered)
    if len(starts) == len(x):
        return ordered, weights
    return ordered[starts], np.add.reduceat(weights, starts)


def ties(x: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values of `x`, and which of them each element has."""
    low, high = x.min(), x.max()
    if high - low < len(x) and not (x[:_GLANCE] % 1).any():
        whole = (x - low).astype(np.intp)  # whole numbers need no sorting
        seen = np.bincount(whole) > 0
        values = np.empty(np.count_nonzero(seen), x.dtype)
        values[codes := (seen.cumsum() - 1).take(whole)] = x
        if np.array_equal(values.take(codes), x):
            return values, codes
    return np.unique(x, return_inverse=True)


def bin_numbers(edges: Array, x: Array) -> Array:
    """Return ``searchsorted(edges, x, "right")``; for many values, several times faster."""
    if len(x) < 2000 or len(edges) < 4:
        return np.searchsorted(edges, x, "right")
    cells, span = min(len(x), 8192), edges[-1] - edges[0]

    def cell(values: Array) -> Array:
        return np.clip((values - edges[0]) * (cells / span) + 1, 0, cells + 2).astype(np.intp)

    # The cell of an even grid settles the answer, unless an edge lies in that same cell.
    crowd = np.bincount(cell(edges), minlength=cells + 3)
    result = np.where(crowd, -1, np.cumsum(crowd)).take(cell(x))
    unsure = np.flatnonzero(result < 0)
    result[unsure] = np.searchsorted(edges, x[unsure], "right")
    return result


def quantiles(values: Array, weights: Array, shares: ArrayLike) -> Array:
    """Return quantiles of sorted, weighted values; a share between two takes their midpoint."""
    total = np.cumsum(weights)
    targets = np.asarray(shares) * total[-1]
    below = np.searchsorted(total, targets * (1 - 1e-13))
    above = np.minimum(np.searchsorted(total, targets * (1 + 1e-13), "right"), len(values) - 1)
    return (values[below] + values[above]) / 2
