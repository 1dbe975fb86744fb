"""Fits to several imputed data sets, as one."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.frames import is_partitioned
from ssanova.data.profile import RUG_BINS, ColumnSummary, Profile
from ssanova.data.source import SampleInfo, Totals
from ssanova.errors import SSANOVAError, unrepeated
from ssanova.inference.core.band import Band
from ssanova.inference.core.degrees import barnard_rubin
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.interface import Estimand, Inference, OneFit, TestResult
from ssanova.inference.core.posterior import View
from ssanova.inference.core.record import Component, Record
from ssanova.inference.core.rubin import PooledBand, between, combine, combine_tests
from ssanova.inference.fits.imputations import cautions, learnt_levels
from ssanova.inference.hypotheses.wald import test_parametric
from ssanova.variances.variance import Variance

# D2 needs chi-squares, so a smooth's p is turned into one on this many degrees of freedom. It is
# tuned: about what a mild curve has.
_SMOOTH_DF = 3


def _summary(summaries: Sequence[ColumnSummary]) -> ColumnSummary:
    """Average distributions, over the range that they all cover."""
    first = summaries[0]
    if first.is_factor:
        return replace(first, counts=np.mean([item.counts for item in summaries], axis=0))
    percentiles = np.array([item.percentiles for item in summaries])
    common = np.median(percentiles, axis=0).clip(percentiles[:, 0].max(), percentiles[:, -1].min())
    common[[0, -1]] = percentiles[:, 0].max(), percentiles[:, -1].min()
    result = replace(first, percentiles=common, log=all(item.log for item in summaries))
    counts = np.zeros(RUG_BINS)
    for item in summaries:
        centres = item.along((np.arange(RUG_BINS) + 0.5) / RUG_BINS)
        counts += np.bincount(result.bins(centres, RUG_BINS), item.counts, RUG_BINS)
    ranges = [item.central for item in summaries if item.central]
    low, high = np.mean(ranges or [(-np.inf, np.inf)], axis=0).clip(*common[[0, -1]]).tolist()
    bars = sorted((item.histograms for item in summaries), key=_size)[len(summaries) // 2]
    return replace(result, counts=counts / len(summaries), central=(low, high), histograms=bars)


def _size(histograms: Sequence[tuple[Array, Array]]) -> float:
    """Order the imputations' histograms, so that one of them can be chosen by itself alone."""
    return float(sum(edges[1:] @ counts for edges, counts in histograms))


def _profile(profiles: Sequence[Profile]) -> Profile:
    first = profiles[0]
    summaries = {
        name: _summary([item.summaries[name] for item in profiles]) for name in first.summaries
    }
    support, central = (
        {pair: np.any([item[pair] for item in maps if pair in item], axis=0) for pair in maps[0]}
        for maps in ([p.support for p in profiles], [p.central_support for p in profiles])
    )
    return Profile(summaries, first.axes, support, central)


def _component(parts: Sequence[Component]) -> Component:
    unit = parts[0].unit and float(np.mean([item.unit or 0 for item in parts]))
    centres = [np.arcsinh(item.at(0) / unit) if unit else item.centre for item in parts]
    centre, error, _ = combine(np.array(centres), np.array([item.error for item in parts]))
    return parts[0]._replace(centre=float(centre), error=float(error), unit=unit)


def _mean(values: Iterable[Any]) -> Any:
    """Return the mean, which is of the values' own type if they are all the same."""
    first, *others = values
    return first if all(item == first for item in others) else float(np.mean([first, *others]))


def _in_most(lists: Sequence[Iterable[Any]]) -> tuple[Any, ...]:
    """Return the items that at least half of some lists have."""
    found = Counter(item for own in lists for item in own)
    return tuple(item for item in sorted(found) if 2 * found[item] >= len(lists))


def _info(variance: Variance, infos: Sequence[SampleInfo]) -> SampleInfo:
    columns = sorted({name for item in infos for name in item.missing})
    return replace(
        variance.pooled(infos),
        totals=Totals(*map(_mean, zip(*(item.totals for item in infos), strict=True))),
        dropped=_mean(item.dropped for item in infos),
        missing={name: _mean(item.missing.get(name, 0) for item in infos) for name in columns},
    )


