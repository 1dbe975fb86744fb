"""How the totals of a survey's sampling units vary. It is read from every row, used or not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ssanova.arrays import Array
from ssanova.data.columns import check_values, read_column
from ssanova.data.frames import get_column
from ssanova.data.schema import read_argument
from ssanova.errors import SSANOVAError, quoted
from ssanova.survey import Survey

_SAME = 1e-3  # of a weight, as published replicates are rounded
_LEAST_SIZE = 0.2  # of the weights: replicates that average less are multipliers, not weights
_NAMES = {"brr": "BRR", "fay": "Fay", "bootstrap": "bootstrap"}


class SurveyInfo(NamedTuple):
    """A design in words, its degrees of freedom, and the total weight of the rows used."""

    description: str
    df: float
    population: float


@dataclass(frozen=True, eq=False)
class Stratified:
    """Each row's `unit`, each unit's `stratum`, and each stratum's `factor` on its sum of squares.

    `present` holds the units of the rows that are used.
    """

    survey: Survey
    unit: Array
    stratum: Array
    factor: Array
    present: Array

    def on(self, used: Array) -> Stratified:
        """Return the design for the domain of some rows."""
        found = replace(self, present=np.unique(self.unit[used]))
        if found.df < 1:
            raise SSANOVAError(
                f"The rows used lie in one {self.survey.psu or 'unit'} of each stratum, so the "
                "design has no degrees of freedom. Widen the subset, or merge strata."
            )
        return found

    @property
    def df(self) -> float:
        return float(len(self.present) - len(np.unique(self.stratum[self.present])))

    @property
    def description(self) -> str:
        survey, text = self.survey, f"{len(self.stratum):,} {'PSUs' if self.survey.psu else 'rows'}"
        text += f" in {len(self.factor):,} strata" * bool(survey.strata)
        text += ", with a finite population correction" * bool(survey.fpc)
        lonely = (np.bincount(self.stratum) == 1).any() and survey.lonely != "raise"
        return text + f", lonely PSUs by the rule {survey.lonely!r}" * bool(lonely)

    def deviations(self, totals: Array, left_out: bool) -> Array:
        """Return rows whose squares add up to the covariance of the sum of the units' totals."""
        whole, sizes = np.zeros((len(self.stratum), totals.shape[1])), np.bincount(self.stratum)
        whole[self.present] = totals * (1 - left_out / len(totals))
        summing = sparse.csc_array(
            (1 / sizes[self.stratum], self.stratum, np.arange(len(whole) + 1))
        )
        means = np.where(sizes[:, None] > 1, summing @ whole, whole.mean(axis=0))
        return (whole - means[self.stratum]) * np.sqrt(self.factor)[self.stratum, None]


@dataclass(frozen=True, eq=False)
class Replicated:
    """Each replicate's (rows) weights over the main ones, and its `scale`. A unit is a row."""

    survey: Survey
    ratios: Array
    scale: Array

    @property
    def unit(self) -> Array:
        return np.arange(self.ratios.shape[1])

    def on(self, used: Array) -> Replicated:
        return replace(self, ratios=self.ratios[:, used])

    @cached_property
    def df(self) -> float:
        values = np.linalg.eigvalsh(self.ratios @ self.ratios.T)
        return float(max(np.sum(values > 1e-10 * values[-1]) - 1, 1))

    @property
    def description(self) -> str:
        kind = _NAMES.get(self.survey.replicate_type or "", "jackknife")
        return f"{len(self.scale)} {kind} replicate weights"

    def spread(self, estimates: Array) -> Array:
        return (estimates - estimates.mean(axis=0)) * np.sqrt(self.scale)[:, None]

    def deviations(self, totals: Array, left_out: bool) -> Array:
        return self.spread(self.ratios @ totals)


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    values = read_argument("survey", name, frame)
    check_values(
        name, values, (values < 0) | np.isinf(values), "It must be finite and not negative."
    )
    return values


def _labels(frame: pd.DataFrame, name: str) -> pd.Categorical:
    column = read_column(get_column(frame, name), name, True)[0].remove_unused_categories()
    if (absent := column.codes < 0).any():
        raise SSANOVAError(
            f"{name} is missing in {absent.sum():,} rows, and the design needs it in every row. "
            "Drop those rows first if they are not part of the sample."
        )
    return column


