"""Features that depend on a row only through its code, so that sums over rows are sums by code."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.parallel import add_up

_MOST_PAIRS = 100_000
_CHUNK = 1024
_lock = threading.Lock()


def weighted_gram(features: Array, weights: Array) -> Array:
    if weights.min() < 0:
        return (features * weights) @ features.T
    scaled = features * np.sqrt(weights)
    return scaled @ scaled.T


class Codebook(NamedTuple):
    """The features (rows of `table`) at each of `size` codes, and their `columns` in X.

    A table of None stands for the indicators of the codes.
    """

    size: int
    columns: Array
    table: Any = None

    def totals(self, codes: Array, values: Array) -> Array:
        """Sum a vector, or each row of a matrix, by code."""
        if values.ndim == 1:
            return np.bincount(codes, values, self.size)
        return np.array([self.totals(codes, row) for row in values]).reshape(len(values), self.size)

    def to_codes(self, weights: Array) -> Array:
        """Combine the features by the last axis of `weights`, giving a value for each code."""
        return weights if self.table is None else weights @ self.table

    def to_features(self, totals: Array) -> Array:
        """The transpose of `to_codes`."""
        return totals if self.table is None else totals @ self.table.T

    def squares(self, middle: Array) -> Array:
        """Return the quadratic form of the features at each code."""
        if self.table is None:
            return middle.diagonal()
        parts = (self.table[:, start : start + _CHUNK] for start in range(0, self.size, _CHUNK))
        return np.concatenate([np.einsum("ij,ij->j", middle @ part, part) for part in parts])

    def pairs_with(self, other: Codebook) -> bool:
        """Whether to keep a value for every pair of codes."""
        return self.size * other.size <= _MOST_PAIRS or other.table is None


@dataclass(frozen=True, eq=False)
class GramTotals:
    """X'WX before the codebooks are applied, which is worth doing once for many blocks."""

    parts: tuple[Any, ...]

    def __add__(self, other: GramTotals) -> GramTotals:
        return GramTotals(add_up([self.parts, other.parts]))


class Codebooks:
    """The codebooks of a design, which follow its dense features."""

    def __init__(self, books: Sequence[Codebook]) -> None:
        self.books = books
        self.width = sum(len(book.columns) for book in books)
        self._pairs = list(combinations(range(len(books)), 2))
        self._last: tuple[Any, Any] = (None, None)

    def gram_totals(self, dense: Array, codes: Sequence[Array], weights: Array) -> GramTotals:
        weighted = np.empty((len(dense) + 1, len(weights)))
        np.multiply(dense, weights, out=weighted[1:])
        weighted[0] = weights
        crosses = []
        for a, b in self._pairs:
            one, other = self.books[a], self.books[b]
            shape = (one.size, other.size)
            if one.pairs_with(other):
                cells = codes[a] * other.size + codes[b]
                crosses.append(np.bincount(cells, weights, one.size * other.size).reshape(shape))
            else:
                crosses.append(
                    sparse.coo_array((weights, (codes[a], codes[b])), shape) @ other.table.T
                )
        sides = tuple(
            book.totals(code, weighted) for book, code in zip(self.books, codes, strict=True)
        )
        return GramTotals((weighted[1:] @ dense.T, sides, tuple(crosses)))

    def gram(self, totals: GramTotals) -> Array:
        top, sides, crosses = totals.parts
        split = len(top)
        result = np.empty((split + self.width, split + self.width))
        result[:split, :split] = (top + top.T) / 2
        for book, side in zip(self.books, sides, strict=True):
            own = np.diag(side[0]) if book.table is None else weighted_gram(book.table, side[0])
            result[np.ix_(book.columns, book.columns)] = own
            result[:split, book.columns] = block = book.to_features(side[1:])
            result[book.columns, :split] = block.T
        for (a, b), cross in zip(self._pairs, crosses, strict=True):
            one, other = self.books[a], self.books[b]
            block = one.to_features(
                (other.to_features(cross) if one.pairs_with(other) else cross).T
            )
            result[np.ix_(other.columns, one.columns)] = block
            result[np.ix_(one.columns, other.columns)] = block.T
        return result

    def _forms(self, middle: Array, split: int) -> tuple[list[Array], list[Any]]:
        """Return a quadratic form's values by code; blocks of one pass share them."""
        with _lock:
            if self._last[0] is not middle:
                sides, crosses = [], []
                for book in self.books:
                    square = book.squares(middle[np.ix_(book.columns, book.columns)])
                    sides.append(
                        np.vstack([square, book.to_codes(2 * middle[:split, book.columns])])
                    )
                for one, other in ((self.books[a], self.books[b]) for a, b in self._pairs):
                    half = one.to_codes(2 * middle[np.ix_(other.columns, one.columns)]).T
                    pair = (
                        (other.to_codes(half),) if one.pairs_with(other) else (half, other.table.T)
                    )
                    crosses.append([np.ascontiguousarray(part) for part in pair])
                self._last = middle, (sides, crosses)
            return self._last[1]

    def quadratic(self, dense: Array, codes: Sequence[Array], middle: Array) -> Array:
        split = len(dense)
        sides, crosses = self._forms(middle, split)
        product, result = middle[:split, :split] @ dense, np.zeros(dense.shape[1])
        for side, code in zip(sides, codes, strict=True):
            for target, values in zip((result, *product), side, strict=True):
                target += values.take(code)
        result += np.einsum("ij,ij->j", product, dense)
        for (a, b), cross in zip(self._pairs, crosses, strict=True):
            if len(cross) == 1:
                result += cross[0].take(codes[a] * self.books[b].size + codes[b])
                continue
            for span in (slice(start, start + _CHUNK) for start in range(0, len(result), _CHUNK)):
                left, right = cross[0].take(codes[a][span], 0), cross[1].take(codes[b][span], 0)
                result[span] += np.einsum("ij,ij->i", left, right)
        return result
