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
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssanova.arrays import TINY, Array, run_starts
from ssanova.data.table import Table
from ssanova.design.rows import HeldEta
from ssanova.inference.core.interface import OneFit
from ssanova.linalg.lookup import summing
from ssanova.outcomes.survival.censoring import Lingering
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.operators import running, times
from ssanova.outcomes.survival.risk_sets import Drift, RiskSets, padded
from ssanova.outcomes.survival.scores import RiskScores, risk_scores
from ssanova.outcomes.survival.timeline import cumulative
from ssanova.seams import saved
from ssanova.variances.clusters import FEW_GROUPS
from ssanova.variances.scores import as_units
from ssanova.variances.spread import Spread

_RANK = 1e-7  # of the largest singular value: a covariance from few clusters has none below this


@saved("influence", "matrix factors noise stratum shared scarce lingering")
@dataclass(frozen=True, eq=False)
class Influence:
    """The rows of a `Spread` of the units' influence, with its `factors`.

    For slot s, column 2s of the `matrix` holds e, and column 2s + 1 the w r that leaves after it.
    `noise` is dH / S. `shared` is the hazard's covariance with each of the posterior's normals.
    The `scarce` strata have too few clusters to show their variance. Any further columns are for
    the rows that are `lingering` after a competing event.
    """

    matrix: sparse.csr_array
    factors: Array
    noise: Array
    stratum: Array
    shared: Drift
    scarce: Array
    lingering: Lingering | None

    @property
    def operator(self) -> LinearOperator:
        """Takes weights on the hazard's steps to the influence on that sum, with beta held."""
        return _operator(self.matrix, self.noise, self.stratum, self.lingering)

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


