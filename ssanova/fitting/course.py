"""A fit in progress: the basis and the solver's state, kept in step as the basis grows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssanova.arrays import Array
from ssanova.data.sampling import thin
from ssanova.data.source import SAMPLE_ROWS, Source
from ssanova.data.table import Table
from ssanova.design.basis import Basis, Demand
from ssanova.design.rounding import RoundedDesign, Rounding
from ssanova.families.family import Family
from ssanova.fitting.fence import floor_for
from ssanova.fitting.options import Options
from ssanova.fitting.problems import cold_start, fixed_penalties, pose
from ssanova.fitting.progress import CountedRows, Progress
from ssanova.fitting.rows import RoundedRows, held_rows, rows_of
from ssanova.fitting.selection import known_scale
from ssanova.solver.algebra import cholesky, solve
from ssanova.solver.criteria import Criterion, Reml
from ssanova.solver.problem import Defect, Fit, Problem, settle
from ssanova.solver.search import ROUGH, search
from ssanova.solver.working import Point

LARGE_ROWS = 12_000


def demand_of(problem: Problem, gram: Array, rho: Array, edf: Array) -> Demand:
    return Demand(np.diag(gram) @ problem.members * np.exp(-rho), edf @ problem.members)


@dataclass(frozen=True)
class Goal:
    """What a search minimises, and to how many standard errors. It gives up above `most_edf`."""

    criterion: Criterion
    tolerance: float
    corrected: bool = False
    most_edf: float = np.inf


class Course:
    """Holds the current basis and fit.

    `pilot`, if set, is a sample that stands in for the rows. If `rounded` is set, the fit's sums
    are over `stand_in`, the rounded design. `slack` is how far demand may exceed the basis.
    """

    fit: Fit
    stand_in: RoundedDesign

    def __init__(self, source: Source, basis: Basis, options: Options, progress: Progress) -> None:
        self.source, self.basis, self.progress = source, basis, progress
        self.fixed = fixed_penalties(options.lambdas, basis, source.census.tally.nobs)
        self.reml = Reml(known_scale(options, source))
        self.floor: Array | float = -np.inf
        self.pilot: Table | None = None
        self.rounded: RoundedRows | None = None
        self.slack = 1.0
        family = source.schema.family
        regular = not family.estimate_shape and (family.linear or family.link.kind != "power")
        by_sums = options.basis == "eigen" and options.optimizer in ("newton", "iteration")
        if self.large and regular and by_sums:
            self.round(1.0)

    def round(self, fineness: float) -> None:
        """Pose later problems on bins this many times finer than the first, if they can pay."""
        rounding = Rounding.learn(self.basis.structure, self.source, fineness)
        if rounding is not None:
            self.rounded = RoundedRows(self.source, rounding, self.basis.frame)

    @property
    def rounding(self) -> Rounding | None:
        return None if self.rounded is None else self.rounded.rounding

    @property
    def large(self) -> bool:
        return self.source.census.tally.rows > LARGE_ROWS

    @property
    def state(self) -> tuple[Basis, Family, Array, Array]:
        """The arguments of `restore` that would bring back the present fit."""
        return self.basis, self.fit.family, self.fit.beta, self.fit.rho

    def _problem(self) -> Problem:
        design, pilot = self.basis.design, self.pilot
        if self.rounded is not None:
            self.stand_in = RoundedDesign(design, self.rounded.rounding)
            rows = self.rounded.of(self.stand_in, pilot)
        else:
            rows = rows_of(self.source, design) if pilot is None else held_rows(pilot, design)
        count = None if pilot is None else float(pilot.count.sum())
        problem = pose(self.source, design, CountedRows(rows, self.progress), self.fixed, count)
        return replace(problem, floor=self.floor, scale=self.reml.scale)

    def begin(self) -> None:
        """Start the fit from nothing."""
        family = self.source.schema.family
        self.fit = cold_start(self._problem(), self.source, self.basis.design, family)

    def restore(
        self, basis: Basis, family: Family, beta: Array, rho: Array, defect: Defect | None = None
    ) -> None:
        """Make the fit the one at these values."""
        self.basis = basis
        vars(self).pop("fit", None)  # lets the old X go before the new one is built
        self.fit = Fit.at(replace(self._problem(), defect=defect), family, beta, rho)
        if not np.isfinite(self.fit.objective):
            self.begin()
            self.fit = settle(replace(self.fit, rho=rho), ROUGH)

    def move(self, basis: Basis, proposal: Array | None = None) -> None:
        """Carry the fit to another basis; or a proposal for its beta, unless that is far worse."""
        old, family, own, rho = self.state
        betas = [own] if proposal is None else [proposal, own]
        defect, acceptable = self.fit.problem.defect, self.fit.objective
        if basis.expansions is old.expansions:
            betas = [basis.carried(old, beta) for beta in betas]
            if defect is not None:
                # The added features are too weak for their own correction to matter.
                origin, score = basis.carried(old, defect.beta), basis.carried(old, defect.score)
                defect = defect._replace(beta=origin, score=score)
        else:
            betas, defect = list(self._projected(basis, np.array(betas))), None
        for beta in betas:
            self.restore(basis, family, beta, rho, defect)
            if self.fit.objective <= 1.05 * acceptable:
                break

    def _projected(self, basis: Basis, betas: Array) -> Array:
        """Return the coefficients on other knots that best match these (rows) on a sample."""
        fit, sample = self.fit, self.source.sample
        if self.pilot is not None:
            sample = thin(self.pilot, self.source.schema, SAMPLE_ROWS)
        before, after = self.basis.design.block(sample), basis.design.block(sample)
        weight = before.count * before.precision * before.local(fit.family, fit.beta).weight
        gram = after.x.gram(weight)
        factor = cholesky(gram, 1e-2 * basis.design.penalty(fit.rho) + 1e-11 * np.diag(gram))
        return solve(factor, after.x.project((weight * before.x.predict(betas)).T)).T

    def fence(self) -> None:
        """Bound the search from here on, by the present fit."""
        fit, self.floor = self.fit, floor_for(self.basis, self.fit)
        self.fit = replace(fit, problem=fit.problem.changed(floor=self.floor))

    def grow(self, demand: Demand | None = None) -> bool:
        """Enlarge the basis if the fit needs it."""
        fit = self.fit
        grown = self.basis.grown(demand or demand_of(fit.problem, fit.sums.gram, fit.rho, fit.edf))
        del fit
        if grown is not None:
            self.move(grown)
        return grown is not None

    def minimise(self, goal: Goal) -> None:
        """Search, growing the basis as needed."""
        wanted: list[tuple[Basis, Array]] = []

        def interrupt(fit: Fit, point: Point) -> bool:
            if point.edf.sum() > goal.most_edf:
                return True
            demand = demand_of(fit.problem, fit.sums.gram / self.slack, point.rho, point.edf)
            if grown := self.basis.grown(demand):
                wanted.append((grown, point.beta))
            return bool(wanted)

        while True:
            self.fit = search(
                self.fit,
                goal.criterion,
                goal.tolerance,
                corrected=goal.corrected,
                interrupt=interrupt,
            )
            if not wanted:
                return
            self.move(*wanted.pop())