def _record(members: Sequence[OneFit]) -> Record:
    records = [item.record for item in members]

    def told(name: str) -> tuple[str, ...]:
        """Messages that differ only in their estimates are told once."""
        texts = sorted(text for item in records for text in getattr(item, name))
        return tuple({re.sub(r"\b\d+(\.\d+\b|%)", "", text): text for text in texts}.values())

    means: Any = {
        name: np.mean([getattr(item, name) for item in records], axis=0)
        for name in ("rho", "criterion", "scale", "criterion_scale", "icc")
    }
    # The default can fall back to REML in some imputations.
    methods = Counter(sorted(item.options.method for item in records))
    usual = next(item for item in records if item.options.method == methods.most_common()[0][0])
    warnings, notes = cautions(members)
    return replace(
        usual,
        **means,
        info=_info(usual.options.variance, [item.info for item in records]),
        edf={name: _mean(item.edf[name] for item in records) for name in usual.edf},
        converged=all(item.converged for item in records),
        groups=min(item.groups for item in records),
        warnings=(*warnings, *told("warnings")),
        notes=(*notes, *told("notes")),
        ending="; ".join(sorted({item.ending for item in records})),
        history=tuple(event for item in records for event in item.history),
        fallbacks=told("fallbacks"),
        components=tuple(map(_component, zip(*(item.components for item in records), strict=True))),
        compared={key: odds for item in records for key, odds in item.compared.items()},
    )


def _different_rows() -> SSANOVAError:
    return SSANOVAError(
        "The imputations were fitted to different rows, so no row has a pooled value. Pass data=, "
        "or use the fits that you pooled."
    )


