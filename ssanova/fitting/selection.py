"""The objective that each method minimises."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError
from ssanova.fitting.options import Options
from ssanova.solver.criteria import Criterion, Gacv, Gacv2, Gcv, Reml, Ubr
from ssanova.solver.objectives import (
    Converged,
    KFold,
    LeaveOneOut,
    Objective,
    RandomGacv,
    deal_folds,
)
from ssanova.solver.problem import Fit


def _saturated(table: Table) -> float:
    return float(
        (table.freq * table.weight) @ (table.y * (1 - np.log(np.maximum(table.y, 1e-300))))
    )


def known_scale(options: Options, source: Source) -> float | None:
    """Return the dispersion at which to choose lambda, if it is not to be estimated.

    A binary outcome has no dispersion of its own, and estimating one rewards separating it.
    """
    family, tally = source.schema.family, source.census.tally
    binary = family.quasi and family.distribution == "binomial" and not tally.not_binary
    return options.scale or (tally.weight / tally.observations if binary else None)


@dataclass(frozen=True, eq=False)
class Selection:
    """A method, with the random draws that it uses for every lambda. `scale` is UBR's variance."""

    options: Options
    source: Source
    scale: float = 1.0

    @property
    def criterion(self) -> Criterion | None:
        """The criterion, if the method has one that needs only sums and traces."""
        alpha, reml = self.options.alpha, Reml(known_scale(self.options, self.source))
        known = {
            "gacv": Gacv(alpha),
            "gacv2": Gacv2(alpha),
            "gcv": Gcv(alpha),
            "ubr": Ubr(alpha, self.scale),
        }
        return (known | {"reml": reml, "bayes": reml}).get(self.options.method)

    @cached_property
    def _table(self) -> Table:
        return self.source.in_memory(f"method={self.options.method!r}").overview.single_trials()

    @cached_property
    def _draws(self) -> Array:
        table, options = self._table, self.options
        rng = np.random.default_rng(options.seed)
        if options.method == "rangacv":
            return rng.standard_normal((len(table), options.replicates))
        units = int(table.freq.sum()) if table.groups is None else int(table.groups.max()) + 1
        if options.folds > units:
            kind = "observations" if table.groups is None else "groups"
            raise SSANOVAError(
                f"folds={options.folds} is more than the {units} {kind}. Use fewer folds."
            )
        return deal_folds(np.asarray(table.freq), table.groups, options.folds, rng)

    def saturated(self) -> float:
        """Return the papers' OBS less half the deviance, which is zero except for Poisson rows."""
        family = self.source.schema.family
        return (
            self.source.sum(_saturated)
            if family.distribution == "poisson" and not family.quasi
            else 0.0
        )

    def objective(self, design: Design, fit: Fit) -> Objective:
        options = self.options
        if self.criterion is not None:
            return Converged(self.criterion.adapted(fit))
        if options.method in ("acv", "press"):
            return LeaveOneOut()
        if options.method == "kfold":
            return KFold(design.block(self._table), self._draws)
        return RandomGacv(design.block(self._table), self._draws, options.alpha, options.multistep)
