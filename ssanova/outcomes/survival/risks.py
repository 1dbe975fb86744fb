"""A Cox model's risk and restricted mean survival, averaged over a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.data.variables import columns_of
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.grids import setting_text
from ssanova.inference.estimands.standardization import (
    COMPARISONS,
    Measure,
    RowValues,
    Totals,
    measure_of,
)
from ssanova.likelihoods.links import IDENTITY, LOG, Link
from ssanova.outcomes.survival import times
from ssanova.outcomes.survival.baseline import Baseline, baseline_of
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.curves import by_interval, steps_of, with_any_time
from ssanova.outcomes.survival.episodes import first_rows
from ssanova.parallel import add_up

_NO_RISK = 1e-15  # about the least that one minus a survival resolves; zero has no log-log


@dataclass(frozen=True, eq=False)
class _Survival(RowValues):
    """A weighted sum of a row's survival at the times of a `grid`."""

    baseline: Baseline
    grid: Array
    weights: Array

    @property
    def block_rows(self) -> int:
        return min(ENTRIES // len(self.grid), self.posterior.block_rows)

    def sums(
        self, table: Table, count: Array, shifts: Array, shares: Array
    ) -> tuple[float, Array, Array]:
        """The masses are on the baseline's total at each slot."""
        baseline, posterior = self.baseline, self.posterior
        slots = baseline.slots(table.follow_up.stratum, self.grid)
        risk, matrices = np.empty(slots.shape), []
        for steps, rows in by_interval(self.schema, baseline, table, self.grid):
            matrices.append((steps, x := posterior.piecewise.matrix(rows)))
            risk[:, steps] = np.exp(x.predict(posterior.beta) + table.offset - baseline.shift)[
                :, None
            ]
        hazard, total, falls = steps_of(baseline.hazard[slots]), 0.0, np.zeros_like(risk)
        accrued = np.cumsum(risk * hazard, axis=1)
        for frailty, share in zip(np.exp(shifts)[:, :, None], shares, strict=True):
            alive = np.exp(-frailty * accrued) * self.weights * (share * count)[:, None]
            total, falls = total + alive.sum(), falls + frailty * alive
        # How much the sum falls with each step of the baseline.
        falls = risk * np.cumsum(falls[:, ::-1], axis=1)[:, ::-1]
        slope = -add_up(
            x.project(np.einsum("ij,ij->i", falls[:, steps], hazard[:, steps]))
            for steps, x in matrices
        )
        masses = np.diff(falls, axis=1, append=0)
        return total, slope, np.bincount(slots.ravel(), masses.ravel(), len(baseline.hazard))


@dataclass(frozen=True, eq=False)
class _Risk(Measure):
    """The risk from an `origin` to a `time`; or if `restricted`, the area under the survival."""

    origin: float = 0.0
    time: float = 0.0
    restricted: bool = False

    def values(self, fit: OneFit) -> RowValues:
        baseline, time, origin = baseline_of(fit), self.time, min(self.origin, self.time)
        known, at, weights = baseline.timeline.times, np.array([time]), np.ones(1)
        if self.restricted:
            at = np.append(origin, known[(known > origin) & (known < time)])
            weights = np.diff(at, append=time)
            if len(at) > times.MOST_TIMES:
                weights = np.full(times.MOST_TIMES, (time - origin) / times.MOST_TIMES)
                at = origin + np.cumsum(weights) - weights / 2
        grid = baseline.grid(at)
        placed = np.bincount(np.searchsorted(grid, at), weights, len(grid))
        return _Survival(fit.schema, fit.posterior, fit.record, baseline, grid, placed)

    def completed(self, fit: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
        return with_any_time(fit, frame)

    def own_rows(self, fit: OneFit) -> Table | None:
        return first_rows(fit.rows("standardize()"))

    def moments(self, fit: OneFit, totals: Totals, rows: Table | None) -> tuple[Array, Array]:
        strata = None if rows is None else np.unique(rows.follow_up.stratum)
        times.check_times(fit, strata, np.array([self.time]), self.origin)
        deviations = baseline_of(fit).deviations(
            fit.posterior.root, totals.gradients, totals.masses
        )
        alive, deviations = totals.sums / totals.size, deviations / totals.size
        if self.restricted:
            return alive, deviations
        return np.clip(1 - alive, _NO_RISK * self.level, 1 - _NO_RISK), -deviations


def _check_column(fitted: Inference, name: str) -> None:
    design, formula = fitted.design, fitted.schema.formula
    if name == formula.clock:
        raise SSANOVAError(f"{name} is the outcome's time. Pass it as time=, and name an exposure.")
    aliased = design.null_terms[~design.aliasing.kept]
    variables = {item.name for item in formula.using(name)}
    dropped = (t for t in design.terms if t not in design.fitted_terms or t.name in aliased)
    in_strata = name in columns_of(item.expression for item in formula.strata)
    if in_strata or any(variables & set(term.variables) for term in dropped):
        raise SSANOVAError(
            f"The strata or other terms determine {name}, so it cannot be set apart from them. Use "
            "survival() for rows of each kind."
        )


@measure_of.register
def _risk(
    family: Cox, fitted: Inference, column: str, kind: str, compared: bool, time: Any
) -> Measure:
    check_choice("measure", kind, (*COMPARISONS, "rmst", "rmst_difference"))
    if time is None or np.ndim(time):
        raise SSANOVAError(
            "A Cox model's risk is by some time. Pass one, as in time=5, in the outcome's units."
        )
    _check_column(fitted, column)
    origin, time = times.origin_of(fitted), times.read_times(fitted, time).item()
    since, restricted = times.origin_text(fitted, origin), kind not in COMPARISONS
    until = setting_text(times.time_summary(fitted), time)
    when = f"{since} {'to' if since or restricted else 'by'} {until}"
    name, level = f"Risk of {fitted.schema.title(fitted.schema.outcome_name)}", kind == "mean"
    link = {"mean": Link("cloglog"), "ratio": LOG}.get(kind, IDENTITY)
    if restricted:
        name, level = "Restricted mean survival", kind == "rmst" and not compared
        kind = "RMST difference"
    return _Risk(kind, level, link, name, None, when, True, False, origin, time, restricted)


@measure_of.register
def _no_risk(family: ConditionalLogistic, fitted: Inference, *request: Any) -> Measure:
    raise SSANOVAError("A matched study gives no risks to standardise. Use ratio_curve().")
