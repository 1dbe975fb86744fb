"""Predictions beside their outcomes. Every measure of a model's skill is taken from these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.schema import WEIGHTS
from ssanova.data.source import MemorySource, SampleInfo, Source, map_blocks, totals_of
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.inference.core.goodness import fitted_rows
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.labels import has_rates, is_binary
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.estimands.linear import inestimable
from ssanova.inference.estimands.points import warn_outside
from ssanova.inference.estimands.population.measures import Request, check_no_time
from ssanova.likelihoods.binomial import saturated_binomial
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives
from ssanova.likelihoods.links import IDENTITY, LOG, LOGIT, Link
from ssanova.parallel import add_up
from ssanova.seams import seam

_BY_ROW = "predicted observed weight repeats copies row exposure ends lost".split()  # noqa: SIM905


class Loss(NamedTuple):
    """Totals that add over sets of rows: minus the log likelihood, and the `size` that it is per.

    A partial likelihood also has that of the `null` model, and its concordance times the size.
    """

    total: float
    size: float
    null: float = 0.0
    concordant: float = np.nan


@dataclass(frozen=True, eq=False)
class Forecasts:
    """What was `predicted` for each unit of any `exposure`, and what was `observed`.

    Each is of some `row`, has `copies` that are alike, and holds `repeats` independent
    observations. Where the outcome is an event by a horizon, follow-up `ends` there or sooner, and
    some rows are `lost` to censoring.

    Calibration is judged on the scale of `link`. There is none if the predictions for a set add to
    one by construction, as do those of a row's `levels`. If the outcome `is_binary`, predictions
    can rank it; and if they are not rates, they are its chances.
    """

    predicted: Array
    observed: Array
    weight: Array
    repeats: Array
    copies: Array
    row: Array
    link: Link | None
    is_binary: bool
    loss: Loss | None
    exposure: Array | None = None
    ends: Array | None = None
    lost: Array | None = None
    levels: int = 1
    when: str = ""

    @classmethod
    def of(
        cls,
        fitted: OneFit,
        table: Table,
        predicted: Array,
        link: Link | None,
        is_binary: bool,
        loss: Loss | None,
    ) -> Forecasts:
        """Set predictions beside the outcomes of some rows."""
        counts = table.freq * table.weight, repeats_of(fitted, table), fitted.schema.repeats(table)
        return cls(predicted, table.y, *counts, np.arange(len(table)), link, is_binary, loss)

    @classmethod
    def stacked(cls, parts: Sequence[Forecasts]) -> Forecasts:
        first = parts[0]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in _BY_ROW
            if getattr(first, name) is not None
        }
        loss = first.loss and Loss(*add_up(np.array(part.loss) for part in parts))
        return replace(first, loss=loss, is_binary=all(p.is_binary for p in parts), **joined)

    def __getitem__(self, rows: Array) -> Forecasts:
        own = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{name: it[rows] for name, it in own.items() if it is not None})

    def __len__(self) -> int:
        return len(self.predicted)

    @property
    def is_risk(self) -> bool:
        return self.is_binary and self.exposure is None

    @property
    def expected(self) -> Array:
        return self.predicted if self.exposure is None else self.predicted * self.exposure

    @property
    def ranks(self) -> bool:
        """Whether events can be told from other rows by a threshold on the prediction."""
        return self.is_binary and self.link is not None


def read_rows(
    fitted: OneFit,
    data: Any,
    purpose: str,
    given: Mapping[str, Any] | None = None,
    wanted: Array | None = None,
) -> MemorySource:
    """Read rows with their outcome and weights, or take the fitted rows if `data` is None."""
    if data is None:
        return fitted.rows(purpose).in_memory(purpose)
    frame, schema = fitted.schema.frame(data, given), fitted.schema
    table, keep, dropped = schema.encode(
        frame, outcome=True, roles=WEIGHTS, given=given, wanted=wanted
    )
    if not len(table):
        raise SSANOVAError(f"{purpose} got no complete rows. Check the data for missing values.")
    info = SampleInfo(totals_of(table), dropped, {}, ())
    source = MemorySource(schema, table, frame.index[keep], info)
    source.frame, source.read, source.kept = data, np.arange(len(frame)), keep
    return source


@seam
def as_observed(family: Likelihood, fitted: OneFit, source: MemorySource) -> MemorySource:
    """Return new rows as the fitted ones were prepared."""
    return source


def prepared(fitted: OneFit, source: MemorySource) -> Source:
    """Return the rows that a likelihood sums over, and warn if any lie beyond the fitted ones."""
    if fitted.source and source is fitted.source.whole:
        return fitted.source
    source = as_observed(fitted.schema.family, fitted, source)
    warn_outside(fitted, source.overview)
    return source


def observed_rows(fitted: OneFit, data: Any, purpose: str) -> Source:
    return prepared(fitted, read_rows(fitted, data, purpose))


def estimable_rows(fitted: OneFit, source: MemorySource, time: Any) -> Table:
    """Return the rows of a model that has no horizon, if it can predict them all."""
    check_no_time(fitted.family, Request("mean", (), time=time))
    table = prepared(fitted, source).overview
    if count := np.isnan(inestimable(fitted.design, table)).sum():
        raise SSANOVAError(
            f"{count:,} rows depend on a coefficient that the data could not estimate. Drop them."
        )
    return table


def at_each_row(table: Table, posterior: Posterior) -> RowDerivatives:
    parts = map_blocks(table, partial(fitted_rows, posterior=posterior), posterior.block_rows)
    return RowDerivatives(*map(np.concatenate, zip(*parts, strict=True)))


def repeats_of(fitted: OneFit, table: Table) -> Array:
    """Return how many independent observations each row holds; sampling weights count none."""
    schema = fitted.schema
    repeats = schema.repeats(table)
    if fitted.record.info.totals.not_binary:
        are_people = schema.family.proportions
    else:
        are_people = not schema.family.has_scale and not fitted.variance.is_empirical
    return repeats * table.weight if are_people else repeats


def of_means(fitted: OneFit, table: Table, mean: Array, loss: Loss | None = None) -> Forecasts:
    """Set predicted means beside the outcomes; with an exposure, as rates."""
    family = fitted.family
    link = family.link if family.link in (LOG, IDENTITY) else LOGIT if family.proportions else LOG
    found = Forecasts.of(fitted, table, mean, link, is_binary(fitted) and table.y.max() <= 1, loss)
    if table.trials and not fitted.variance.is_empirical:
        found = replace(found, copies=found.repeats)
    if has_rates(fitted):
        return replace(found, predicted=mean / table.time_at_risk, exposure=table.time_at_risk)
    return found


@seam
def forecasts_of(family: Likelihood, fitted: OneFit, source: MemorySource, time: Any) -> Forecasts:
    """Predict some rows as they were read; for time to event, by any horizon `time`."""
    table = estimable_rows(fitted, source, time)
    by_row = at_each_row(table, fitted.posterior)
    if family.proportions:
        each, size = by_row.loss - saturated_binomial(table.y), table.freq * table.weight
    else:
        each = -family.log_likelihood(table.y, by_row, table.weight, fitted.record.scale)
        size = table.freq
    return of_means(fitted, table, by_row.mean, Loss(size @ each, size.sum()))
