"""Testing a fit's residuals for each suspected dependence, and naming the remedy."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array, ties
from ssanova.data.source import MemorySource
from ssanova.data.table import Table
from ssanova.data.variables import columns_of
from ssanova.design.design import as_block
from ssanova.design.latent import rows_depend
from ssanova.errors import joined
from ssanova.fitting.dependence.patterns import Excess, Groups, likelihood_ratio, unequal_slopes
from ssanova.fitting.dependence.suspects import Suspect, Suspects
from ssanova.fitting.dispersion import MATERIAL
from ssanova.fitting.state import FitState
from ssanova.formula.terms import Variable
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.rows import HeldRows
from ssanova.mixed.design import cells_of

# The chance of a false alarm from each check, which its suspects share. Beside random effects the
# first two are cautious, because those take a share of any correlation.
_SERIAL, _GROUPED, _SLOPES = 0.015, 0.005, 0.015
_NOTABLE = 0.1  # a correlation that is material in a series, or in groups of three
_FAINT = 0.01  # and one that is so only in groups of 20 or more; a refit is for stronger ones
_HIDDEN = 2  # times its edf: a generous bound on what a curve can swallow, to save a refit
_MOST_ROWS, _MOST_ENTRIES = 20_000, 4_000_000  # enough to see either clearly; and of their X
_SMOOTH_TREND = 0.4  # a correlation of neighbouring groups, beyond which they lie on a curve

_BY_CLUSTER = "cov_type='cluster'"
_TOO_SMALL = "so standard errors and p-values may be too small"
_PERSONS = f"add (1|id), where the column id names the person or place, or pass {_BY_CLUSTER}"
_SORTED = "If they were sorted by something that follows from the outcome, nothing is wrong."


class _Grouping(NamedTuple):
    """Groups that the model has, with the columns whose effects it lets vary between them."""

    name: str
    groups: Groups
    varying: list[str]


def _written(column: str) -> str:
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


@dataclass(frozen=True, eq=False)
class _Residuals:
    """A fit's standardised residuals at some of its rows, and the roots of their weights."""

    state: FitState
    rows: Table
    values: Array
    root: Array

    @classmethod
    def of(cls, state: FitState, rows: Table) -> _Residuals:
        eta = state.eta(rows, state.beta, latent=True)
        by_row = state.fit.family.on_sample(as_block(None, rows), eta)
        root = np.sqrt(rows.weight * by_row.weight + TINY)
        return cls(state, rows, root * by_row.standardised, root)

    def spent(self, columns: Iterable[str]) -> tuple[int, float]:
        """Return the unpenalised and the penalised degrees of freedom of some columns' terms."""
        design, formula = self.state.basis.design, self.state.task.source.schema.formula
        used = {item.name for name in columns for item in formula.using(name)}
        terms = {term.name for term in design.terms if used & set(term.variables)}
        curves = self.state.demand.edf[design.subspaces_of(terms)].sum()
        return sum(name in terms for name in design.null_terms), curves

    def slopes(self, groups: Groups, column: str, x: Array) -> tuple[float, float]:
        return unequal_slopes(groups, x, self.values, self.root, self.spent([column])[0])

    @cached_property
    def _main(self) -> Array:
        """Marks the columns of the first linear predictor, whose residuals these are."""
        of = self.state.basis.design.predictor_of
        return np.ones(len(self.state.beta), dtype=bool) if of is None else of == 0

    @cached_property
    def _columns(self) -> Array:
        """The weighted X, beside a working response that lacks only its unpenalised part."""
        design = self.state.basis.design
        x = (design.orthonormalised(design.raw(self.rows))[self._main] * self.root).T
        curves = (self.state.beta * (design.subspace_of >= 0))[self._main]
        return np.column_stack([x, x @ curves + self.values])

    def left(self, suspect: Suspect, level: float) -> float:
        """Return the correlation in the residuals if it is clear and matters, and otherwise 0."""
        excess = suspect.pattern.excess(self.values)
        return excess.correlation * _is_clear(excess, level, suspect.share)

    def swallowed(self, suspect: Suspect, level: float) -> float:
        """Return the correlation of a model that has it, if that is clearly the likelier."""
        excess, fit = suspect.pattern.excess(self.values), self.state.fit
        most = excess.restored(_HIDDEN * (1 + sum(self.spent(suspect.following))))
        is_possible = most.correlation > _FAINT and _is_clear(most, level, suspect.share)
        if is_possible and not rows_depend(fit.family):
            own = fit.problem.in_predictors[:, 0]
            places = np.append(np.cumsum(own) - 1, -1)[fit.problem.subspace_of[self._main]]
            problem = replace(fit.problem, rows=HeldRows([]), count=len(self.rows))
            problem = replace(problem, subspace_of=places, fixed=problem.fixed[own])
            with suppress(BreakdownError):  # these rows alone do not identify the model
                found, p = likelihood_ratio(
                    suspect.pattern, self._columns, problem, fit.rho[own], excess.long_tails
                )
                return found * (p < level)
        return 0.0


