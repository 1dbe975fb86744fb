"""Fits to several imputed data sets, as one."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.profile import RUG_BINS, ColumnSummary, Profile
from ssanova.data.source import MemorySource
from ssanova.data.titles import Titles
from ssanova.errors import SSANOVAError
from ssanova.inference.fitted import Fitted
from ssanova.inference.goodness import Goodness
from ssanova.inference.groups import Component
from ssanova.inference.hypotheses import TestResult, test_terms
from ssanova.inference.record import Record
from ssanova.inference.rubin import barnard_rubin, between, combine, combine_tests

_SMOOTH_DF = 3  # the chi-square that a smooth term's p-value is turned into


def _facts(fitted: Fitted) -> dict[str, Any]:
    schema, record, design = fitted.schema, fitted.record, fitted.design
    return {
        "formulas": replace(schema.formula, text=""),
        "families": (schema.family.name, schema.family.link, schema.labels),
        "offsets or weights": schema.arguments,
        "covariances": (record.options.cov_type, record.info.survey and record.info.survey[:2]),
        "rows": (record.info.totals.rows, record.info.dropped),
        "levels": (schema.variables, list(np.array(design.labels)[design.parametric])),
    }


def _check(members: Sequence[Fitted]) -> None:
    if len(members) < 2 or any(item.members for item in members):
        raise SSANOVAError("pool() needs two or more fits, each to one imputed data set.")
    first = _facts(members[0])
    for number, item in enumerate(members[1:], 2):
        differing = [name for name, value in _facts(item).items() if value != first[name]]
        sources = [fit.source and fit.source.whole for fit in (members[0], item)]
        indexes = [source.index for source in sources if isinstance(source, MemorySource)]
        if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
            differing.append("rows")
        if differing:
            raise SSANOVAError(
                f"Fits 1 and {number} have different {differing[0]} "
                f"({members[0].schema.formula.text!r} on {first['rows'][0]:,} rows; "
                f"{item.schema.formula.text!r} on {item.record.info.totals.rows:,}). Fit one model "
                "to the same rows of each imputation, with the same index."
            )


def _summary(summaries: Sequence[ColumnSummary]) -> ColumnSummary:
    """Average distributions, over the range that they all cover."""
    first = summaries[0]
    if first.is_factor:
        return replace(first, counts=np.mean([item.counts for item in summaries], axis=0))
    percentiles = np.array([item.percentiles for item in summaries])
    common = np.median(percentiles, axis=0).clip(percentiles[:, 0].max(), percentiles[:, -1].min())
    common[[0, -1]] = percentiles[:, 0].max(), percentiles[:, -1].min()
    result, counts = (
        replace(first, percentiles=common, log=all(item.log for item in summaries)),
        np.zeros(RUG_BINS),
    )
    for item in summaries:
        centres = item.along((np.arange(RUG_BINS) + 0.5) / RUG_BINS)
        counts += np.bincount(result.bins(centres, RUG_BINS), item.counts, RUG_BINS)
    central = first.central and (
        max(first.central[0], common[0]),
        min(first.central[1], common[-1]),
    )
    return replace(result, counts=counts / len(summaries), central=central)


def _profile(profiles: Sequence[Profile]) -> Profile:
    first = profiles[0]
    summaries = {
        name: _summary([item.summaries[name] for item in profiles]) for name in first.summaries
    }
    support = {
        pair: np.any([item.support[pair] for item in profiles], axis=0) for pair in first.support
    }
    return Profile(summaries, first.axes, support, first.central_support)


def _component(parts: Sequence[Component]) -> Component:
    unit = parts[0].unit
    centres = [np.arcsinh(item.at(0) / unit) if unit else item.centre for item in parts]
    centre, error, _ = combine(np.array(centres), np.array([item.error for item in parts]))
    return parts[0]._replace(centre=float(centre), error=float(error))


def _record(records: Sequence[Record]) -> Record:
    def told(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for item in records for text in getattr(item, name)))

    first = records[0]
    means: Any = {
        name: np.mean([getattr(item, name) for item in records], axis=0)
        for name in ("rho", "criterion", "scale", "icc")
    }
    totals = first.info.totals._replace(
        outcome=float(np.mean([item.info.totals.outcome for item in records]))
    )
    return replace(
        first,
        **means,
        info=replace(first.info, totals=totals),
        edf={name: float(np.mean([item.edf[name] for item in records])) for name in first.edf},
        converged=all(item.converged for item in records),
        warnings=told("warnings"),
        notes=told("notes"),
        components=tuple(map(_component, zip(*(item.components for item in records), strict=True))),
    )


def _test(results: Sequence[TestResult]) -> TestResult:
    _, whole, curved = np.transpose(results)
    return *combine_tests(whole, _SMOOTH_DF), combine_tests(curved, _SMOOTH_DF)[1]


class Pooled(Fitted):
    """Its `members` share one profile, and so their grids, references and held values.

    Its own posterior is the first's, and serves only for names.
    """

    def __init__(self, members: Sequence[Fitted]) -> None:
        _check(members)
        first, self.originals = members[0], tuple(members)
        super().__init__(
            first.schema, first.posterior, _record([item.record for item in members]), first.source
        )
        self.profile, self.members = (
            _profile([item.profile for item in members]),
            tuple(map(copy, members)),
        )
        for item in self.members:
            item.profile = self.profile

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
