"""How the totals of a survey's sampling units vary. It is read from every row, used or not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import check_values, read_column
from ssanova.data.frames import get_column
from ssanova.data.schema import read_argument
from ssanova.data.source import MemorySource, SurveyInfo
from ssanova.errors import SSANOVAError, quoted
from ssanova.survey import Survey
from ssanova.variances.spread import Spread

_SAME = 1e-3  # weights that differ by this share count as equal, as published ones are rounded
_LEAST_SIZE = 0.2  # of the weights: replicates that average less are multipliers, not weights
_NAMES = {
    "brr": "BRR ",
    "fay": "Fay ",
    "bootstrap": "bootstrap ",
    "sdr": "successive-difference ",
    "other": "",
}


@dataclass(frozen=True, eq=False)
class Stratified:
    """Each row's `unit`, each unit's `stratum`, and each stratum's label and `unsampled` share.

    `present` holds the units of the rows that are used.
    """

    survey: Survey
    unit: Array
    stratum: Array
    labels: pd.Index
    unsampled: Array
    present: Array

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.stratum)

    @cached_property
    def _used(self) -> Array:
        """Mark the strata that have a row in the domain; as in R's survey, no other counts."""
        return np.bincount(self.stratum[self.present], minlength=len(self.labels)) > 0

    @cached_property
    def _lonely(self) -> Array:
        return self._used & (self._sizes == 1) & (self.unsampled > 0)

    def on(self, used: Array) -> Stratified:
        """Return the design for the domain of some rows."""
        survey, found = self.survey, replace(self, present=np.unique(self.unit[used]))
        if found._lonely.any() and survey.lonely == "raise":
            raise SSANOVAError(
                f"{survey.strata or 'The stratum'} = {quoted(self.labels[found._lonely])} has one "
                f"{survey.psu or 'row'}, so its variance cannot be estimated. Merge strata, or "
                "pass lonely='adjust', 'average' or 'certainty'. If you dropped rows, pass them "
                "all, and choose a domain with subset=."
            )
        if found.df < 1:
            raise SSANOVAError(
                f"The rows used lie in one {self.survey.psu or 'unit'} of each stratum, so the "
                "design has no degrees of freedom. Widen the subset, or merge strata."
            )
        return found

    @property
    def df(self) -> float:
        return float(len(self.present) - self._used.sum())

    @property
    def description(self) -> str:
        survey, text = self.survey, f"{len(self.stratum):,} {'PSUs' if self.survey.psu else 'rows'}"
        text += f" in {len(self.labels):,} strata" * bool(survey.strata)
        text += ", with a finite population correction" * bool(survey.fpc)
        return text + f", lonely PSUs by the rule {survey.lonely!r}" * bool(self._lonely.any())

    def spread(self, left_out: bool) -> Spread:
        """Return how the totals of the units that are present vary, or their jackknife does."""
        sizes, lonely, rule = self._sizes, self._lonely, self.survey.lonely
        factors = np.where(lonely, rule == "adjust", sizes / np.maximum(sizes - 1, 1))
        factors *= self.unsampled * (1 - left_out / len(self.present)) ** 2
        if rule == "average":
            factors *= self._used.sum() / np.sum(self._used & ~lonely)
        return Spread.within(self.stratum[self.present], sizes, factors)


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
        kind = _NAMES.get(self.survey.replicate_type or "", "jackknife ")
        centre = ", measured from the full sample" * bool(self.survey.mse)
        return f"{len(self.scale)} {kind}replicate weights{centre}"

    def centred(self, replicates: Array, whole: Array | float) -> Array:
        """Return each replicate's (rows) values less the `whole` sample's, or less their mean."""
        return replicates - (
            whole if self.survey.mse else np.average(replicates, 0, self.scale > 0)
        )

    @cached_property
    def _spread(self) -> Spread:
        return Spread(self.centred(self.ratios, 1.0), self.scale)

    def spread(self, left_out: bool) -> Spread:
        return self._spread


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
    one = pd.Categorical(np.zeros(len(frame), int))
    strata = _labels(frame, survey.strata) if survey.strata else one
    psu = _labels(frame, survey.psu).codes if survey.psu else np.arange(len(frame))
    codes = strata.codes.astype(np.int64)
    first, unit = np.unique(codes * len(frame) + psu, return_index=True, return_inverse=True)[1:]
    sizes = np.bincount(codes[first])
    unsampled = np.ones(len(sizes))
    if survey.fpc:
        given, by_stratum = _numbers(frame, survey.fpc), np.empty(len(sizes))
        by_stratum[codes] = given
        rule = "It must be known, and the same throughout a stratum."
        check_values(survey.fpc, given, ~(given == by_stratum[codes]), rule)
        share = by_stratum if given.max() <= 1 else sizes / by_stratum
        check_values(
            survey.fpc, given, (share > 1)[codes], "That is fewer units than were sampled."
        )
        unsampled -= share
    present = np.arange(len(first))
    return Stratified(survey, unit, codes[first], strata.categories, unsampled, present)


