"""The score test of proportional hazards (Grambsch and Therneau 1994).

Each column of a term is multiplied by g(t), one less the Kaplan-Meier curve of all the rows. A
smooth term counts as its unpenalised columns and its fitted curve. Under a robust covariance the
variance of the score is the empirical one, over rows, clusters or the survey's design.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.cautions import SAMPLING_WEIGHTS
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.rows import HeldEta, StreamedRows
from ssanova.errors import warn
from ssanova.inference.core.covariance import posterior_factor
from ssanova.inference.core.degrees import hotelling, tail
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.kept import findings
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.diagnostics.assumptions import Assumption, assumption_of
from ssanova.inference.hypotheses.choice import chi_square_table, excusing_breakdown
from ssanova.linalg.matrix import Matrix
from ssanova.outcomes.survival.baseline import Baseline
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.frailty_errors import frailties_of, with_frailties
from ssanova.outcomes.survival.influence import measure_dependence
from ssanova.outcomes.survival.scores import RiskScores, risk_scores
from ssanova.outcomes.survival.strata import BLOCK_ROWS
from ssanova.outcomes.survival.timeline import Timeline
from ssanova.outcomes.survival.times import check_cox
from ssanova.variances.scores import RowScores, Scores, Span

_SEEN = 1e-9  # of a column's own information: a direction with less is rounding error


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
    leaving, events = source.whole.sum(partial(_counts, timeline=timeline), 4 * BLOCK_ROWS)
    alive = np.cumprod(1 - events / np.cumsum(leaving[::-1])[::-1])
    return 1 - np.append(1, alive)[np.searchsorted(timeline.times, timeline.time)]


def constant_directions(source: Source, posterior: Posterior) -> dict[str, Array]:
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
        frailty = design.has_groups(term.smooths)
        if term.variables and not frailty and frozenset(term.variables) - timed not in varying:
            curve = [posterior.beta * (owners == term.name)] * bool(term.smooths)
            result[term.name] = np.vstack([null[design.null_terms[kept] == term.name], *curve])
    return result


@dataclass(frozen=True, eq=False)
class _TiltedScores(Scores):
    """The rows' parts in the score of X (1 + g), less `explained` times those in the fit's."""

    plain: RiskScores
    tilted: RiskScores
    explained: Array

    @classmethod
    def around(cls, plain: RiskScores, source: Source, g: Array, explained: Array) -> _TiltedScores:
        # The 1 keeps every slot's weight positive, and is taken off again with `explained`.
        sets = plain.sets.emphasised(1 + g)
        means = sets.sums(plain.build.rows(source), True)[3]
        drift = sets.drift(means, sets.timeline.segment)
        tilted = replace(plain, sets=sets, means=means, drift=drift)
        return cls(plain.family, plain.build, None, plain, tilted, explained)

    def of(self, table: Table, rows: Span = None) -> RowScores:
        plain, tilted = (item.of(table, rows) for item in (self.plain, self.tilted))
        adjusted = Matrix(tilted.scored.dense - self.explained.T @ plain.scored.dense)
        return RowScores(adjusted, plain.score, adjusted, np.zeros(len(table)))


@findings.register
def _findings(family: Cox) -> Mapping[str, Callable[..., object]]:
    return {"baseline": Baseline.of, "proportional_tests": _tests, "dependence": measure_dependence}


def proportional_hazards(fitted: Inference) -> pd.DataFrame:
    check_cox(fitted, "test_proportional_hazards()")
    totals = fitted.record.info.totals
    if (totals.not_whole or totals.not_whole_freq) and not fitted.variance.is_empirical:
        warn(
            "This test takes the weights for numbers of people, so its p-values may be too small. "
            + SAMPLING_WEIGHTS
        )
    return chi_square_table(fitted, "proportional_tests")


@assumption_of.register
def _assumption(family: Cox, fitted: Inference) -> Assumption:
    method = "Proportional hazards were checked by score tests (Grambsch and Therneau 1994)."
    return Assumption("proportional hazards", method, proportional_hazards(fitted))


def _tests(fitted: OneFit) -> dict[str, tuple[float, float, float]]:
    """Return a chi-square, its degrees of freedom and p, by term and for all together."""
    with excusing_breakdown(fitted):
        return _score_tests(fitted)
    return {"GLOBAL": (np.nan, np.nan, np.nan)}


def _score_tests(fitted: OneFit) -> dict[str, tuple[float, float, float]]:
    source, family = fitted.pieces("a test"), fitted.family
    posterior, record = fitted.posterior, fitted.record
    assert isinstance(family, Cox)
    design, timeline, directions = (
        posterior.design,
        family.timeline,
        constant_directions(source, posterior),
    )
    if not directions:
        return {}
    rows = StreamedRows(with_frailties(source, posterior), design.block, design.block_rows)
    sets, g = family.risk_sets(rows, posterior.beta), _failed(source, timeline)
    (score, information, mean, _), (tilted, once, _, _), (_, twice, _, _) = (
        sets.emphasised(g**power).sums(rows, True) for power in range(3)
    )
    if frailties := frailties_of(fitted):
        information, once, twice = np.array([information, once, twice]) - frailties.explained(
            sets, g
        )
    centre = np.average(g, weights=timeline.weight)
    tilted, cross = tilted - centre * score, once - centre * information
    own = twice - centre * (once + cross.T)
    rho, options, df = record.rho, record.options, fitted.df.units
    factor = posterior_factor(design, information + family.total_events * np.outer(mean, mean), rho)
    tilted -= cross.T @ factor.solve(score - design.penalty(rho) * posterior.beta)
    explained, result = factor.solve(cross), {}
    variance = own - cross.T @ explained
    if options.variance.is_empirical:
        plain = risk_scores(family, source, HeldEta(design, posterior.beta))
        scores = _TiltedScores.around(
            plain, source, g, explained + (1 + centre) * np.eye(len(cross))
        )
        variance = options.variance.meat(source, scores, sum(record.edf.values()), None)
        variance += explained.T * design.penalty(rho) @ explained
    for name, columns in (directions | {"GLOBAL": np.vstack(list(directions.values()))}).items():
        sizes = np.abs(np.einsum("ij,ij->i", columns @ information, columns))
        columns = columns / np.sqrt(sizes + TINY)[:, None]
        values, vectors = np.linalg.eigh(columns @ variance @ columns.T)
        seen = values > _SEEN
        statistic = float(np.sum((columns @ tilted @ vectors[:, seen]) ** 2 / values[seen]))
        rank = int(seen.sum())
        p = tail(statistic, rank, df, hotelling(len(columns), df))
        result[name] = (statistic, float(rank), p)
    return result
