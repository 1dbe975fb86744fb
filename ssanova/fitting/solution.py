"""What a fit ends with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Basis, Demand
from ssanova.design.rounding import Rounding
from ssanova.fitting.course import demand_of
from ssanova.fitting.selection import Selection
from ssanova.solver import bayes
from ssanova.solver.algebra import BreakdownError
from ssanova.solver.problem import Fit


@dataclass(frozen=True, eq=False)
class Solution:
    """The final basis and fit.

    `rounding` is that of its X'WX, if any. `gave_up` names a criterion that was abandoned.
    """

    basis: Basis
    fit: Fit
    selection: Selection
    rounding: Rounding | None
    mixture: bayes.Mixture | None = None
    gave_up: str | None = None

    @property
    def beta(self) -> Array:
        if self.mixture is not None:
            return self.mixture.beta
        return self.fit.beta + self.fit.step if self.fit.converged else self.fit.beta

    def score(self) -> float:
        """Return the criterion on the papers' scale; infinite if one of its own fits fails."""
        objective = self.selection.objective(self.basis.design, self.fit)
        try:
            return float(objective.score(self.fit, self.selection.saturated()))
        except BreakdownError:
            return np.inf

    @property
    def demand(self) -> Demand:
        fit = self.fit
        if self.mixture is None:
            return demand_of(fit.problem, fit.sums.gram, fit.rho, fit.edf)
        return demand_of(
            fit.problem,
            fit.sums.gram,
            -np.log(np.exp(-self.mixture.rho).mean(axis=0)),
            self.mixture.edf,
        )
