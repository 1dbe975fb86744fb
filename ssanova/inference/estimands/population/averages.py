"""The one estimand: a function of a population's averages under some interventions.

Averages are arranged by group, then by intervention, and then by time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import Array, union
from ssanova.data.table import Table, contiguous
from ssanova.errors import check_choice
from ssanova.inference.core.band import Band, Part
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.linear import warn_inestimable
from ssanova.inference.estimands.population.interventions import Intervention, always_set
from ssanova.inference.estimands.population.measures import Errors, Measure, RowValues
from ssanova.inference.estimands.population.rows import (
    Groups,
    Population,
    fitted_population,
    membership,
    new_population,
)
from ssanova.inference.estimands.population.sampling import sampling_errors
from ssanova.inference.estimands.population.support import check_support
from ssanova.parallel import one_blas_thread

# Takes the averages under each intervention (rows), and gives some functions of them (rows), with
# the slope of each function (the first axis) in each average (the second). Columns are apart.
Contrast = Callable[[Array], tuple[Array, Array]]
_LEAST_ROWS = 256  # in a block, below which NumPy's overhead rules


class Strata(frozenset[int]):
    """The strata that some rows lie in. They add as sets."""

    def __add__(self, other: Strata) -> Strata:
        return Strata(self | other)


class Totals(NamedTuple):
    """Each group's count or exposure; the sums of the values, and their gradients (columns)."""

    sizes: Array
    sums: Array
    gradients: Array
    strata: Strata


@dataclass(frozen=True, eq=False)
class _Cells:
    """The values of rows under each intervention. It holds no rows, so Dask can send it."""

    values: RowValues
    interventions: Sequence[Intervention]
    groups: int
    weighted: bool
    rates: bool

    def _members(self, table: Table) -> Array:
        """Return each row's (columns) weight in each group, for one of its repeats."""
        weight = contiguous(table.weight) if self.weighted else np.ones(len(table))
        return weight * membership(table, self.groups)

    def totals(self, table: Table) -> Totals:
        counts, found, strata = self._members(table) * table.freq, [], Strata()
        for count in counts:
            # An empty group takes a row of no weight, which gives its zeros their shape.
            own = slice(None) if count.all() else union(np.flatnonzero(count), [count.argmax()])
            rows = table[own]
            for item in self.interventions:
                changed = item(self.values.schema, rows)
                found.append(self.values.sums(changed, count[own] * item.multiplier(rows)))
                if changed.follow_up is not None and count.any():
                    strata += Strata(np.unique(changed.follow_up.stratum).tolist())
        sizes = counts @ table.time_at_risk if self.rates else counts.sum(axis=1)
        sums, gradients = map(np.hstack, zip(*found, strict=True))
        return Totals(sizes, sums, gradients, strata)

    def own_terms(self, table: Table, means: Array, jacobian: sparse.csr_array) -> Array:
        values = np.vstack(
            [
                self.values.of(item(self.values.schema, table)) * item.multiplier(table)
                for item in self.interventions
            ]
        )
        centred = values - means[:, :, None] * (table.time_at_risk if self.rates else 1.0)
        members = self._members(table)[:, None]
        return jacobian @ np.where(members, centred * members, 0).reshape(-1, len(table))


def _contrasted(contrast: Contrast, means: Array) -> tuple[Array, sparse.csr_array]:
    """Apply a contrast within each group and time, and return its Jacobian too."""
    groups, count, times = means.shape
    with np.errstate(all="ignore"):
        values, slopes = contrast(means.transpose(1, 0, 2).reshape(count, -1))
    slopes = np.broadcast_to(slopes, (len(values), count, groups * times))
    made, used, cell = entries = np.nonzero(slopes)
    group, time = np.divmod(cell, times)
    places = (group * len(values) + made) * times + time, (group * count + used) * times + time
    jacobian = sparse.csr_array((slopes[entries], places), (values.size, means.size))
    return values.reshape(-1, groups, times).transpose(1, 0, 2).ravel(), jacobian


def _with_own_error(instability: Array | None, fitted: int, size: int, units: float) -> Any:
    """Extend Satterthwaite's rule to deviations beyond the `fitted`, which some units estimate."""
    if instability is None:
        return None
    extra = size - len(instability[0])
    result = np.pad(instability, ((0, 1), (0, extra), (0, extra)))
    result[-1, fitted:, fitted:] = np.sqrt(2 / (units - 1)) * np.eye(size - fitted)
    return result


@dataclass(frozen=True, eq=False)
class Averages:
    """A question about a population, which any one fit can answer on the contrast's own scale."""

    measure: Measure
    interventions: Sequence[Intervention]
    contrast: Contrast
    groups: Groups | None
    data: Any
    population: str | None

    def __post_init__(self) -> None:
        if self.population is not None:
            check_choice("population", self.population, ("sampled", "fixed"))

    @property
    def is_sampled(self) -> bool:
        return self.population == "sampled" if self.population else self.data is None

    def _rows(self, fit: OneFit) -> tuple[Population, list[Intervention]]:
        if self.data is None:
            rows = fitted_population(fit, self.measure, self.groups)
        else:
            given = always_set(self.interventions)
            rows = new_population(fit, self.measure, self.groups, self.data, given)
        interventions = []
        for item in self.interventions:
            item, rows = item.on(fit.schema, rows)
            interventions.append(item)
        check_support(fit, interventions, rows.table)
        return rows, interventions

    def _part(self, fit: OneFit) -> Part:
        (rows, interventions), measure = self._rows(fit), self.measure
        size = fit.record.info.totals.rows if rows.remote else len(rows.table)
        values, groups = measure.values(fit, size), len(self.groups.levels) if self.groups else 1
        cells = _Cells(values, interventions, groups, measure.weighted, measure.rates)
        totals = rows.sum(cells.totals, values.block_rows)
        measure.check(fit, np.array(sorted(totals.strata)))
        with np.errstate(all="ignore"):
            shares = np.repeat(1 / totals.sizes, len(totals.sums) // groups)
            means = (totals.sums * shares).reshape(groups, len(interventions), -1)
        warn_inestimable(means, fit.design)
        estimates, jacobian = _contrasted(self.contrast, means)
        jacobian = sparse.csr_array(jacobian.multiply(shares))
        gradients = (jacobian @ totals.gradients.T).T
        errors, units = values.errors(fit, np.nan_to_num(gradients)), np.inf
        fitted = len(deviations := errors.scaled())
        if self.is_sampled:
            own = partial(cells.own_terms, means=means.reshape(groups, -1), jacobian=jacobian)
            block = min(values.block_rows, max(ENTRIES // means.size, _LEAST_ROWS))
            extra, cross, units = sampling_errors(fit, rows, own, block, values, gradients)
            variance = errors.variance + extra.variance + 2 * cross
            deviations = Errors(np.vstack([deviations, extra.scaled()]), variance).scaled()
        instability = _with_own_error(fit.posterior.instability, fitted, len(deviations), units)
        return Part(estimates, deviations + 0 * estimates, None, instability)

    def __call__(self, fit: OneFit) -> Band:
        with one_blas_thread():
            part = self._part(fit)
        band = Band((partial(Part, *part),), pd.RangeIndex(len(part.values)), self.measure.name)
        return replace(band, df=fit.posterior.df, shaped=fit.posterior.shaped)
