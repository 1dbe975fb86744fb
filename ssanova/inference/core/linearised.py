"""A finished fit's information and score, for inference on its working linear model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Basis
from ssanova.design.rows import HeldEta
from ssanova.fitting.noise import Meat
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.fitting.state import FitState, Layout
from ssanova.fitting.task import Task
from ssanova.inference.core.covariance import posterior_factor, robust_scale
from ssanova.inference.core.record import Record
from ssanova.linalg.cholesky import Factor
from ssanova.smoothing.mixture import Ridge
from ssanova.variances.scores import scores_of


@dataclass(frozen=True, eq=False)
class Linearised:
    """A fit's information and score at its estimate, and what it takes to enlarge its basis."""

    task: Task
    options: Options
    basis: Basis
    beta: Array
    rho: Array
    gram: Array
    score: Array
    scale: float
    edf: float
    ridges: dict[int, Ridge]
    dispersion: Array | None  # of each subspace, if the fit was averaged
    own_meat: Array | None  # the fit's jackknife, if it was summed over the same X as `gram`

    @classmethod
    def of(cls, state: FitState, beta: Array, record: Record, meat: Meat | None) -> Linearised:
        fit, edf = state.fit, sum(record.edf.values())
        task = replace(state.task, family=fit.family, progress=Progress(False))
        gram, score = fit.sums.gram, fit.sums.score - fit.sums.gram @ (beta - fit.beta)
        mixture = state.mixture
        ridges, noise = (mixture.ridges, mixture.dispersion) if mixture else ({}, None)
        sums = gram, score, record.scale, edf
        own = meat.matrix if meat and meat.matches else None
        return cls(task, state.options, state.basis, beta, fit.rho, *sums, ridges, noise, own)

    def on(self, basis: Basis) -> Linearised:
        # A copy of the task, or the results would keep the X that it holds.
        beta = basis.carried(self.basis, self.beta)
        rows = Layout(basis).problem(replace(self.task)).rows
        sums = self.task.family.for_other_columns().sums(rows, beta)
        return replace(
            self, basis=basis, beta=beta, gram=sums.gram, score=sums.score, own_meat=None
        )

    @cached_property
    def meat(self) -> Array:
        options, design = self.options, self.basis.design
        if not options.variance.is_empirical:
            return self.scale * self.gram
        if self.own_meat is not None:
            return self.own_meat
        factor = Factor(self.gram, design.penalty(self.rho)) if options.is_default else None
        scores = scores_of(self.task.family, self.task.source, HeldEta(design, self.beta))
        return options.variance.meat(self.task.source, scores, self.edf, factor)

    @cached_property
    def factor(self) -> Factor:
        return posterior_factor(self.basis.design, self.gram, self.rho)

    @cached_property
    def noise(self) -> Array:
        """The dispersion by which each subspace's penalty is a prior."""
        if self.dispersion is not None:
            return self.dispersion
        scale = self.scale
        if self.options.variance.is_empirical:
            scale = robust_scale(self.factor.inverse, self.meat, self.gram, self.factor.penalty)
        return np.full(len(self.rho), scale)

    def prior(self, subspaces: Array) -> tuple[Array, Array]:
        """Return the penalty of some subspaces, and the covariance of its pull on the true beta."""
        subspace_of = self.basis.design.subspace_of
        own = np.flatnonzero(np.isin(subspace_of, subspaces))
        penalty = np.diag(np.exp(self.rho[subspace_of[own]]))
        spread = np.zeros_like(penalty)
        for j in self.ridges.keys() & set(subspaces.tolist()):
            block, ridge = np.ix_(*[subspace_of[own] == j] * 2), self.ridges[j]
            penalty[block], spread[block] = ridge.penalty, ridge.pulls.T @ ridge.pulls
        return penalty, penalty * self.noise[subspace_of[own]] + spread
