"""Columns that are products of marginal functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
        steps = np.diff(self.index, axis=0)
        breaks = np.flatnonzero(steps[:, :-1].any(axis=1) | (steps[:, -1] != 1)) + 1
        starts = [0, *breaks.tolist()]
        return list(
            zip(starts, [*starts[1:], len(self.index)], self.index[starts].tolist(), strict=True)
        )

    def fill(
        self, out: Array, marginals: Mapping[str, Marginal], values: Mapping[str, Array]
    ) -> Array:
        """Write the columns as rows of `out`, given each marginal's functions."""
        factors = [
            values[key][marginals[key].start(part) :]
            for key, part in zip(self.keys, self.parts, strict=True)
        ]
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

    def columns(
        self, marginals: Mapping[str, Marginal], values: Mapping[str, Array], size: int
    ) -> Array:
        return self.fill(np.empty((len(self), size)), marginals, values)


def grid(sizes: Sequence[int]) -> Array:
    """Return every combination of positions, the last varying fastest."""
    if not len(sizes):
        return np.zeros((1, 0), dtype=np.intp)
    return np.indices(sizes).reshape(len(sizes), -1).T
