"""Products of a function of one code and a function of another, without a table of the pairs.

In a subspace's leading products, one factor or the other is always among the first few functions.
The features thus fall into a few runs that each share a factor, and a sum over the grid of codes
costs one small product for each run where a table would cost one for each feature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.lookup import Lookup


class _Run(NamedTuple):
    """Features `span`, which share a factor on one axis and differ along the other, `axis`.

    For these and all later features, `along` is the factor on `axis`. The distinct factors on the
    shared axis, times the shared one, are `across`, and `which` picks each feature's.
    """

    axis: int
    span: slice
    along: Array
    across: Array
    which: Array


class _Side(NamedTuple):
    """The runs along one axis: their features, those features' own factors, and the shared."""

    features: Array
    own: Array
    shared: Array
    run: Array


class Tensor(Lookup):
    """Feature k is ``functions[0][index[0, k], a] * functions[1][index[1, k], b]``.

    The code of (a, b) is its position in the flattened grid.
    """

    def __init__(self, columns: Array, functions: Sequence[Array], index: Array) -> None:
        self.shape = (functions[0].shape[1], functions[1].shape[1])
        self.size = self.shape[0] * self.shape[1]
        company = np.array([np.bincount(row)[row] for row in index])
        axes = company.argmin(axis=0)
        shared = np.where(axes, index[0], index[1])
        # Long runs go first, so that most runs meet few features.
        order = np.lexsort([shared, axes, -company.max(axis=0)])
        self.columns, index = columns[order], index[:, order]
        axes, shared = axes[order], shared[order]
        self._factors = functions[0].T[:, index[0]], functions[1].T[:, index[1]]

        starts = np.flatnonzero(np.diff(2 * shared + axes, prepend=-1)).tolist()
        self._runs = []
        for start, stop in zip(starts, [*starts[1:], len(columns)], strict=True):
            axis = int(axes[start])
            distinct, which = np.unique(index[1 - axis, start:], return_inverse=True)
            across = functions[1 - axis][distinct] * functions[1 - axis][shared[start]]
            along = functions[axis][index[axis, start:]]
            self._runs.append(_Run(axis, slice(start, stop), along, across, which))
        self._sides = []
        for axis in (0, 1):
            features = np.flatnonzero(axes == axis)
            distinct, run = np.unique(shared[features], return_inverse=True)
            own = functions[axis][index[axis, features]]
            self._sides.append(_Side(features, own, functions[1 - axis][distinct], run))

    def at(self, codes: Array) -> Array:
        first, second = np.divmod(codes, self.shape[1])
        return self._factors[0][first] * self._factors[1][second]

    def to_codes(self, weights: Array) -> Array:
        factors = []
        for features, own, shared, run in self._sides:
            members = run == np.arange(len(shared))[:, None]
            combined = (weights[..., None, features] * members) @ own
            factors.append(
                (combined, np.broadcast_to(shared, (*weights.shape[:-1], *shared.shape)))
            )
        first = np.concatenate([factors[0][0], factors[1][1]], axis=-2)
        second = np.concatenate([factors[0][1], factors[1][0]], axis=-2)
        return (first.swapaxes(-1, -2) @ second).reshape(*weights.shape[:-1], self.size)

    def to_features(self, totals: Array) -> Array:
        grid = totals.reshape(*totals.shape[:-1], *self.shape)
        result = np.empty((*totals.shape[:-1], len(self.columns)))
        for side, facing in zip(self._sides, (grid.swapaxes(-1, -2), grid), strict=True):
            by_run = (side.shared @ facing).take(side.run, axis=-2)
            result[..., side.features] = np.einsum("...ij,ij->...i", by_run, side.own)
        return result

    def gram(self, weights: Array) -> Array:
        grid = weights.reshape(self.shape)
        result = np.empty((len(self.columns), len(self.columns)))
        for axis, span, along, across, which in self._runs:
            weighted = (across @ (grid if axis else grid.T)).take(which, axis=0)
            weighted *= along
            result[span, span.start :] = block = along[: span.stop - span.start] @ weighted.T
            result[span.start :, span] = block.T
        return result

    def squares(self, middle: Array) -> Array:
        parts: tuple[list[Array], list[Array]] = ([], [])
        for axis, span, along, across, which in self._runs:
            length = span.stop - span.start
            rows = middle[span.start :, span] * 2
            rows[:length] /= 2
            terms = rows @ along[:length]
            terms *= along
            parts[axis].append((which == np.arange(len(across))[:, None]) @ terms)
            parts[1 - axis].append(across)
        return (np.concatenate(parts[0]).T @ np.concatenate(parts[1])).ravel()
