"""The hazards of some causes along a grid of times, and the errors of functions of them.

Under the model the causes are independent, and so are a baseline's steps, once beta is allowed for.
Under a robust covariance a cluster's rows bear on all of those together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssanova.arrays import Array
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import ENTRIES, Posterior
from ssanova.inference.core.record import Record
from ssanova.inference.estimands.population.measures import Errors, Influences, score_influences
from ssanova.outcomes.survival.baseline import Baseline, baseline_of
from ssanova.outcomes.survival.influence import unit_influences
from ssanova.outcomes.survival.operators import beside
from ssanova.outcomes.survival.risk_sets import Drift, padded
from ssanova.outcomes.survival.runs import Runs
from ssanova.variances.spread import Spread


@dataclass(frozen=True, eq=False)
class Hazard:
    """One cause's coefficients and baseline, with the hazard that it `gains` in each run."""

    cause: Any
    posterior: Posterior
    record: Record
    baseline: Baseline
    runs: Runs
    gains: Array

    @classmethod
    def of(cls, fit: OneFit, edges: Array) -> Hazard:
        baseline = baseline_of(fit)
        runs, cause = Runs.of(baseline.timeline, edges), fit.schema.labels[1:2]
        gains = padded(baseline.steps @ runs.members)
        return cls(cause, fit.posterior, fit.record, baseline, runs, gains)

    def over_runs(self, drift: Drift) -> Array:
        return drift.at(self.runs.last) - drift.at(self.runs.before)

    @cached_property
    def drift(self) -> Array:
        return self.over_runs(self.baseline.drift)

    @cached_property
    def deviation(self) -> Array:
        """The model's standard error of each run's hazard, with beta held."""
        variance = self.baseline.variance
        return np.sqrt(np.maximum(variance[self.runs.last] - variance[self.runs.before], 0))


@dataclass(frozen=True, eq=False)
class HazardErrors:
    """Turns gradients in each cause's beta and runs into errors. The first cause is the fit's."""

    fit: OneFit
    hazards: Sequence[Hazard]

    def _split(self, gradients: Array) -> tuple[list[Array], list[Array]]:
        """Return the gradients in beta, as each baseline follows it; and those in the runs."""
        sizes = [n for item in self.hazards for n in (len(item.posterior.beta), len(item.runs))]
        parts = np.split(gradients, np.cumsum(sizes)[:-1])
        triples = zip(self.hazards, parts[::2], parts[1::2], strict=True)
        return [beta - item.drift.T @ runs for item, beta, runs in triples], parts[1::2]

    def _on_runs(self, operators: Iterator[LinearOperator]) -> LinearOperator:
        pairs = zip(operators, self.hazards, strict=True)
        return beside([op @ aslinearoperator(item.runs.members) for op, item in pairs])

    @cached_property
    def _robust(self) -> tuple[Array, Array, LinearOperator, Array]:
        """The correlation of the posteriors' normals, and the runs' covariance with those.

        Last come the rows of a `Spread` of the influence on the runs, and their factors.
        """
        own: list[Any] = [item.baseline.influence for item in self.hazards]
        correlation, shared = np.eye(self.fit.posterior.root.shape[1]), [own[0].shared]
        if self.hazards[1:]:
            correlation, shared = self.fit.kept("dependence")
        cross = np.vstack(list(map(Hazard.over_runs, self.hazards, shared)))
        return correlation, cross, self._on_runs(item.operator for item in own), own[0].factors

    def _chunks(self, columns: Array) -> list[Array]:
        size = max(ENTRIES // self._robust[2].shape[0], 8)
        return np.split(columns, range(size, columns.shape[1], size), axis=1)

    @cached_property
    def _covariance(self) -> Array:
        *_, rows, factors = self._robust
        units = self._chunks(np.eye(rows.shape[1]))
        return np.hstack([rows.T @ (factors[:, None] * (rows @ item)) for item in units])

    def _robust_variance(self, weights: Array) -> Array:
        """Return the variance of sums of the runs; of many, from the covariance of them all."""
        *_, rows, factors = self._robust
        if not len(weights):
            return np.zeros(weights.shape[1])
        if weights.shape[1] > len(weights):
            return np.einsum("ij,ij->j", self._covariance @ weights, weights)
        return np.hstack([factors @ np.square(rows @ item) for item in self._chunks(weights)])

    def __call__(self, gradients: Array) -> Errors:
        in_beta, in_runs = self._split(gradients)
        pairs = zip(self.hazards, in_beta, strict=True)
        shared, weights = np.vstack([h.posterior.root.T @ g for h, g in pairs]), np.vstack(in_runs)
        own = np.hstack([item.deviation for item in self.hazards])[:, None] * weights
        if self.hazards[0].baseline.influence is None:
            frail = (
                (h, h.baseline.frailty, runs) for h, runs in zip(self.hazards, in_runs, strict=True)
            )
            rest = (h.over_runs(drift).T @ runs for h, drift, runs in frail if drift)
            return Errors.of(np.vstack([shared, own, *rest]))
        (correlation, cross, *_), variance = self._robust, self._robust_variance(weights)
        both = np.einsum("ij,ij->j", shared, correlation @ shared + 2 * cross.T @ weights)
        return Errors(np.vstack([shared, Errors(own, variance).scaled()]), both + variance)

    def influences(self, spread: Spread) -> Influences:
        fits = [self.fit, *(self.fit.for_cause(*item.cause) for item in self.hazards[1:])]
        on_beta = [score_influences(item, spread) for item in fits]
        on_runs = self._on_runs(unit_influences(item) for item in fits)

        def along(gradients: Array) -> Array:
            in_beta, in_runs = self._split(gradients)
            parts = (function(item) for function, item in zip(on_beta, in_beta, strict=True))
            return reduce(add, parts, spread.matrix @ (on_runs @ np.vstack(in_runs)))

        return along