def _stratified(survey: Survey, frame: pd.DataFrame) -> Stratified:
    strata = (
        _labels(frame, survey.strata)
        if survey.strata
        else pd.Categorical(np.zeros(len(frame), int))
    )
    psu = _labels(frame, survey.psu).codes if survey.psu else np.arange(len(frame))
    codes = strata.codes.astype(np.int64)
    first, unit = np.unique(codes * len(frame) + psu, return_index=True, return_inverse=True)[1:]
    sizes = np.bincount(codes[first])
    unsampled = np.ones(len(sizes))
    if survey.fpc:
        given, by_stratum = _numbers(frame, survey.fpc), np.empty(len(sizes))
        by_stratum[codes] = given
        check_values(
            survey.fpc,
            given,
            ~(given == by_stratum[codes]),
            "It must be known, and the same throughout a stratum.",
        )
        share = by_stratum if given.max() <= 1 else sizes / by_stratum
        check_values(
            survey.fpc, given, (share > 1)[codes], "That is fewer units than were sampled."
        )
        unsampled -= share
    lonely = (sizes == 1) & (unsampled > 0)
    if lonely.any() and survey.lonely == "raise":
        raise SSANOVAError(
            f"{survey.strata or 'The stratum'} = {quoted(strata.categories[lonely])} has one "
            f"{survey.psu or 'row'}, so its variance cannot be estimated. Pass every row, and "
            "choose a domain with subset=; or merge strata; or pass lonely='adjust', 'average' or "
            "'certainty'."
        )
    factor = unsampled * np.where(
        lonely, survey.lonely == "adjust", sizes / np.maximum(sizes - 1, 1)
    )
    if survey.lonely == "average":
        factor *= len(sizes) / max(np.sum(~lonely), 1)
    return Stratified(survey, unit, codes[first], factor, np.arange(len(first)))


def _jackknife_scale(ratios: Array) -> Array:
    """Read a stratum's units, and its number of replicates, from what each one changes."""
    raised, count = ratios > 1 + _SAME / len(ratios), len(ratios)
    growth = np.array(
        [np.median(row[up]) if up.any() else np.nan for row, up in zip(ratios, raised, strict=True)]
    )
    changed = raised | (ratios == 0)
    if (np.abs(ratios - np.where(raised, growth[:, None], ~changed)) > _SAME).any() or np.isnan(
        growth
    ).any():
        if np.allclose(np.median(ratios, axis=1), count / (count - 1), rtol=0.5 / count):
            return np.full(count, 1 - 1 / count)
        raise SSANOVAError(
            "The replicate weights do not show which jackknife they are, as happens once they are "
            "calibrated. Pass replicate_type='jk1' or 'jk2', as the survey's guide says."
        )
    touching = (changed.astype(np.float32) @ changed.T.astype(np.float32) > 0).sum(axis=1)
    return np.round(1 / (growth - 1)) / touching


def _replicated(survey: Survey, frame: pd.DataFrame) -> Replicated:
    names, weights = survey.replicates or (), _numbers(frame, survey.weights)
    ratios, weighted = np.ones((len(names), len(frame))), weights > 0
    for row, name in zip(ratios, names, strict=True):
        values = _numbers(frame, name)
        check_values(
            name, values, np.isnan(values) & weighted, "Give every row that has a weight one."
        )
        row[weighted] = values[weighted] / weights[weighted]
    if (
        not _LEAST_SIZE
        < (size := np.average(ratios[:, weighted].mean(axis=0), weights=weights[weighted]))
        < 1 / _LEAST_SIZE
    ):
        raise SSANOVAError(
            f"The replicate weights average {size:.3g} times {survey.weights}. Each must be a "
            "whole weight on that scale: if they are factors, multiply them by it."
        )
    count, kind = len(names), survey.replicate_type
    if kind in ("jackknife", "jkn"):
        return Replicated(survey, ratios, _jackknife_scale(ratios[:, weighted]))
    scales = {"jk1": 1 - 1 / count, "jk2": 1.0, "bootstrap": 1 / (count - 1)}
    return Replicated(
        survey,
        ratios,
        np.full(count, scales.get(kind or "", 1 / count / (1 - (survey.rho or 0)) ** 2)),
    )


def read_design(survey: Survey, frame: pd.DataFrame) -> Stratified | Replicated:
    _numbers(frame, survey.weights)
    return _replicated(survey, frame) if survey.replicates else _stratified(survey, frame)
