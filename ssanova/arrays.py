"""The array type used in annotations, and summaries of weighted values."""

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


def quantiles(values: Array, weights: Array, shares: Any) -> Array:
    """Return quantiles of sorted, weighted values; a share between two takes their midpoint."""
    total = np.cumsum(weights)
    targets = np.asarray(shares) * total[-1]
    below = np.searchsorted(total, targets * (1 - 1e-13))
    above = np.minimum(np.searchsorted(total, targets * (1 + 1e-13), "right"), len(values) - 1)
    return (values[below] + values[above]) / 2