def _jackknife_scale(ratios: Array) -> Array:
    """Read a stratum's units, and its number of replicates, from what each one changes."""
    raised, count = ratios > 1 + _SAME / len(ratios), len(ratios)
    growth = np.array(
        [np.median(row[up]) if up.any() else np.nan for row, up in zip(ratios, raised, strict=True)]
    )
    changed = raised | (ratios == 0)
    pattern = np.where(raised, growth[:, None], ~changed)
    if (np.abs(ratios - pattern) > _SAME).any() or np.isnan(growth).any():
        if np.allclose(np.median(ratios, axis=1), count / (count - 1), rtol=0.5 / count):
            return np.full(count, 1 - 1 / count)
        raise SSANOVAError(
            "The replicate weights do not show which jackknife they are, as happens once they are "
            "calibrated. Pass the factors from the survey's guide as rscales=, which for a "
            "stratum of n PSUs are (n - 1) / n; or its replicate_type, such as 'jk1', 'jk2' or "
            "'sdr'."
        )
    touching = (changed.astype(np.float32) @ changed.T.astype(np.float32) > 0).sum(axis=1)
    return np.round(1 / (growth - 1)) / touching


def _replicated(survey: Survey, frame: pd.DataFrame) -> Replicated:
    names, weights = survey.replicates or (), _numbers(frame, survey.weights)
    ratios, weighted = np.ones((len(names), len(frame))), weights > 0
    for row, name in zip(ratios, names, strict=True):
        values = read_argument("survey", name, frame)  # calibration can leave one below zero
        rule = "Give every row that has a weight a finite one."
        check_values(name, values, ~np.isfinite(values) & weighted, rule)
        row[weighted] = values[weighted] / weights[weighted]
    size = np.average(ratios[:, weighted].mean(axis=0), weights=weights[weighted])
    if not _LEAST_SIZE < size < 1 / _LEAST_SIZE:
        raise SSANOVAError(
            f"The replicate weights average {size:.3g} times {survey.weights}. Each must be a "
            "whole weight on that scale: if they are factors, multiply them by it."
        )
    return Replicated(survey, ratios, _scales(survey, ratios[:, weighted]))


def _scales(survey: Survey, ratios: Array) -> Array:
    """Return the factor on each replicate's squared deviation."""
    count, kind = len(ratios), survey.replicate_type
    usual: dict[str | None, float] = {
        "jk1": 1 - 1 / count,
        "brr": 1 / count,
        "fay": 1 / count / (1 - (survey.rho or 0)) ** 2,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }
    if survey.rscales is not None:
        own = np.array(survey.rscales)
    elif kind == "jkn" or (kind == "jackknife" and survey.scale is None):
        own = _jackknife_scale(ratios)
    else:
        own = np.ones(count)
    return (survey.scale or usual.get(kind, 1.0)) * own


def read_design(survey: Survey, frame: pd.DataFrame) -> Stratified | Replicated:
    _numbers(frame, survey.weights)
    return _replicated(survey, frame) if survey.replicates else _stratified(survey, frame)


class SurveySource(MemorySource):
    """Rows whose `groups` are the units of a survey's `design`."""

    design: Stratified | Replicated

    def join(self, design: Stratified | Replicated, rows_read: Array, weights: Array) -> None:
        """Place the rows in a design, which may have more than those that were read."""
        used = rows_read[self.kept]
        units = np.unique(design.unit[used], return_inverse=True)[1]
        self.design, self.overview = design.on(used), replace(self.overview, groups=units)
        survey = SurveyInfo(
            self.design.description, self.design.df, weights[self.kept].sum().item()
        )
        totals = self.info.totals._replace(nobs=float(len(used)))
        self.info = replace(self.info, totals=totals, survey=survey)
