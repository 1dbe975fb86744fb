"""Columns that are products of marginal functions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.kernels.marginal import Marginal


@dataclass(frozen=True, eq=False)
class Product:
    """Some columns of a term.

    Each row of `index` is one column: for each marginal in `keys`, a position within its part.
    With `anchors`, the columns are instead combinations (`mixing`) of the product kernel's
    sections at some rows; each anchor holds one marginal's functions at those rows.
    """

    name: str
    term: str
    keys: tuple[str, ...]
    parts: tuple[int, ...]
    index: Array
    anchors: tuple[Array, ...] = ()
    mixing: Array | None = None

    def __len__(self) -> int:
        return len(self.index if self.mixing is None else self.mixing)

    @cached_property
    def _runs(self) -> list[tuple[int, int, list[int]]]:
        """Stretches of columns that differ only by consecutive functions of the last marginal."""
        steps = self.index[1:] - self.index[:-1]
        breaks = np.flatnonzero(steps[:, :-1].any(axis=1) | (steps[:, -1] != 1)) + 1
        starts = [0, *breaks.tolist()]
        return list(
            zip(starts, [*starts[1:], len(self.index)], self.index[starts].tolist(), strict=True)
        )

    def positions(self, key: str, marginal: Marginal) -> Array:
        """Return which of a marginal's functions each column uses."""
        place = self.keys.index(key)
        return marginal.start(self.parts[place]) + self.index[:, place]

    def fill(
        self, out: Array, marginals: Mapping[str, Marginal], values: Mapping[str, Array]
    ) -> Array:
        """Write the columns as rows of `out`, given each marginal's functions."""
        parts = zip(self.keys, self.parts, strict=True)
        factors = [values[key][marginals[key].start(part) :] for key, part in parts]
        if self.mixing is not None:
            sections = np.ones((self.mixing.shape[1], out.shape[1]))
            for anchor, factor in zip(self.anchors, factors, strict=True):
                sections *= anchor @ factor[: anchor.shape[1]]
            return np.matmul(self.mixing, sections, out=out)
        if not factors:
            out[:] = 1.0
            return out
        for start, stop, (*leading, first) in self._runs:
            last = factors[-1][first : first + stop - start]
            if not leading:
                out[start:stop] = last
                continue
            lead = factors[0][leading[0]]
            for factor, position in zip(factors[1:], leading[1:], strict=False):
                lead = lead * factor[position]
            np.multiply(lead, last, out=out[start:stop])
        return out

    def covariance(self, covariances: Mapping[str, Array]) -> Array:
        """Return that of the columns' coefficients, given some marginals'; the rest are white."""
        result: Array = np.ones(())
        for place, key in enumerate(self.keys):
            own = covariances.get(key)
            if self.mixing is None:
                index = self.index[:, place]
                result = result * (index[:, None] == index if own is None else own[index][:, index])
            else:
                anchor, size = self.anchors[place], self.anchors[place].shape[1]
                weighted = anchor if own is None else anchor @ own[:size, :size]
                result = result * (weighted @ anchor.T)
        return result if self.mixing is None else self.mixing @ result @ self.mixing.T

    def columns(
        self, marginals: Mapping[str, Marginal], values: Mapping[str, Array], size: int
    ) -> Array:
        return self.fill(np.empty((len(self), size)), marginals, values)


def stacked(
    products: Sequence[Product],
    marginals: Mapping[str, Marginal],
    values: Mapping[str, Array],
    size: int,
) -> Array:
    """Return the columns of several products at `size` points, as rows."""
    out, start = np.empty((sum(map(len, products)), size)), 0
    for product in products:
        product.fill(out[start : start + len(product)], marginals, values)
        start += len(product)
    return out


def keys_of(products: Iterable[Product]) -> list[str]:
    """Return the marginals that some products use."""
    return list(dict.fromkeys(key for product in products for key in product.keys))


def gathered(sets: Sequence[Sequence[str]]) -> dict[tuple[str, ...], list[int]]:
    """Assign each set, by its position, to a set that contains it and that no other contains."""
    distinct = {frozenset(names) for names in sets}
    largest = sorted(
        tuple(sorted(one)) for one in distinct if not any(one < other for other in distinct)
    )
    result: dict[tuple[str, ...], list[int]] = {names: [] for names in largest}
    for position, names in enumerate(sets):
        result[next(home for home in largest if set(names) <= set(home))].append(position)
    return result


def grid(sizes: Sequence[int]) -> Array:
    """Return every combination of positions, the last varying fastest."""
    if not len(sizes):
        return np.zeros((1, 0), dtype=np.intp)
    return np.indices(sizes).reshape(len(sizes), -1).T
