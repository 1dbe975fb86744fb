"""A fit in progress: the basis and the solver's state, kept in step as the basis grows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import SAMPLE_ROWS, Source, thin
from ssanova.data.table import Table
from ssanova.design.basis import Basis, Demand
from ssanova.design.rounding import RoundedDesign, Rounding
from ssanova.families.family import Family
from ssanova.fitting.fence import floor_for
from ssanova.fitting.options import Options
from ssanova.fitting.problems import (
    RoundedRows,
    cold_start,
    exact_rows,
    fixed_penalties,
    held_rows,
    pose,
    rows_of,
)
from ssanova.fitting.progress import CountedRows, Progress
from ssanova.fitting.ripples import rougher_start
from ssanova.fitting.selection import known_scale
from ssanova.solver import defect
from ssanova.solver.criteria import Criterion, Reml
from ssanova.solver.objectives import Converged
from ssanova.solver.problem import BreakdownError, Defect, Fit, Problem, cholesky, settle, solve
from ssanova.solver.search import search
from ssanova.solver.working import Point

LARGE_ROWS = 12_000
_PILOT_ROWS = 300_000
_VARIANCE_ERROR = 0.03
ROUGH = 0.5


def demand_of(problem: Problem, gram: Array, rho: Array, edf: Array) -> Demand:
    return Demand(np.diag(gram) @ problem.members * np.exp(-rho), edf @ problem.members)


class Course:
    """Holds the current basis and fit. `pilot`, if set, is a sample that stands in for the rows."""

    def __init__(self, source: Source, basis: Basis, options: Options, progress: Progress) -> None:
        self.source, self.basis, self.progress = source, basis, progress
        self.fixed = fixed_penalties(options.lambdas, basis, source.census.tally.nobs)
        self.reml = Reml(known_scale(options, source))
        self.floor: Array | float = -np.inf
        self.pilot: Table | None = None
        self.fit: Fit
        self.rounded: RoundedRows | None = None
        self._fineness, self._slack = 1.0, 1.0  # slack is how far demand may exceed the basis
        family = source.schema.family
        regular = not family.estimate_shape and (family.linear or family.link.kind != "power")
        if (
            self.large
            and regular
            and options.basis == "eigen"
            and options.optimizer in ("newton", "iteration")
        ):
            self._round()

    def _round(self) -> None:
        self.rounded = None
        rounding = Rounding.learn(self.basis.structure, self.source, self._fineness)
        if rounding is not None and self._fineness < 10:
            self.rounded = RoundedRows(self.source, rounding, self.basis.frame)

    @property
    def large(self) -> bool:
        return self.source.census.tally.rows > LARGE_ROWS

    @property
    def _roughly(self) -> float:
        return 3 * ROUGH if self.large else ROUGH

    @property
    def state(self) -> tuple[Basis, Family, Array, Array]:
        """The arguments of `restore` that would bring back the present fit."""
        return self.basis, self.fit.family, self.fit.beta, self.fit.rho

    def _problem(self) -> Problem:
        design, pilot = self.basis.design, self.pilot
        if self.rounded is not None:
            rows = self.rounded.of(design, pilot)
        else:
            rows = rows_of(self.source, design) if pilot is None else held_rows(pilot, design)
        count = None if pilot is None else float(pilot.count.sum())
        problem = pose(self.source, design, CountedRows(rows, self.progress), self.fixed, count)
        return replace(problem, floor=self.floor)

    def _cold(self) -> None:
        self.fit = cold_start(
            self._problem(), self.source, self.basis.design, self.source.schema.family
        )

    def start(self) -> None:
        """Reach a rough optimum of REML, which has few local minima; on many rows, a sample's."""
        rows = self.source.census.tally.rows
        sampled = self.large if self.rounded is None else rows > _PILOT_ROWS
        if not (sampled and self._start_from_sample()):
            self._cold()
            self._rough()

    def _rough(self) -> None:
        self.minimise(self.reml, self._roughly)
        self._look_for_ripples()

    def _start_from_sample(self) -> bool:
        tally, basis = self.source.census.tally, self.basis
        sample = thin(
            self.source.overview,
            self.source.schema,
            int(np.clip(tally.rows / 8, 3000, 20_000 if self.rounded is None else 60_000)),
        )
        share = len(sample) / tally.rows
        self.pilot = replace(sample, freq=sample.freq * share)
        try:
            self._cold()
            self._rough()
            usable = self.fit.converged and not self.fit.separated and self._predicts_well()
        except BreakdownError:
            usable = False
        self.pilot = None
        if not usable:
            self.basis = basis
            return False
        # The prior on a subspace does not depend on n, so neither does its best penalty.
        fit = self.fit
        demand = demand_of(fit.problem, fit.sums.gram / share, fit.rho, fit.edf / share**0.25)
        self._move(self.basis.grown(demand) or self.basis)
        self.minimise(self.reml, self._roughly)
        return True

    def _predicts_well(self) -> bool:
        """Whether the sample's fit is near enough for Newton's method, with no level separated."""
        fit = self.fit
        free = fit.problem.groups < 0
        return fit.family.has_scale or bool(np.diag(fit.inverse)[free].max(initial=0) < 1.0)

    def _move(self, basis: Basis, beta: Array | None = None) -> None:
        """Carry the fit to another basis, or to all the rows."""
        old, fit = self.basis, self.fit
        current = fit.beta if beta is None else beta
        nested = basis.expansions is old.expansions
        if nested:
            beta = basis.carried(old, current)
        else:
            sample = (
                self.source.sample
                if self.pilot is None
                else thin(self.pilot, self.source.schema, SAMPLE_ROWS)
            )
            before, after = old.design.block(sample), basis.design.block(sample)
            weight = before.count * before.precision * before.local(fit.family, fit.beta).weight
            penalty = 1e-2 * basis.design.penalty(fit.rho)
            gram = after.x.gram(weight)
            factor = cholesky(gram, penalty + 1e-11 * np.diag(gram))
            beta = solve(factor, after.x.project(weight * before.x.predict(current)))
        family, rho, correction = fit.family, fit.rho, fit.problem.defect
        del fit
        if correction is not None and nested:
            # The added features are too weak for their own correction to matter.
            origin, score = (
                basis.carried(old, part) for part in (correction.beta, correction.score)
            )
            self.restore(basis, family, beta, rho, correction._replace(beta=origin, score=score))
        else:
            self.restore(basis, family, beta, rho)

    def restore(
        self,
        basis: Basis,
        family: Family,
        beta: Array,
        rho: Array,
        correction: Defect | None = None,
    ) -> None:
        """Make the fit the one at these values."""
        self.basis = basis
        vars(self).pop("fit", None)  # lets the old X go before the new one is built
        self.fit = Fit.at(replace(self._problem(), defect=correction), family, beta, rho)
        if not np.isfinite(self.fit.objective):
            self._cold()
            self.fit = settle(replace(self.fit, rho=rho), ROUGH)

    def fence(self) -> None:
        """Bound the search from here on, by the present fit."""
        fit, self.floor = self.fit, floor_for(self.basis, self.fit)
        self.fit = replace(fit, problem=fit.problem.changed(floor=self.floor))

    def rebase(self, basis: Basis) -> None:
        self._move(basis)
        self.fit = settle(self.fit, ROUGH)

    def grow(self, demand: Demand | None = None) -> bool:
        """Enlarge the basis if the fit needs it."""
        fit = self.fit
        grown = self.basis.grown(demand or demand_of(fit.problem, fit.sums.gram, fit.rho, fit.edf))
        del fit
        if grown is not None:
            self._move(grown)
        return grown is not None

    def minimise(
        self,
        criterion: Criterion,
        tolerance: float,
        corrected: bool = False,
        abandon: Callable[[Array], bool] = lambda edf: False,
    ) -> None:
        """Search, growing the basis as needed. `abandon` sees the edf, and may give up."""
        while True:
            wanted: list[tuple[Basis | None, Array]] = []
            interrupt = partial(self._interrupt, wanted, abandon)
            self.fit = search(
                self.fit, criterion, tolerance, corrected=corrected, interrupt=interrupt
            )
            basis, beta = wanted[0] if wanted else (None, None)
            if basis is None:
                return
            self._move(basis, beta)

    def minimise_exactly(
        self,
        criterion: Criterion,
        tolerance: float,
        corrected: bool = False,
        abandon: Callable[[Array], bool] = lambda edf: False,
    ) -> None:
        """As `minimise`, and on rounded rows go on until the exact score equations hold."""
        if self.rounded is not None:
            # One refresh first: a correction holds best when it is made near the answer.
            self.minimise(criterion, 10.0, corrected, abandon)
            self.fit = settle(self.fit, ROUGH)
        for _ in range(8):
            if self.rounded is None:
                break
            basis, sample = self.basis, self.source.sample
            rounded = RoundedDesign(basis.design, self.rounded.rounding)
            error = defect.variance_error(
                self.fit, basis.design.block(sample), rounded.block(sample)
            )
            if not error < _VARIANCE_ERROR:
                self._fineness *= (
                    max(np.sqrt(2 * error / _VARIANCE_ERROR), 1.5) if error < 1 else 10
                )
                self._round()
                self.restore(*self.state)
                self.fit = settle(self.fit, ROUGH)
                continue
            exact = CountedRows(exact_rows(self.source, basis.design), self.progress)
            self.fit, self._slack = defect.corrected(self.fit, exact), 2.5
            self.minimise(criterion, tolerance, corrected, abandon)
            fit, correction = self.fit, self.fit.problem.defect
            # The corrected score is wrong by the error of X'WX times the distance moved since.
            if correction is not None:
                moved = fit.distance(fit.beta + fit.step - correction.beta, 0.0)
                if moved * error < tolerance / 2 or not fit.converged:
                    return
        if self.rounded is not None:
            self.rounded = None
            self.restore(*self.state)
        self.minimise(criterion, tolerance, corrected, abandon)

    def _interrupt(
        self,
        wanted: list[tuple[Basis | None, Array]],
        abandon: Callable[[Array], bool],
        fit: Fit,
        point: Point,
    ) -> bool:
        if abandon(point.edf):
            wanted.append((None, point.beta))
        elif grown := self.basis.grown(
            demand_of(fit.problem, fit.sums.gram / self._slack, point.rho, point.edf)
        ):
            wanted.append((grown, point.beta))
        return bool(wanted)

    def _look_for_ripples(self) -> None:
        """Where residuals oscillate, search again from a rough curve; keep the better fit."""
        sample = self.source.sample
        rho = rougher_start(
            self.basis, self.fit, sample, len(sample) == self.source.census.tally.rows
        )
        if rho is None:
            return
        basis, fit = self.basis, settle(self.fit, 1e-2)
        objective = Converged(self.reml.adapted(fit))
        try:
            self.fit = replace(fit, rho=rho)
            while self.grow():
                pass
            self.minimise(self.reml, ROUGH)
            if objective.value(settle(self.fit, 1e-2)) < objective.value(fit):
                return
        except BreakdownError:
            pass
        self.basis, self.fit = basis, fit
