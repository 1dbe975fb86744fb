"""The score test of proportional hazards (Grambsch and Therneau 1994).

Each column of a term is multiplied by g(t), one less the Kaplan-Meier curve of all the rows. A
smooth term counts as its unpenalised columns and its fitted curve. Under a robust covariance the
variance of the score is the empirical one, over rows, clusters or the survey's design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.rows import StreamedRows
from ssanova.fitting.variance import RowScores, Scores, meat
from ssanova.inference.covariance import posterior_factor
from ssanova.inference.posterior import Posterior
from ssanova.inference.record import Record
from ssanova.inference.wald import hotelling, tail
from ssanova.kernels.finite import Nominal
from ssanova.likelihoods.timeline import Timeline
from ssanova.linalg.matrix import Matrix

_SEEN = 1e-9


def _counts(table: Table, timeline: Timeline) -> Array:
    rows, size = table.follow_up, len(timeline.times) + 1

    def by_time(time: Array, weight: Array) -> Array:
        return np.bincount(
            np.searchsorted(timeline.times, time + timeline.tolerance, "right"), weight, size
        )

    leaving = by_time(rows.stop, table.freq) - (
        0 if rows.start is None else by_time(rows.start, table.freq)
    )
    return np.array([leaving, by_time(rows.stop, table.freq * table.y)])[:, 1:]


def _failed(source: Source, timeline: Timeline) -> Array:
    """Return g just before each slot."""
    leaving, events = source.whole.sum(partial(_counts, timeline=timeline), 131_072)
    alive = np.cumprod(1 - events / np.cumsum(leaving[::-1])[::-1])
    return 1 - np.append(1, alive)[np.searchsorted(timeline.times, timeline.time)]


def _directions(source: Source, posterior: Posterior) -> dict[str, Array]:
    """Return, for each term that is constant in time, its columns as combinations of X's."""
    design, formula = posterior.design, source.schema.formula
    timed = {item.name for item in formula.using(formula.clock or "")}
    varying = {
        frozenset(term.variables) - timed for term in design.terms if timed & set(term.variables)
    }
    kept, size = design.aliasing.kept, len(posterior.beta)
    null = np.linalg.inv(design.aliasing.transform[:, kept])
    null = np.pad(null, ((0, 0), (0, size - len(null))))
    owners = np.array([*(item.term for item in design.penalised), ""])[design.subspace_of]
    result = {}
    for term in design.fitted_terms:
        frailty = any(isinstance(design.marginals[key], Nominal) for key in term.smooths)
        if term.variables and not frailty and frozenset(term.variables) - timed not in varying:
            curve = [posterior.beta * (owners == term.name)] * bool(term.smooths)
            result[term.name] = np.vstack([null[design.null_terms[kept] == term.name], *curve])
    return result


@dataclass(frozen=True, eq=False)
class _TiltedScores(Scores):
    """The rows' parts in the score of X (1 + g), less `explained` times those in the fit's."""

    tilted: Any = None
    explained: Any = None

    @classmethod
    def around(cls, plain: Scores, source: Source, g: Array, explained: Array) -> _TiltedScores:
        # The 1 keeps every slot's weight positive, and is taken off again with `explained`.
        sets = plain.sets[0].emphasised(1 + g)
        means = sets.sums(plain.build.rows(source), True)[3]
        tilted = sets, means, sets.drift(means, sets.timeline.segment)
        return cls(plain.build, plain.family, plain.sets, None, tilted, explained)

    def of(self, table: Table, rows: Any = None) -> RowScores:
        block = self._block(table, rows)
        x = block.x.rows(slice(None))
        plain, tilted = (
            sets.residual_rows(block, x, *rest)[0] for sets, *rest in (self.sets, self.tilted)
        )
        adjusted = Matrix((tilted - plain @ self.explained).T)
        return RowScores(adjusted, block.precision, adjusted, np.zeros(len(table)))


def test_proportional(
    source: Source, posterior: Posterior, record: Record
) -> dict[str, tuple[float, float, float]]:
    """Return a chi-square, its degrees of freedom and p, by term and for all together."""
    family: Any = posterior.family
    design, timeline, directions = posterior.design, family.timeline, _directions(source, posterior)
    if not directions:
        return {}
    rows, g = StreamedRows(source, design.block, design.block_rows), _failed(source, timeline)
    with np.errstate(all="ignore"):
        sets = family.risk_sets(rows, posterior.beta)
        (score, information, mean, _), (tilted, once, _, _), (_, twice, _, _) = (
            sets.emphasised(g**power).sums(rows, True) for power in range(3)
        )
    centre = np.average(g, weights=timeline.weight)
    tilted, cross = tilted - centre * score, once - centre * information
    own = twice - centre * (once + cross)
    rho, options, df = record.rho, record.options, None
    factor = posterior_factor(design, information + family.total_events * np.outer(mean, mean), rho)
    tilted -= cross @ factor.solve(score - design.penalty(rho) * posterior.beta)
    explained, result = factor.solve(cross), {}
    variance = own - cross @ explained
    if options.cov_type != "bayes":
        with np.errstate(all="ignore"):
            plain, shift = Scores.at(source, design, family, posterior.beta), np.eye(len(cross))
            scores = _TiltedScores.around(plain, source, g, explained + (1 + centre) * shift)
            variance = meat(source, scores, options.cov_type, sum(record.edf.values()), None)
        variance += explained.T * design.penalty(rho) @ explained
        if options.is_clustered:
            df = record.info.survey.df if record.info.survey else record.groups - 1.0
    for name, columns in (directions | {"GLOBAL": np.vstack(list(directions.values()))}).items():
        columns = (
            columns
            / np.sqrt(np.abs(np.einsum("ij,ij->i", columns @ information, columns)) + TINY)[:, None]
        )
        values, vectors = np.linalg.eigh(columns @ variance @ columns.T)
        seen = values > _SEEN
        statistic = float(np.sum((columns @ tilted @ vectors[:, seen]) ** 2 / values[seen]))
        rank = int(seen.sum())
        p = tail(statistic, rank, df, hotelling(len(columns), df))
        result[name] = (statistic, float(rank), p)
    return result
