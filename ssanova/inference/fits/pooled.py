"""Fits to several imputed data sets, as one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.profile import RUG_BINS, ColumnSummary, Profile
from ssanova.data.source import SampleInfo, Totals
from ssanova.data.titles import Titles
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.groups import Component
from ssanova.inference.core.record import Record
from ssanova.inference.core.rubin import barnard_rubin, between, combine, combine_tests
from ssanova.inference.fits.fitted import Fitted
from ssanova.inference.fits.imputations import cautions, learnt_levels
from ssanova.inference.hypotheses.choice import TestResult, test_terms

_SMOOTH_DF = 3  # the chi-square that a smooth term's p-value is turned into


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


def _info(infos: Sequence[SampleInfo]) -> SampleInfo:
    first, surveys = infos[0], [item.survey for item in infos if item.survey]
    columns = sorted({name for item in infos for name in item.missing})
    return replace(
        first,
        totals=Totals(*map(_mean, zip(*(item.totals for item in infos), strict=True))),
        dropped=_mean(item.dropped for item in infos),
        missing={name: _mean(item.missing.get(name, 0) for item in infos) for name in columns},
        survey=first.survey
        and first.survey._replace(
            description=max(item.description for item in surveys),
            df=_mean(item.df for item in surveys),
            population=_mean(item.population for item in surveys),
        ),
    )


def _record(members: Sequence[Fitted]) -> Record:
    records = [item.record for item in members]

    def told(name: str) -> tuple[str, ...]:
        return tuple(sorted({text for item in records for text in getattr(item, name)}))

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
        info=_info([item.info for item in records]),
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


def _test(results: Sequence[TestResult]) -> TestResult:
    _, whole, curved = np.transpose(results)
    return *combine_tests(whole, _SMOOTH_DF), combine_tests(curved, _SMOOTH_DF)[1]


class Pooled(Fitted):
    """Its `members` share one profile, and so their grids, references and held values.

    Its own posterior is the first's with the mean shape, and serves only for names and that.
    """

    def __init__(self, members: Sequence[Fitted]) -> None:
        first, self.originals = members[0], tuple(members)
        shape = _mean(item.posterior.family.shape for item in members)
        posterior = replace(first.posterior, family=replace(first.posterior.family, shape=shape))
        super().__init__(first.schema, posterior, _record(members), first.source)
        profile = _profile([item.profile for item in members])
        self._renamed = learnt_levels(members)
        for name, levels in self._renamed.items():
            summary = profile.summaries[name]
            profile.summaries[name] = replace(summary, type=replace(summary.type, levels=levels))
        self.profile, self.members = profile, tuple(map(copy, members))
        for item in self.members:
            item.profile = self.profile

    @property
    def cluster_df(self) -> float | None:
        found = [item.cluster_df for item in self.members if item.cluster_df is not None]
        return _mean(found) if found else None

    @property
    def parameter_names(self) -> list[str]:
        names = super().parameter_names
        for variable, levels in self._renamed.items():
            for old, new in zip(self.schema.variables[variable].levels, levels, strict=True):
                for mark in ("T.", "S.", "D.", ""):
                    before, after = (f"{variable}[{mark}{level}]" for level in (old, new))
                    names = [name.replace(before, after) for name in names]
        return names

    def titled(self, titles: Titles) -> Fitted:
        return Pooled([item.titled(titles) for item in self.originals])

    @cached_property
    def concurvity(self) -> dict[str, float]:
        return {
            name: float(np.mean([item.concurvity[name] for item in self.members]))
            for name in self.members[0].concurvity
        }

    def added_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        if self._is_parametric(names):
            return test_terms(self, names)[:2]
        return combine_tests(
            np.array([item.added_test(names, lines)[1] for item in self.members]), _SMOOTH_DF
        )

    @cached_property
    def complete_df(self) -> float:
        """The degrees of freedom that a fit would have with nothing missing."""
        totals, size = self.record.info.totals, sum(self.record.edf.values())
        return max((totals.outcome if self.schema.family.partial else totals.nobs) - size, 1)

    @cached_property
    def parameters(self) -> tuple[Array, Array]:
        values, roots = zip(*(item.parameters for item in self.members), strict=True)
        root = np.hstack([np.hstack(roots) / np.sqrt(len(roots)), between(np.array(values)).T])
        return np.mean(values, axis=0), root

    def missing_information(self, deviations: Array) -> tuple[Array, Array]:
        """Return the degrees of freedom and the fraction of missing information."""
        edges = np.cumsum([item.parameters[1].shape[1] for item in self.members])
        *own, extra = np.split(deviations, edges)
        found = (item.degrees(part) for item, part in zip(self.members, own, strict=True))
        complete = np.mean([self.complete_df if df is None else df for df in found], axis=0)
        share = np.square(extra).sum(axis=0) / (np.square(deviations).sum(axis=0) + TINY)
        return barnard_rubin(share, len(own), complete)

    def unsteadiness(self, axes: Array) -> Array:
        extra = axes[-len(self.members) :]
        return extra.T @ extra

    def degrees(self, deviations: Array) -> Array:
        return self.missing_information(deviations)[0]

    @cached_property
    def edf(self) -> dict[str, float]:
        return {
            name: float(np.mean([item.edf[name] for item in self.members]))
            for name in self.record.edf
        }

    @cached_property
    def goodness(self) -> Goodness:
        mean = np.mean([astuple(item.goodness) for item in self.members], axis=0)
        return replace(Goodness(*mean), llf=np.nan)

    def debiased(self, j: int) -> tuple[float, float]:
        shifts, se = np.transpose([item.debiased(j) for item in self.members])
        value, se, _ = combine(shifts + [item.parameters[0][j] for item in self.members], se)
        return float(value - self.parameters[0][j]), float(se)

    @cached_property
    def biased(self) -> tuple[int, ...]:
        found = [j for item in self.members for j in item.biased]
        return tuple(j for j in sorted(set(found)) if 2 * found.count(j) >= len(self.members))

    def _is_parametric(self, names: Sequence[str]) -> bool:
        return not any(self.term(name).smooths for name in names)

    @cached_property
    def term_tests(self) -> dict[str, TestResult]:
        return {
            name: test_terms(self, [name])
            if self._is_parametric([name])
            else _test([item.term_tests[name] for item in self.members])
            for name in self.members[0].term_tests
        }

    def column_test(self, column: str) -> TestResult:
        if (names := self.terms_using(column)) and self._is_parametric(names):
            return test_terms(self, names)
        return _test([item.column_test(column) for item in self.members])

    def interaction_test(self, column: str, other: str) -> float:
        p = np.array([item.interaction_test(column, other) for item in self.members])
        return combine_tests(p, _SMOOTH_DF)[1]

    @cached_property
    def proportional_tests(self) -> dict[str, TestResult]:
        result = {}
        for name, (_, df, _) in self.members[0].proportional_tests.items():
            p = np.array([item.proportional_tests[name][2] for item in self.members])
            statistic, pooled = combine_tests(p, df)
            result[name] = statistic, df, pooled
        return result