def _is_clear(excess: Excess, level: float, share: float = 1.0) -> bool:
    felt = excess._replace(products=share * excess.products)
    return (felt.inflation > MATERIAL or felt.correlation > _NOTABLE) and excess.p < level


def dependence_warning(state: FitState) -> str | None:
    """Return a warning if the residuals show a dependence that the standard errors ignore."""
    source, schema = state.task.source, state.task.source.schema
    if not (state.converged and schema.family.by_row) or state.options.variance.is_clustered:
        return None
    if schema.formula.correlation:
        return None
    if not isinstance(source, MemorySource) or source.info.totals.nobs != len(source.overview):
        return None  # a sample of the rows, or their counts, would not show their order
    rows, most = source.overview, min(_MOST_ROWS, _MOST_ENTRIES // len(state.beta))
    modelled = schema.formula.groupings(schema.groupings)
    if len(rows) > most and modelled:  # whole groups
        codes = rows.values[next(iter(modelled))[0].name]
        rows = rows[np.sort(np.argsort(codes, kind="stable")[:most])]
    elif len(rows) > most:
        rows = rows[:most]
    residuals, suspects = _Residuals.of(state, rows), Suspects(schema, rows)
    groupings = [_grouping(state, rows, *item) for item in modelled.items()]
    finest = max(groupings, key=lambda item: len(item.groups.sizes), default=None)
    return (
        _of_slopes(residuals, suspects, groupings)
        or (finest and _within_groups(residuals, suspects, finest))
        or _between_rows(residuals, suspects, _SERIAL / (3 if finest else 1))
    )


def _grouping(
    state: FitState, rows: Table, variables: tuple[Variable, ...], effects: list[Variable]
) -> _Grouping:
    names, types = [item.name for item in variables], state.task.source.schema.variables
    cells = cells_of(rows.of_each(names), [len(types[name].levels) for name in names])
    name = ":".join(_written(item.expression.columns[0]) for item in variables)
    varying = columns_of(item.expression for item in effects)
    return _Grouping(name, Groups(ties(cells)[1]), varying)


def _of_slopes(residuals: _Residuals, suspects: Suspects, groupings: list[_Grouping]) -> str | None:
    tests = [
        (*residuals.slopes(item.groups, name, x), item.name, name)
        for item in groupings
        for name, x in suspects.contrasts.items()
        if name not in item.varying
    ]
    level = _SLOPES / max(sum(p < 1 for _, p, _, _ in tests), 1)
    inflation, _, group, name = max((item for item in tests if item[1] < level), default=(0,) * 4)
    if inflation < MATERIAL:
        return None
    return (
        f"The slope of {name} differs between levels of {group}, so the standard errors of terms "
        f"in {name} may be {1 - inflation**-0.5:.0%} too small. Let it vary, with "
        f"({_written(str(name))}|{group})."
    )


def _within_groups(residuals: _Residuals, suspects: Suspects, grouping: _Grouping) -> str | None:
    """Look for a series in each group. Its mean is removed, and what that takes is restored."""
    groups, group = grouping.groups, grouping.name
    found = list(suspects.in_time(groups.member)) or list(suspects.in_row_order(groups.member))
    centred = groups.centred(residuals.values)
    taken = 2 * groups.totals(centred**2) @ (1 / groups.sizes)
    for pattern, columns, *_ in found:
        excess = pattern.excess(centred)
        excess = excess._replace(products=excess.products + taken)
        if _is_clear(excess, _SERIAL / 2 / len(found)):
            (time,), caveat = columns or ("time",), f" {_SORTED}" * (not columns)
            return (
                f"Within a level of {group}, the residuals of "
                f"{f'neighbours in {time}' if columns else 'adjacent rows'} are correlated "
                f"({excess.correlation:.2f}), {_TOO_SMALL}. If they are a series, add "
                f"ar1({_written(time)}|{group}), or give each level its own curve, as in "
                f"s({_written(time)})*s(C({group})).{caveat}"
            )
    return None


def _between_rows(residuals: _Residuals, suspects: Suspects, serial: float) -> str | None:
    """Look for a series in time, then for groups, and last for a series down the frame."""
    times, rows = list(suspects.in_time()), list(suspects.in_row_order())
    rows = [] if any(item.pattern.is_row_order for item in times) else rows
    runs, tied = list(suspects.in_runs()), list(suspects.in_ties())
    serial, grouped = serial / max(len(times + rows), 1), _GROUPED / max(len(runs + tied), 1)
    specific = [(times, serial, _in_time), (runs, grouped, _in_runs)]
    general = [(tied, grouped, _in_ties), (rows, serial, _in_row_order)]
    tests = residuals.left, residuals.swallowed  # the second refits, so it comes after
    for test, (found, level, words) in (*product(tests, specific), *product(tests, general)):
        for suspect in found:
            if correlation := test(suspect, level):
                finding = f"are correlated ({correlation:.2f}), {_TOO_SMALL}"
                return words(suspect, finding, residuals)
    return None


def _is_smoothed(column: str, residuals: _Residuals) -> bool:
    smooths = residuals.state.task.source.schema.formula.smooths
    return any(column in item.expression.columns for own in smooths for item in own.variables)


def _in_time(suspect: Suspect, finding: str, residuals: _Residuals) -> str:
    (time,) = suspect.columns
    trend = f"If the model lacks a trend or a season, add s({_written(time)}). If not,"
    first = "Add any season that the model lacks, or" if _is_smoothed(time, residuals) else trend
    term = f"ar1({_written(time)}), or for several series ar1({_written(time)}|series)"
    return f"The residuals of neighbours in {time} {finding}. {first} add {term}."


def _in_runs(suspect: Suspect, finding: str, residuals: _Residuals) -> str:
    return (
        f"Rows come in runs with the same {joined(suspect.columns)}, and the residuals in a run "
        f"{finding}. If a run is one person or place, {_PERSONS}."
    )


def _in_ties(suspect: Suspect, finding: str, residuals: _Residuals) -> str:
    groups, (name,) = suspect.pattern, suspect.columns
    assert isinstance(groups, Groups)
    means = groups.totals(residuals.values) / np.sqrt(groups.sizes)
    text = f"The residuals of rows with the same {name} {finding}."
    if means[1:] @ means[:-1] > _SMOOTH_TREND * means @ means and not _is_smoothed(name, residuals):
        return f"{text} They follow a curve: write s({_written(name)})."
    return (
        f"{text} If such rows are one person or place, {_PERSONS}. If the value itself matters, "
        f"as a date can, add (1|{_written(name)})."
    )


def _in_row_order(suspect: Suspect, finding: str, residuals: _Residuals) -> str:
    return (
        f"The residuals of adjacent rows {finding}. If rows come in groups, {_PERSONS}. If they "
        "are a series, add ar1(time), with a column of their times. If they were sorted by a "
        f"predictor, add a smooth of it. {_SORTED}"
    )
