"""A design-based covariance, as a quadratic form in the totals of sampling units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.linalg.lookup import summing


class Spread(NamedTuple):
    """The covariance of a sum of units' totals T is ``(M T)' diag(factors) (M T)``.

    Centring is written as a stratum's sum with a negative factor, which keeps M sparse.
    """

    matrix: Array | sparse.csr_array
    factors: Array

    @classmethod
    def about_zero(cls, count: int, factor: float = 1.0) -> Spread:
        return cls(sparse.eye_array(count, format="csr"), np.full(count, factor))

    @classmethod
    def within(cls, stratum: Array, sizes: Array, factors: Array) -> Spread:
        """Centre in strata of these `sizes`, whose absent units are zero; a lone one, on zero."""
        sums = summing(stratum, np.ones(len(stratum)), len(sizes))
        return cls(
            sparse.csr_array(sparse.vstack([sparse.eye_array(len(stratum)), sums])),
            np.append(factors[stratum], -factors / sizes * (sizes > 1)),
        )

    def covariance(self, totals: Array) -> Array:
        rows = self.matrix @ totals
        return (rows.T * self.factors) @ rows
