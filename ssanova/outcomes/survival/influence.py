"""The robust variance of a baseline hazard, from each sampling unit's influence on it.

At a fixed beta, a row moves the hazard's step in slot s by ``w (dN_s - r Y_s dH_s) / S_s``, which
is the slope of that step in the row's weight. A sum of steps with weights a therefore gains
``a e`` at the row's event, and loses ``w r`` times the running total of ``a dH / S`` over its
follow-up. So two or three numbers a row hold all of it, and they add within units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ssanova.arrays import TINY, Array, run_starts
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.rows import HeldEta
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.linalg.lookup import summing
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.risk_sets import Drift, RiskSets, padded
from ssanova.outcomes.survival.scores import RiskScores, risk_scores
from ssanova.outcomes.survival.timeline import cumulative
from ssanova.seams import saved
from ssanova.variances.clusters import FEW_GROUPS
from ssanova.variances.scores import as_units
from ssanova.variances.spread import Spread

_RANK = 1e-7  # of the largest singular value: a covariance from few clusters has none below this


@saved("influence", "matrix factors noise stratum shared scarce")
@dataclass(frozen=True, eq=False)
class Influence:
    """The rows of a `Spread` of the units' influence, with its `factors`.

    For slot s, column 2s of the `matrix` holds e, and column 2s + 1 the w r that leaves after it.
    `noise` is dH / S. `shared` is the hazard's covariance with each of the posterior's normals.
    The `scarce` strata have too few clusters to show their variance.
    """

    matrix: sparse.csr_array
    factors: Array
    noise: Array
    stratum: Array
    shared: Drift
    scarce: Array

    def covariance(self, weights: Array) -> Array:
        """Return the covariance of some sums of the steps (rows), with beta held."""
        both = np.empty((2 * len(weights), weights.shape[1]))
        both[::2], both[1::2] = weights, -cumulative(weights * self.noise[:, None], self.stratum)
        rows = self.matrix @ both
        return (rows.T * self.factors) @ rows

    def running_variance(self, weights: Array) -> Array:
        """Return the variance of the weighted sum of each stratum's steps, up to each slot.

        A unit's part in that is ``past - at_risk * accrued``, and the first two change only at its
        own entries. So their products are summed over units by their changes.
        """
        matrix, accrued = self.matrix, cumulative(weights * self.noise, self.stratum)
        unit = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        slot, is_risk = np.divmod(matrix.indices, 2)
        run, leaving = unit * (self.stratum[-1] + 1) + self.stratum[slot], matrix.data * is_risk
        gain = matrix.data * np.where(is_risk, -accrued[slot], weights[slot])
        past, at_risk = cumulative(gain, run), cumulative(leaving, run, backwards=True)
        before, after = past - gain, at_risk - leaving

        def changes(values: Array) -> Array:
            return np.bincount(slot, self.factors[unit] * values, len(weights))

        def later(values: Array) -> Array:
            return cumulative(changes(values), self.stratum, backwards=True) - changes(values)

        return (
            cumulative(changes(past**2 - before**2), self.stratum)
            - 2 * accrued * later(before * at_risk - past * after)
            + accrued**2 * later(at_risk**2 - after**2)
        )


def _entries(table: Table, scores: RiskScores) -> sparse.csr_array:
    """Return the units' influence, in the columns of `Influence.matrix`."""
    sets = scores.sets
    timeline, steps, size = sets.timeline, sets.steps, len(sets.timeline)
    eta = table.offset + scores.build.design.matrix(table).predict(scores.build.beta)
    placed = table.follow_up.exit < size
    unit = np.unique(np.asarray(table.groups), return_inverse=True)[1]
    rows, y, count = table.follow_up[placed], table.y[placed], unit.max() + 1
    weight, risk = (table.freq * table.weight)[placed], sets.risk(rows, eta[placed])
    last, first = rows.exit, run_starts(timeline.segment)[timeline.segment[rows.exit]]
    if rows.entry is not None:
        first = np.where(rows.entry < size, rows.entry + 1, first)
    # Nothing bounds the risk of a row in one set alone, so it is kept out of the running totals.
    lasting = first < last
    event = y * (steps.hazard[last] / steps.weight[last] + risk * steps.cross[last])
    event -= risk * steps.variance[last] * ~lasting
    late = lasting & (first > 0) & (timeline.stratum[first - 1] == timeline.stratum[first])
    values = np.array([event, risk * lasting, -risk * late]) * weight
    columns = np.array([2 * last, 2 * last + 1, 2 * first - 1])
    units, used = np.broadcast_to(unit[placed], values.shape), values != 0
    return sparse.csr_array((values[used], (units[used], columns[used])), (count, 2 * size))