def _operator(
    matrix: sparse.csr_array, noise: Array, stratum: Array, lingering: Lingering | None
) -> LinearOperator:
    size = 2 * len(noise)
    events, leaving = (aslinearoperator(matrix[:, first:size:2]) for first in (0, 1))
    plain = events - leaving @ running(stratum) @ times(noise)
    return (
        plain + aslinearoperator(matrix[:, size:]) @ lingering.basis(noise) if lingering else plain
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
    matrix = sparse.csr_array((values[used], (units[used], columns[used])), (count, 2 * size))
    if scores.lingering is None:
        return matrix
    further = scores.lingering.entries(table.follow_up, table.y, sets.risk(table.follow_up, eta))
    further = summing(unit, table.freq * table.weight, count) @ further
    return sparse.csr_array(sparse.hstack([matrix, further]))


def _scores(fit: OneFit) -> RiskScores:
    assert isinstance(fit.family, Cox)
    return risk_scores(fit.family, fit.pieces("a risk"), HeldEta(fit.design, fit.posterior.beta))


def unit_influences(fit: OneFit) -> LinearOperator:
    """Return what `Influence.operator` is for the units themselves."""
    scores = _scores(fit)
    matrix, sets = _entries(as_units(fit.pieces("a risk").overview), scores), scores.sets
    return _operator(matrix, sets.steps.variance, sets.timeline.stratum, scores.lingering)


def _by_group(matrix: sparse.csr_array, scores: RiskScores, columns: Array) -> Array:
    """Return three sums of the units' `columns` by group of slots: at events, at exits, and within.

    The last is weighted by the noise from the start of the group to the exit.
    """
    timeline, noise = scores.sets.timeline, scores.sets.steps.variance
    group, count, size = timeline.group, len(timeline.group_starts), 2 * len(timeline)
    ones, within = np.ones(len(group)), cumulative(noise, group)
    events, leaving = matrix[:, :size:2].T, matrix[:, 1:size:2].T
    pairs = ((ones, events), (ones, leaving), (within, leaving))
    sums = np.array([(summing(group, by, count) @ entries) @ columns for by, entries in pairs])
    if scores.lingering:
        by_slot = scores.lingering.basis(noise).T @ (matrix[:, size:].T @ columns)
        sums[0] += summing(group, ones, count) @ by_slot
    return sums


def _shared(sets: RiskSets, sums: Array) -> Drift:
    """Return the hazard's covariance with the columns whose `_by_group` sums are given."""
    timeline, starts = sets.timeline, sets.timeline.group_starts
    strata, (events, leaving, within) = timeline.stratum[starts], sums
    noise, hazard = (
        np.add.reduceat(item, starts)[:, None] for item in (sets.steps.variance, sets.steps.hazard)
    )
    shared = events - within - noise * (cumulative(leaving, strata, backwards=True) - leaving)
    rates = (shared / hazard)[: len(shared) * timeline.coarse]
    return Drift(sets.group_of, sets.to_come, padded(cumulative(shared, strata)), padded(rates))


def _whitening(fit: OneFit) -> Array:
    """Return the map from a score to the posterior's normals."""
    root = fit.posterior.root[1:]  # the baseline absorbs the intercept, which is first
    size = np.linalg.norm(root, axis=1) + TINY
    return (fit.bread[:, 1:] / size) @ np.linalg.pinv(root / size[:, None], _RANK).T


def _part(
    table: Table, scores: RiskScores, spread: Callable[[int], Spread]
) -> tuple[list[sparse.csr_array], list[Array], Array]:
    table = as_units(table)
    totals = scores.by_unit(table)
    form = spread(len(totals))
    matrix = sparse.csr_array(form.matrix @ _entries(table, scores))
    crossed = _by_group(matrix, scores, form.factors[:, None] * (form.matrix @ totals))
    return [matrix], [form.factors], crossed


def measure_influence(fit: OneFit) -> Influence:
    """Give the rows' influence to the variance estimator of the coefficients."""
    source, scores, variance = fit.pieces("a risk"), _scores(fit), fit.variance
    scarce, edf = np.zeros(0, dtype=int), sum(fit.record.edf.values())
    if variance.is_by_row(source) and not scores.lingering:
        factor = variance.spread(source, 1, edf).factors[0]
        part = partial(_part, scores=scores, spread=partial(Spread.about_zero, factor=factor))
        matrices, factors, crossed = source.sum(part, fit.design.block_rows)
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
    matrix, sets = sparse.csr_array(sparse.vstack(matrices)), scores.sets
    matrix.sum_duplicates()
    shared, by_slot = (
        _shared(sets, crossed @ _whitening(fit)),
        (sets.steps.variance, sets.timeline.stratum),
    )
    return Influence(matrix, np.concatenate(factors), *by_slot, shared, scarce, scores.lingering)


def measure_dependence(fit: OneFit) -> tuple[Array, tuple[Drift, ...]] | None:
    """Return the correlation of all the causes' normals, and each hazard's covariance with those.

    The fit's own cause is first. Under the model, they are independent.
    """
    if not (fit.variance.is_empirical and (fits := cause_fits(fit))[1:]):
        return None
    source = fit.pieces("a risk").in_memory("A robust error of competing risks")
    scores, tables = list(map(_scores, fits)), [as_units(f.pieces("a risk").overview) for f in fits]
    parts = [
        s.by_unit(t, along=_whitening(f)) for s, t, f in zip(scores, tables, fits, strict=True)
    ]
    form = fit.variance.spread(source, len(parts[0]), sum(fit.record.edf.values()))
    rows = form.matrix @ np.hstack(parts)
    weighted = form.factors[:, None] * rows
    cause = np.repeat(np.arange(len(fits)), [item.shape[1] for item in parts])
    correlation = np.where(cause == cause[:, None], np.eye(len(cause)), rows.T @ weighted)
    matrices = (sparse.csr_array(form.matrix @ own) for own in map(_entries, tables, scores))
    pairs = zip(matrices, scores, strict=True)
    return correlation, tuple(_shared(s.sets, _by_group(own, s, weighted)) for own, s in pairs)


def cause_fits(fit: OneFit) -> list[OneFit]:
    """Return the fits whose hazards make up a risk. A subdistribution hazard needs no other."""
    others = [] if isinstance(fit.family, FineGray) else fit.schema.competing
    return [fit, *map(fit.for_cause, others)]