class Pooled(Inference):
    """Rubin's rules over some fits, which agree in their names and structure."""

    def __init__(self, fits: Sequence[OneFit]) -> None:
        self._fits, first = tuple(fits), fits[0]
        self.schema, self.design, self.terms = first.schema, first.design, first.terms
        self.family = replace(first.family, shape=_mean(item.family.shape for item in fits))
        self.record, self._renamed = _record(fits), learnt_levels(fits)

    @property
    def fits(self) -> Sequence[OneFit]:
        return self._fits

    def with_schema(self, **changes: Any) -> Self:
        return type(self)([item.with_schema(**changes) for item in self.fits])

    def viewed(self, view: View) -> Self:
        other = copy(self)
        other._fits = tuple(item.viewed(view) for item in self.fits)
        return other

    def for_cause(self, cause: Any) -> Inference:
        with unrepeated():
            return type(self)([item.for_cause(cause) for item in self.fits])

    def estimate(self, estimand: Estimand) -> Band:
        with unrepeated():
            bands = list(map(estimand, self.fits))
        if not all(item.index.equals(bands[0].index) for item in bands):
            raise _different_rows()
        band, summaries = PooledBand.of(bands, self.df.complete), self.profile.summaries
        if band.axis and len(band.axis.summary.counts):
            return replace(band, axis=replace(band.axis, summary=summaries[band.axis.summary.name]))
        return band

    def by_row(self, function: Callable[[OneFit], pd.Series]) -> pd.Series:
        with unrepeated():
            first, *others = map(function, self.fits)
        if not is_partitioned(first) and not all(first.index.equals(o.index) for o in others):
            raise _different_rows()
        return sum(others, first) / len(self.fits)

    def combined(self, tests: Sequence[tuple[float, float]], df: float) -> tuple[float, float]:
        return combine_tests(np.array(tests)[:, 1], df)

    def facts(self) -> dict[str, str]:
        return {"Imputations": str(len(self.fits))}

    def sentences(self) -> list[str]:
        tests = "; tests of smooth terms were pooled by the D2 statistic"
        return [
            f"The model was fitted to each of {len(self.fits)} imputed data sets, and estimates "
            "were pooled by Rubin's rules (Rubin 1987), with small-sample degrees of freedom "
            "(Barnard and Rubin 1999)"
            f"{tests * bool(self.design.penalised)}."
        ]

    @cached_property
    def profile(self) -> Profile:
        profile = _profile([item.profile for item in self.fits])
        for name, levels in self._renamed.items():
            summary = profile.summaries[name]
            profile.summaries[name] = replace(summary, type=replace(summary.type, levels=levels))
        return profile

    @property
    def parameter_names(self) -> list[str]:
        names = super().parameter_names
        for variable, levels in self._renamed.items():
            for old, new in zip(self.schema.variables[variable].levels, levels, strict=True):
                for mark in ("T.", "S.", "D.", ""):
                    before, after = (f"{variable}[{mark}{level}]" for level in (old, new))
                    names = [name.replace(before, after) for name in names]
        return names

    @cached_property
    def parameters(self) -> tuple[Array, Array]:
        values, roots = zip(*(item.parameters for item in self.fits), strict=True)
        root = np.hstack([np.hstack(roots) / np.sqrt(len(roots)), between(np.array(values)).T])
        return np.mean(values, axis=0), root

    def _missing_information(self, deviations: Array) -> tuple[Array, Array]:
        edges = np.cumsum([item.parameters[1].shape[1] for item in self.fits])
        *own, extra = np.split(deviations, edges)
        found = (item.degrees(part) for item, part in zip(self.fits, own, strict=True))
        complete = np.array([self.df.complete if df is None else df for df in found]).mean(axis=0)
        share = np.square(extra).sum(axis=0) / (np.square(deviations).sum(axis=0) + TINY)
        return barnard_rubin(share, len(own), complete)

    def degrees(self, deviations: Array) -> Array:
        return self._missing_information(deviations)[0]

    def unsteadiness(self, axes: Array) -> Array:
        extra = axes[-len(self.fits) :]
        return extra.T @ extra

    def coefficient_notes(self) -> dict[str, Array]:
        df, fmi = self._missing_information(self.parameters[1].T)
        return {"df": df, "fmi": fmi}

    @cached_property
    def edf(self) -> dict[str, float]:
        return {name: _mean(item.edf[name] for item in self.fits) for name in self.record.edf}

    @cached_property
    def goodness(self) -> Goodness:
        mean = np.mean([astuple(item.goodness) for item in self.fits], axis=0)
        return replace(Goodness(*mean), llf=np.nan)

    @cached_property
    def concurvity(self) -> dict[str, float]:
        shares = [item.concurvity for item in self.fits]
        return {name: _mean(item[name] for item in shares) for name in shares[0]}

    def debiased(self, j: int) -> tuple[float, float]:
        shifts, se = np.transpose([item.debiased(j) for item in self.fits])
        value, se, _ = combine(shifts + [item.parameters[0][j] for item in self.fits], se)
        return float(value - self.parameters[0][j]), float(se)

    @cached_property
    def biased(self) -> tuple[int, ...]:
        return _in_most([item.biased for item in self.fits])

    @cached_property
    def biased_curves(self) -> tuple[str, ...]:
        return _in_most([item.biased_curves for item in self.fits])

    def _test(self, names: list[str], test: Callable[[OneFit], TestResult]) -> TestResult:
        if names and self.is_parametric(names):
            return test_parametric(self, names)
        _, whole, curved = np.transpose(list(map(test, self.fits)))
        return *combine_tests(whole, _SMOOTH_DF), combine_tests(curved, _SMOOTH_DF)[1]

    @cached_property
    def term_tests(self) -> dict[str, TestResult]:
        def test(name: str) -> TestResult:
            return self._test([name], lambda fit: fit.term_tests[name])

        return {name: test(name) for name in self.fits[0].term_tests}

    def column_test(self, column: str) -> TestResult:
        return self._test(self.terms_using(column), lambda fit: fit.column_test(column))

    def joint_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        return self.combined([item.joint_test(names, lines) for item in self.fits], _SMOOTH_DF)

    def interaction_test(self, column: str, other: str) -> float:
        p = np.array([item.interaction_test(column, other) for item in self.fits])
        return combine_tests(p, _SMOOTH_DF)[1]
