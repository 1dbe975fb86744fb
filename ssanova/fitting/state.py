"""The state of a fit: a value, from which each step makes a new one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.data.sampling import thin
from ssanova.data.source import SAMPLE_ROWS
from ssanova.data.table import Table
from ssanova.design.basis import Basis, Demand, Patience
from ssanova.design.design import Design, as_block
from ssanova.design.latent import latent_eta
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.design.rows import held_rows
from ssanova.discrete.binned import BinnedDesign
from ssanova.discrete.rows import BinnedRows
from ssanova.fitting.options import Options
from ssanova.fitting.task import Task
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.matrix import Matrix
from ssanova.parallel import add_up
from ssanova.smoothing.mixture import Mixture
from ssanova.smoothing.pirls import Status, pirls
from ssanova.smoothing.problem import Fit, Problem

_WORSE = 1.05  # times the objective: more than a projection loses, so the step itself was wild
# To project a fit: so little of the penalty that it hardly shrinks twice, and enough of the
# information to outweigh rounding where a sample leaves columns collinear.
_LIGHT, _RIDGE = 1e-2, 1e-11


class Event(NamedTuple):
    """A line in a fit's record: what was done, the criterion after it, and the basis's size."""

    action: str
    criterion: float
    step: float
    features: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The X that sums are made over: its basis, any bins, and any sample in place of the rows."""

    basis: Basis
    bins: BinnedRows | None = None
    sample: Table | None = None

    @cached_property
    def binned(self) -> BinnedDesign | None:
        return None if self.bins is None else BinnedDesign(self.basis.design, self.bins.bins)

    @property
    def is_exact(self) -> bool:
        return self.bins is None or self.bins.bins.is_exact

    def problem(self, task: Task, other: Design | None = None) -> Problem:
        """Return the problem of the basis, or of an `other` design with its null space."""
        design, sample = other or self.basis.design, self.sample
        if self.bins is not None and self.binned is not None:
            binned = self.binned if other is None else BinnedDesign(other, self.bins.bins)
            rows = self.bins.of(binned, sample)
        else:
            rows = task.rows(design) if sample is None else held_rows(sample, design)
        count = None if sample is None else float(sample.count.sum())
        return task.make_problem(design, rows, self.basis.reach, count)

    def at_hand(self, task: Task, table: Table, rounded: bool = False) -> Matrix | None:
        """Return X for some rows if it is held or binned; `rounded` allows inexact bins."""
        if self.binned is not None and (rounded or self.is_exact):
            return replace(self.binned.matrix(table), deferred=False)
        is_held = self.binned is None and table is task.source.overview
        held = task.held(self.basis.design) if is_held else None
        # Rows that are split into single trials have their second halves at the end.
        return held.matrix(self.basis.design).part(slice(len(table))) if held else None


def demand_of(fit: Fit, rho: Array, edf: Array) -> Demand:
    members = fit.problem.members
    return Demand(fit.sums.gram.diagonal() @ members * np.exp(-rho), edf @ members)


