"""X'WX and quadratic forms, where some features are dense and the rest are in lookups."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from ssanova.arrays import Array, Index
from ssanova.linalg.lookup import Indicators, Lookup, summing, weighted_gram
from ssanova.parallel import add_up

# These are tuned for speed, and change no result.
_MOST_PAIRS = 100_000  # of codes, whose table of totals then stays in the cache
_CHUNK = 1024  # rows whose features are gathered at once, for the same reason
_BY_ROW = 18  # sums by code, beyond which it pays to transpose and make a row's all at once
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class GramTotals:
    """X'WX before the lookups are applied, which is worth doing once for many blocks."""

    parts: tuple[Array, tuple[Array, ...], tuple[Array, ...]]

    def __add__(self, other: GramTotals) -> GramTotals:
        return GramTotals(add_up([self.parts, other.parts]))


def _block(rows: Index, columns: Index) -> tuple[Index, Index]:
    """Return the index of a block of a matrix, given slices or positions."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return rows[:, None], columns


def _by_pair(one: Lookup, other: Lookup) -> bool:
    """Whether to keep a value for every pair of codes, or else to use the second's table."""
    return one.size * other.size <= _MOST_PAIRS or isinstance(other, Indicators)


class CrossProducts:
    """The lookups of a design. They follow its dense features, unless those have `places`."""

    def __init__(self, lookups: Sequence[Lookup], places: Array | None = None) -> None:
        self.lookups, self._places = lookups, places
        self.width = sum(len(lookup.columns) for lookup in lookups)
        # The second lookup of a pair may have to be tabulated, so it is the one with fewer entries.
        entries = [
            np.inf if isinstance(lookup, Indicators) else lookup.size * len(lookup.columns)
            for lookup in lookups
        ]
        self._pairs = list(combinations(np.argsort(entries, kind="stable")[::-1].tolist(), 2))
        self._last: tuple[Array | None, tuple[list[Array], list[Array]]] = (None, ([], []))

    def places(self, dense: int) -> Index:
        """Return the columns of the dense features, given their number."""
        return slice(dense) if self._places is None else self._places

    def gram_totals(self, dense: Array, codes: Sequence[Array], weights: Array) -> GramTotals:
        crosses = []
        for a, b in self._pairs:
            one, other = self.lookups[a], self.lookups[b]
            shape = (one.size, other.size)
            if _by_pair(one, other):
                cells = codes[a] * other.size + codes[b]
                crosses.append(np.bincount(cells, weights, one.size * other.size).reshape(shape))
            else:
                pairs = sparse.coo_array((weights, (codes[a], codes[b])), shape)
                crosses.append(pairs @ other.by_code)
        weighted = np.empty((len(dense) + 1, len(weights)))
        np.multiply(dense, weights, out=weighted[1:])
        weighted[0] = weights
        pairs = zip(self.lookups, codes, strict=True)
        if len(dense) * len(codes) < _BY_ROW:
            sides = tuple(lookup.totals(code, weighted) for lookup, code in pairs)
        else:
            by_row, ones = np.ascontiguousarray(weighted.T), np.ones(len(weights))
            sides = tuple((summing(code, ones, lookup.size) @ by_row).T for lookup, code in pairs)
        return GramTotals((weighted_gram(dense, weights), sides, tuple(crosses)))

    def gram(self, totals: GramTotals) -> Array:
        top, sides, crosses = totals.parts
        dense, result = self.places(len(top)), np.empty((len(top) + self.width,) * 2)
        result[_block(dense, dense)] = (top + top.T) / 2
        for lookup, side in zip(self.lookups, sides, strict=True):
            result[_block(lookup.span, lookup.span)] = lookup.gram(side[0])
            result[_block(dense, lookup.span)] = block = lookup.to_features(side[1:])
            result[_block(lookup.span, dense)] = block.T
        for (a, b), cross in zip(self._pairs, crosses, strict=True):
            one, other = self.lookups[a], self.lookups[b]
            block = one.to_features((other.to_features(cross) if _by_pair(one, other) else cross).T)
            result[_block(other.span, one.span)] = block
            result[_block(one.span, other.span)] = block.T
        return result

    def _forms(self, middle: Array, dense: Index) -> tuple[list[Array], list[Array]]:
        """Return a quadratic form's values by code; blocks of one pass share them."""
        with _lock:
            if self._last[0] is not middle:
                sides, crosses = [], []
                for lookup in self.lookups:
                    square = lookup.squares(middle[_block(lookup.span, lookup.span)])
                    linear = lookup.to_codes(2 * middle[_block(dense, lookup.span)])
                    sides.append(np.vstack([square, linear]))
                for one, other in ((self.lookups[a], self.lookups[b]) for a, b in self._pairs):
                    half = one.to_codes(2 * middle[_block(other.span, one.span)]).T
                    whole = other.to_codes(half) if _by_pair(one, other) else half
                    crosses.append(np.ascontiguousarray(whole))
                self._last = middle, (sides, crosses)
            return self._last[1]

    def quadratic(self, dense: Array, codes: Sequence[Array], middle: Array) -> Array:
        places = self.places(len(dense))
        sides, crosses = self._forms(middle, places)
        product, result = middle[_block(places, places)] @ dense, np.zeros(dense.shape[1])
        for side, code in zip(sides, codes, strict=True):
            for target, values in zip((result, *product), side, strict=True):
                target += values.take(code)
        result += np.einsum("ij,ij->j", product, dense)
        for (a, b), cross in zip(self._pairs, crosses, strict=True):
            one, other = self.lookups[a], self.lookups[b]
            if _by_pair(one, other):
                result += cross.take(codes[a] * other.size + codes[b])
                continue
            for span in (slice(start, start + _CHUNK) for start in range(0, len(result), _CHUNK)):
                left, right = cross.take(codes[a][span], 0), other.by_code.take(codes[b][span], 0)
                result[span] += np.einsum("ij,ij->i", left, right)
        return result
