"""The distribution of the coefficients. Every output is a linear function of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ssanova.arrays import TINY, Array
from ssanova.data.table import Table
from ssanova.design.design import Design, Term
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.inference.core.degrees import Df, satterthwaite
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import IDENTITY, Link
from ssanova.linalg.matrix import Matrix
from ssanova.mixed.effects import RandomEffects
from ssanova.smoothing.mixture import NormalMixture

ENTRIES = 1_000_000  # of a working array for a block of rows: 8 MB, whatever the size of the data
# Rows whose linear predictors make up some values: each table has its multipliers, and may name
# the only random terms that count.
Combination = list[tuple[Table, Array, Sequence[str] | None]]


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


class Intercepts(Protocol):
    """Intercepts that were eliminated. Each is its level less ``gain (beta - its estimate)``, plus
    an independent error."""

    @property
    def levels(self) -> Array: ...

    @property
    def gain(self) -> Array: ...

    @property
    def deviations(self) -> Array: ...

    def rows(self, table: Table) -> sparse.csr_array:
        """Mark the intercept of each row."""

    def check(self, table: Table) -> None:
        """Warn of rows that have none of their own."""


# Takes the linear predictors (rows), and gives a value for each row with its slope in each of them.
Function = Callable[[Array], tuple[Array, Array]]


class View(NamedTuple):
    """What is estimated of a model with several linear predictors, and the `text` that says so.

    Eta is their sum with some `weights`. The mean is that through the `link`; or if there is a
    `function`, its value through the link. If that is the chance of some levels, they are marked
    as `members`.
    """

    weights: Array
    link: Link
    text: str = ""
    function: Function | None = None
    members: Array | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """Coefficients with covariance ``root root'``.

    If `averaged`, predicted means are posterior means. `df` is set if intervals use Student's t.
    Some subspaces have the `shapes` of a mixture, and the rest are normal. Of several linear
    predictors, eta and the mean are the first one's, unless there is a `view`.
    """

    design: Design
    family: Likelihood
    beta: Array
    root: Array
    averaged: bool = False
    df: float | None = None
    random: RandomEffects | None = None
    shapes: tuple[NormalMixture, ...] = ()
    changes: Array | None = None  # as random effects have, for groups that are among the features
    intercepts: Intercepts | None = None
    view: View | None = None

    @property
    def link(self) -> Link:
        return self.view.link if self.view else self.family.link

    @property
    def function(self) -> Function | None:
        return self.view.function if self.view else None

    def loadings(self, predictors: Array | int | None) -> Array:
        """Return the weight in eta of columns that are in some linear predictors."""
        if predictors is None or self.design.predictor_of is None:
            return np.ones(1)
        return self.view.weights[predictors] if self.view else np.equal(predictors, 0)

    @cached_property
    def _moments(self) -> Array:
        return np.column_stack([self.beta, self.root])

    def linear(self, raw: Array) -> tuple[Array, Array]:
        """Return linear functions' values, and their deviations in independent normals (rows).

        Each column of `raw` weights the raw columns of the design; it is overwritten.
        """
        both = self._moments.T @ self.design.orthonormalised(raw)
        return both[0], both[1:]

    def shaped(self, normals: Array, rng: np.random.Generator) -> Array:
        """Give draws (rows) of independent normals the posterior's shape, and no other covariance.

        Each subspace's part of them is replaced by draws from its mixture.
        """
        own = normals[:, : self.root.shape[1]]
        for shape in self.shapes:
            rows = self.root[shape.columns]
            rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
            left, _, right = np.linalg.svd(rows, full_matrices=False)
            axes = left @ right  # the orthonormal rows that are nearest to the coefficients'
            own += (shape.whitened_draws(len(own), rng) - own @ axes.T) @ axes
        return normals

    def in_groups(self, raw: Array, groups: Callable[[], Combination]) -> tuple[Array, Array, Any]:
        """Return what `linear` does with some random effects added, and their sparse deviations."""
        (values, deviations), effects = self.linear(raw), self.random
        if (fixed := self.intercepts) and (parts := [it for it in groups() if it[2] is None]):
            rows = sparse.csr_array(
                sum(fixed.rows(it).multiply(by[:, None]) for it, by, _ in parts)
            )
            own = sparse.csr_array(rows.multiply(fixed.deviations))
            return (
                values + rows @ fixed.levels,
                deviations - self.root.T @ (rows @ fixed.gain).T,
                own,
            )
        if effects is None or not (parts := groups()):
            return values, deviations, None
        rows = sparse.csr_array(
            sum(effects.rows(table, terms).multiply(by[:, None]) for table, by, terms in parts)
        )
        own = np.sqrt(effects.scale) * effects.factor.whiten(rows)
        return values + rows @ effects.u, deviations - self.root.T @ (rows @ effects.gain).T, own

    @property
    def is_mixed(self) -> bool:
        return self.random is not None

    @property
    def averages_means(self) -> bool:
        is_plain = self.design.predictor_of is None and not (self.is_mixed or self.intercepts)
        return self.averaged and is_plain

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms that have a coefficient, or random effects."""
        return (*self.design.fitted_terms, *(self.random.design.terms if self.random else ()))

    @cached_property
    def piecewise(self) -> PiecewiseDesign:
        return PiecewiseDesign(self.design)

    @property
    def block_rows(self) -> int:
        """How many rows to give `mean` at once."""
        return (self.design if self.averaged else self.piecewise).block_rows

    @property
    def raw_rows(self) -> int:
        """How many rows' raw columns to hold at once."""
        return max(ENTRIES // self.design.raw_size, 256)

    def with_offsets(self, eta: Array, table: Table) -> Array:
        eta = eta + table.offset
        if self.intercepts:
            eta = eta + self.intercepts.rows(table) @ self.intercepts.levels
        return eta if self.random is None else eta + self.random.rows(table) @ self.random.u

    def eta(self, table: Table) -> Array:
        eta = self.piecewise.matrix(table).predict(
            self.beta * self.loadings(self.design.predictor_of)
        )
        return self.with_offsets(eta, table) if self.loadings(0).any() else eta

    def predictors(self, table: Table, x: Matrix | None = None) -> Array:
        """Return what `Matrix.eta` does, with any groups' effects; `x` is X, if it is at hand."""
        return (x or self.piecewise.matrix(table)).eta(
            self.beta, self.with_offsets(0 * table.y, table)
        )

    @cached_property
    def instability(self) -> Array | None:
        """What each error of the variance components does to the covariance, whitened."""
        if (changes := self.random.changes if self.random else self.changes) is None:
            return None
        size = np.linalg.norm(self.root, axis=1)
        inverse = np.linalg.pinv(self.root / size[:, None]) / size
        return inverse @ changes @ inverse.T

    def through_intercepts(
        self, table: Table, slopes: Array, in_beta: Array
    ) -> tuple[Array, Array]:
        """Return a total's gradient as the intercepts follow beta, and its deviations in theirs."""
        if not (fixed := self.intercepts):
            return in_beta, np.zeros(0)
        totals = slopes @ fixed.rows(table)
        return in_beta - totals @ fixed.gain, totals * fixed.deviations

    def degrees(self, deviations: Array) -> Df:
        """Return the degrees of freedom of each estimate (columns); None for the normal."""
        return self.df if self.instability is None else satterthwaite(self.instability, deviations)

    def mean(self, table: Table) -> Array:
        if self.function:
            return self.link.mean(self.function(self.predictors(table))[0])
        if not self.averages_means or self.link == IDENTITY:
            return self.link.mean(self.eta(table))
        eta, deviations = self.linear(self.design.raw(table))
        se = np.linalg.norm(deviations, axis=0)
        return expected_mean(self.family.link, eta + table.offset, se)