@dataclass(frozen=True, eq=False)
class FitState:
    """A fit, and how it was reached.

    `options` are those in use, after any `fallbacks`, and `scale` is the dispersion that their
    criterion takes as known. No search takes rho below `lower_bound`. `status` says why the last
    one stopped. `compared` has the prior log odds of the local penalty, for each spline whose
    penalty the data chose.
    """

    task: Task
    options: Options
    layout: Layout
    fit: Fit
    scale: float | None = None
    lower_bound: Array | float = -np.inf
    mixture: Mixture | None = None
    status: Status = Status.STALLED
    history: tuple[Event, ...] = ()
    fallbacks: tuple[str, ...] = ()
    compared: dict[str, float] = field(default_factory=dict)

    @classmethod
    def first(cls, task: Task, options: Options, layout: Layout) -> FitState:
        fit = task.first_fit(layout.problem(task), layout.basis.design)
        return cls(task, options, layout, fit, task.scale)

    @property
    def basis(self) -> Basis:
        return self.layout.basis

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def beta(self) -> Array:
        """The estimate: the average over lambda, or the fit with its last, short step taken."""
        if self.mixture is not None:
            return self.mixture.beta
        return self.fit.beta + self.fit.step if self.converged else self.fit.beta

    @cached_property
    def demand(self) -> Demand:
        """What the estimate asks of the basis."""
        if self.mixture is None:
            return demand_of(self.fit, self.fit.rho, self.fit.edf)
        return demand_of(self.fit, self.mixture.typical, self.mixture.edf)

    def larger_basis(self, demand: Demand) -> Basis | None:
        control = self.task.control
        if not self.options.is_default or self.options.lambdas is not None:
            return self.basis.grown(demand)
        # After an average over lambda, new knots would cost a new one.
        patience = Patience(control.patience, control.patience if self.mixture else 1)
        ceilings = np.maximum(control.ceiling[0], control.ceiling[1] * demand.edf)
        if self.basis.design.predictor_of is None:
            ceilings[[len(item.keys) < 2 for item in self.basis.subspaces]] = np.inf
        return self.basis.grown(demand, patience, ceilings)

    def eta(self, rows: Table, beta: Array, rounded: bool = False, latent: bool = False) -> Array:
        """Return eta at some of the source's rows, with any `latent` effects if they are wanted."""
        x = self.layout.at_hand(self.task, rows, rounded)
        offset = rows.offset + (latent_eta(self.fit.family, self.fit, rows) if latent else 0.0)
        return (x or PiecewiseDesign(self.basis.design).matrix(rows)).eta(beta, offset)

    def using(self, method: str, optimizer: str | None = None) -> FitState:
        optimizer = optimizer or self.options.optimizer
        return replace(self, options=replace(self.options, method=method, optimizer=optimizer))

    def recording(self, action: str, criterion: float = np.nan, step: float = np.nan) -> FitState:
        event = Event(action, float(criterion), float(step), len(self.fit.beta))
        return replace(self, history=(*self.history, event))

    def after(self, attempt: FitState, fallback: str | None = None) -> FitState:
        """Return this state with the record of an attempt that was given up."""
        state = replace(self, history=attempt.history, fallbacks=attempt.fallbacks)
        if fallback is None:
            return state
        return replace(state.recording("fall back"), fallbacks=(*state.fallbacks, fallback))

    def on(self, layout: Layout, proposal: Array | None = None) -> FitState:
        """Carry the fit to another layout; or a proposal for its beta, unless that is far worse."""
        old, new, fit, correction = self.basis, layout.basis, self.fit, None
        problem = layout.problem(self.task)
        betas = [fit.beta] if proposal is None else [proposal, fit.beta]
        if new.expansions is old.expansions:
            betas = [new.carried(old, beta) for beta in betas]
            if fit.correction is not None and layout.bins is self.layout.bins:
                correction = fit.correction.carried(partial(new.carried, old))
        else:
            betas = list(self._projected(layout, problem, np.array(betas)))
        for beta in betas:
            moved = Fit.at(problem, fit.family.for_other_columns(), beta, fit.rho, correction)
            if moved.objective <= _WORSE * fit.objective:
                break
        if not np.isfinite(moved.objective):
            first = self.task.first_fit(problem, new.design).with_rho(fit.rho)
            moved = pirls(first, Tolerance(self.task.control.rough, np.inf))[0]
        return replace(self, layout=layout, fit=moved, mixture=None)

    def on_basis(self, basis: Basis, proposal: Array | None = None) -> FitState:
        return self.on(replace(self.layout, basis=basis), proposal).recording("grow the basis")

    def _projected(self, layout: Layout, problem: Problem, betas: Array) -> Array:
        """Return the coefficients on other knots that best match these (rows) on a sample."""
        fit, source, sample = self.fit, self.task.source, self.layout.sample
        sample = source.sample if sample is None else thin(sample, source.schema, SAMPLE_ROWS)
        before, after = (
            item.at_hand(self.task, sample, rounded=True) or item.basis.design.matrix(sample)
            for item in (self.layout, layout)
        )
        block = as_block(before, sample)
        products = fit.family.outer_products(block, before.eta(fit.beta, block.offset))
        parts = [(before.loaded(own), after.loaded(own), weight) for own, weight in products]
        if fit.family.fixed_weights and len(sample) == source.info.totals.rows:
            gram = problem.prior_gram
        else:
            gram = add_up(new.gram(weight) for _, new, weight in parts)
        target = add_up(new.project((weight * old.predict(betas)).T) for old, new, weight in parts)
        factor = Factor(gram, _LIGHT * problem.penalty(fit.rho) + _RIDGE * gram.diagonal())
        return factor.solve(target).T