def _by_group(matrix: sparse.csr_array, sets: RiskSets, scores: Array) -> Array:
    """Return three sums of the units' scores by group of slots: at events, at exits, and within.

    The last is weighted by the noise from the start of the group to the exit.
    """
    group, count = sets.timeline.group, len(sets.timeline.group_starts)
    ones, within = np.ones(len(group)), cumulative(sets.steps.variance, group)
    events, leaving = matrix[:, ::2].T, matrix[:, 1::2].T
    pairs = ((ones, events), (ones, leaving), (within, leaving))
    return np.array([(summing(group, by, count) @ entries) @ scores for by, entries in pairs])


def _part(
    table: Table, scores: RiskScores, spread: Callable[[int], Spread]
) -> tuple[list[sparse.csr_array], list[Array], Array]:
    table = as_units(table)
    totals = scores.by_unit(table)
    form = spread(len(totals))
    matrix = sparse.csr_array(form.matrix @ _entries(table, scores))
    crossed = _by_group(matrix, scores.sets, form.factors[:, None] * (form.matrix @ totals))
    return [matrix], [form.factors], crossed


def measure_influence(
    family: Cox, source: Source, posterior: Posterior, record: Record, bread: Array
) -> Influence:
    """Give the rows' influence to the variance estimator of the coefficients.

    `bread` turns a score into a change in beta.
    """
    variance, edf = record.options.variance, sum(record.edf.values())
    scores = risk_scores(family, source, HeldEta(posterior.design, posterior.beta))
    scarce = np.zeros(0, dtype=int)
    if variance.is_by_row(source):
        factor = variance.spread(source, 1, edf).factors[0]
        part = partial(_part, scores=scores, spread=partial(Spread.about_zero, factor=factor))
        matrices, factors, crossed = source.sum(part, posterior.design.block_rows)
    else:
        spread = partial(variance.spread, source, edf=edf)
        table = source.overview
        matrices, factors, crossed = _part(table, scores, spread)
        if table.groups is not None:
            pairs = np.unique([table.follow_up.stratum, table.groups], axis=1)
            strata, counts = np.unique(pairs[0], return_counts=True)
            scarce = strata[(counts > 1) & (counts < min(FEW_GROUPS, table.groups.max() / 2))]
            # A lone cluster's influence on its own stratum cancels, so there rows are the units.
            if (lone := np.isin(table.follow_up.stratum, strata[counts == 1])).any():
                repeats = source.schema.repeats(table)
                weights = table.weight * table.freq / repeats
                rows = replace(table, groups=None, freq=repeats, weight=weights)
                matrices.append(_entries(as_units(rows[lone]), scores))
                factors.append(np.ones(matrices[-1].shape[0]))
    sets = scores.sets
    timeline, starts = sets.timeline, sets.timeline.group_starts
    strata, (events, leaving, within) = timeline.stratum[starts], crossed
    noise, hazard = (
        np.add.reduceat(item, starts) for item in (sets.steps.variance, sets.steps.hazard)
    )
    staying = cumulative(leaving, strata, backwards=True) - leaving
    # The baseline absorbs the intercept, which is the first coefficient.
    cross, root = ((events - within - noise[:, None] * staying) @ bread)[:, 1:], posterior.root[1:]
    size = np.linalg.norm(root, axis=1) + TINY
    shared = (cross / size) @ np.linalg.pinv(root / size[:, None], _RANK).T
    rates = (shared / hazard[:, None])[: len(shared) * timeline.coarse]
    matrix = sparse.csr_array(sparse.vstack(matrices))
    matrix.sum_duplicates()
    drift = Drift(sets.group_of, sets.to_come, padded(cumulative(shared, strata)), padded(rates))
    noise = sets.steps.variance
    return Influence(matrix, np.concatenate(factors), noise, timeline.stratum, drift, scarce)
