"""Making the unpenalised columns orthonormal, and finding those that the others determine."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ssanova.arrays import Array
from ssanova.kernels.marginal import triangle

# A column is aliased if the earlier ones leave this share of its length, as in R's glm; or this
# share of its mean, which is some fifty rounding errors of the subtraction that centred it.
_ALIASED, _ROUNDING = 1e-11, 1e-14


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The fit uses ``transform @ (raw - shift * raw[0])``; a shift needs an intercept in row 0.

    Each row of `relations` is a combination of those shifted columns that is zero in the data,
    scaled so that 1 is a clear departure. `kept` marks the columns that have a coefficient. If
    strata have `absorbed` some, only differences can fail to be estimable.
    """

    shift: Array
    transform: Array
    kept: Array
    relations: Array
    absorbed: bool = False

    def _shifted(self, raw: Array) -> Array:
        shifted = -self.shift[:, None] * raw[:1]
        shifted += raw
        return shifted

    def apply(self, raw: Array) -> Array:
        return self.transform @ self._shifted(raw)

    def estimable(self, raw: Array) -> Array:
        """Return, for each point, whether the data determine its linear predictor."""
        known = (np.abs(self.relations @ self._shifted(raw)) < 1).all(axis=0)
        return known | (raw[0] != 0) if self.absorbed else known


def find_aliasing(root: Array, shift: Array) -> Aliasing:
    """Learn from the triangular factor of the shifted columns, dropping aliased ones."""
    size = len(root)
    norms = np.linalg.norm(root, axis=0)
    floor = _ALIASED * norms + _ROUNDING * np.abs(shift)
    kept = np.ones(size, dtype=bool)
    if (np.abs(root.diagonal()) <= floor).any():
        basis, rank = np.zeros((size, size)), 0
        for column in range(size):
            # The factor is triangular, so nothing so far reaches below this column's diagonal.
            rest, known = root[: column + 1, column], basis[:rank, : column + 1]
            for _ in range(2):
                rest = rest - (known @ rest) @ known
            kept[column] = np.linalg.norm(rest) > floor[column]
            if kept[column]:
                basis[rank, : column + 1], rank = rest / np.linalg.norm(rest), rank + 1
        root = triangle(np.hstack([root[:, kept], root[:, ~kept]]))
    rank = int(kept.sum())
    inverse = np.eye(rank)
    if rank:
        inverse = solve_triangular(root[:rank, :rank], inverse, check_finite=False)
    transform, relations = np.zeros((rank, size)), np.eye(size)[~kept]
    transform[:, kept] = inverse.T
    relations[:, kept] = -(inverse @ root[:rank, rank:]).T
    return Aliasing(shift, transform, kept, relations / (1e4 * floor[~kept, None] + 1e-150))
