"""The score test that each term has the same effect at every threshold of an ordinal outcome.

A term is tested by its unpenalised columns, and a smooth by its first bends and its fitted curve
too. Each row's scores at the thresholds are first made orthogonal to its score in the common
predictor. The test then depends on no coefficient, smoothing parameter or random effect of that
predictor, and only the thresholds themselves are left to allow for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from ssanova.arrays import TINY, Array
from ssanova.data.table import Table
from ssanova.design.rows import HeldEta
from ssanova.errors import SSANOVAError
from ssanova.inference.core.degrees import hotelling, tail
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.kept import findings, kept_agrees
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.diagnostics.assumptions import Assumption, assumption_of
from ssanova.inference.hypotheses.choice import chi_square_table, excusing_breakdown
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.predictors import ByPredictor
from ssanova.outcomes.predictors.likelihood import Joint
from ssanova.outcomes.predictors.ordinal import Ordinal
from ssanova.variances.scores import RowScores, Scores, Span

_BENDS = 2  # of a curve, which make a U and an S; a subspace of an interaction has one
_SEEN = 1e-9  # of a column's own information: a direction with less is rounding error
_KEPT = "proportional_odds"

Tests = dict[str, tuple[float, float, float]]  # a chi-square, its degrees of freedom and p


def _directions(fitted: OneFit) -> dict[str, Array]:
    """Return each term's columns (rows), as combinations of X's."""
    design, beta = fitted.design, fitted.posterior.beta
    kept, result = design.aliasing.kept, {}
    null = np.linalg.inv(design.aliasing.transform[:, kept])
    null = np.pad(null, ((0, 0), (0, len(beta) - len(null))))
    for term in design.fitted_terms:
        if not term.variables or design.has_groups(term.smooths):
            continue
        rows, own = [null[design.null_terms[kept] == term.name]], design.subspaces_of([term.name])
        curve = beta * np.append(own, False)[design.subspace_of]
        for j in np.flatnonzero(own):
            first = np.flatnonzero(design.subspace_of == j)[: _BENDS if own.sum() == 1 else 1]
            rows.append(1.0 * (first[:, None] == np.arange(len(beta))))
            curve[first] = 0
        # With few degrees of freedom, the rest of the curve is one more bend, and only noise.
        is_rough = fitted.record.edf[term.name] > sum(map(len, rows)) + 1
        result[term.name] = np.vstack([*rows, *[curve] * is_rough])
    return result


def _departures(family: Ordinal, y: Array, eta: Array, weight: Array) -> Joint:
    """Return the scores in all but the first predictor given that, and their expected roots."""
    chances, above = family.chances(eta) + TINY, expit(family.thresholds.T @ eta)
    steps = np.diff(np.eye(family.levels))  # what each threshold (columns) does to each level
    by_level = (steps[:, None] * family.thresholds) @ (above * (1 - above)) / chances[:, None]
    main, others = by_level[:, :1], by_level[:, 1:]
    weighted = chances[:, None] * main
    others = others - main * (weighted * others).sum(axis=0) / (
        (weighted * main).sum(axis=0) + TINY
    )
    score = weight * others[y.astype(np.intp), :, np.arange(len(y))].T
    return Joint(0 * y, score, others * np.sqrt(weight * chances)[:, None])


@dataclass(frozen=True, eq=False)
class _DepartureScores(Scores):
    """The scores of some `columns` at each threshold, with the columns varying fastest."""

    family: Ordinal
    posterior: Posterior
    columns: Array

    def _evaluated(self, table: Table) -> tuple[Array, Joint]:
        x = self.posterior.design.matrix(table)
        row = _departures(self.family, table.y, self.posterior.predictors(table, x), table.weight)
        return x.predict(self.columns), row

    def of(self, table: Table, rows: Span = None) -> RowScores:
        columns, row = self._evaluated(table)
        scored = Matrix((row.score[:, None] * columns).reshape(-1, len(table)))
        return RowScores(scored, np.ones(len(table)), scored, np.zeros(len(table)))

    def sums(self, table: Table) -> tuple[Array, Array]:
        columns, row = self._evaluated(table)
        places = np.arange(len(row.score) * len(columns)).reshape(len(row.score), -1)
        x = ByPredictor(list(places), [columns] * len(places))
        return x.project(table.freq * row.score), row.gram(x, table.freq)


def _score_tests(fitted: OneFit) -> Tests:
    family, posterior, source = fitted.family, fitted.posterior, fitted.pieces("a test")
    assert isinstance(family, Ordinal)
    if family.levels < 3 or not (directions := _directions(fitted)):
        return {}
    columns = np.vstack([np.eye(len(posterior.beta))[0], *directions.values()])
    owners = np.repeat(["", *directions], [1, *map(len, directions.values())])
    owners = np.tile(owners, family.levels - 2)
    build = HeldEta(fitted.design, posterior.beta)
    scores = _DepartureScores(family, build, None, posterior, columns)
    score, information = source.sum(scores.sums, fitted.design.block_rows)
    constant, variance, df = owners == "", information, fitted.df.units
    if fitted.variance.is_empirical:
        variance = fitted.variance.meat(source, scores, sum(fitted.record.edf.values()), None)
    adjusted = np.eye(len(score))
    adjusted[:, constant] -= np.linalg.solve(
        information[constant][:, constant], information[constant]
    ).T
    sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", adjusted @ information, adjusted)) + TINY)
    result = {}
    for name, own in (
        {name: owners == name for name in directions} | {"GLOBAL": ~constant}
    ).items():
        rows = adjusted[own] / sizes[own, None]
        values, vectors = np.linalg.eigh(rows @ variance @ rows.T)
        seen = values > _SEEN * values[-1]
        statistic = float(np.sum((rows @ score @ vectors[:, seen]) ** 2 / values[seen]))
        rank = int(seen.sum())
        result[name] = statistic, float(rank), tail(statistic, rank, df, hotelling(len(rows), df))
    return result


def _tests(fitted: OneFit) -> Tests:
    with excusing_breakdown(fitted):
        return _score_tests(fitted)
    return {"GLOBAL": (np.nan, np.nan, np.nan)}


@findings.register
def _findings(family: Ordinal) -> Mapping[str, Callable[..., object]]:
    return {_KEPT: _tests}


@kept_agrees.register
def _agrees(family: Ordinal, kept: Mapping[str, object], size: int) -> bool:
    return kept.keys() == {_KEPT}


def proportional_odds(fitted: Inference) -> pd.DataFrame:
    if not isinstance(fitted.family, Ordinal):
        raise SSANOVAError(
            f"test_proportional_odds() needs family='ordinal', and this model is "
            f"{fitted.family.name}. Fit that."
        )
    return chi_square_table(fitted, _KEPT)


@assumption_of.register
def _assumption(family: Ordinal, fitted: Inference) -> Assumption:
    method = "Proportional odds were checked by score tests."
    return Assumption("proportional odds", method, proportional_odds(fitted))
