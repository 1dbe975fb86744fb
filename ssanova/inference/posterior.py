"""The distribution of the coefficients. Every output is a linear function of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import IDENTITY, Link


@cache
def normal_quadrature(size: int) -> tuple[Array, Array]:
    """Return nodes and weights for an expectation over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


def expected_mean(link: Link, eta: Array, se: Array) -> Array:
    """Return the posterior mean of a probability; for other links, the mean at eta.

    Under a log link the normal approximation's long upper tail would dominate the average, and
    under an inverse link the average does not exist.
    """
    if link.kind not in ("logit", "probit", "cloglog", "loglog", "cauchy"):
        return link.mean(eta)
    nodes, weights = normal_quadrature(16)
    return weights @ link.mean(eta + nodes[:, None] * se)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Coefficients with covariance ``root root'``.

    If `averaged`, predicted means are posterior means. `df` is set if intervals use Student's t.
    """

    design: Design
    family: Likelihood
    beta: Array
    root: Array
    averaged: bool = False
    df: float | None = None

    @cached_property
    def _moments(self) -> Array:
        return np.column_stack([self.beta, self.root])

    def linear(self, raw: Array) -> tuple[Array, Array]:
        """Return linear functions' values, and their deviations in independent normals (rows).

        Each column of `raw` weights the raw columns of the design; it is overwritten.
        """
        both = self._moments.T @ self.design.orthonormalised(raw)
        return both[0], both[1:]

    @cached_property
    def piecewise(self) -> PiecewiseDesign:
        return PiecewiseDesign(self.design)

    @property
    def block_rows(self) -> int:
        """How many rows to give `mean` at once."""
        return (self.design if self.averaged else self.piecewise).block_rows

    def eta(self, table: Table) -> Array:
        return self.piecewise.matrix(table).predict(self.beta) + table.offset

    def mean(self, table: Table) -> Array:
        if not self.averaged or self.family.link == IDENTITY:
            return self.family.link.mean(self.eta(table))
        eta, deviations = self.linear(self.design.raw(table))
        return expected_mean(
            self.family.link, eta + table.offset, np.linalg.norm(deviations, axis=0)
        )
