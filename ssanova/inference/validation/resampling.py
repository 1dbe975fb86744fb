"""Internal validation: the whole fit is repeated without some rows, and judged on those."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.cautions import SAMPLING_WEIGHTS
from ssanova.data.source import MemorySource, totals_of
from ssanova.errors import SSANOVAError, check_count, muted, quoted, warn
from ssanova.fitting.progress import Progress
from ssanova.inference.core.interface import OneFit
from ssanova.inference.validation.forecasts import Forecasts, Loss, forecasts_of, read_rows
from ssanova.inference.validation.held_out import HeldOut, judged
from ssanova.inference.validation.measures import on_link_scale
from ssanova.inference.validation.sample import Sample
from ssanova.inference.validation.units import Units, check_divisible, units_of
from ssanova.likelihoods.links import IDENTITY

_STRATA = 5  # of the outcome, within which units are drawn
# A bootstrap sample holds this share of the units. Each is fitted once, since a criterion of
# smoothness takes a repeated row for a new one, and would then undersmooth.
_DRAWN = 1 - np.exp(-1)
# The loss of a fit to n rows is c/n more on new rows, and c/n less on its own. So this much of the
# loss of fits to the share that is drawn, with the rest of the apparent loss, is unbiased.
_OUT_OF_BAG = 2 / (1 + 1 / _DRAWN)


def _shuffled(strata: Array, rng: np.random.Generator) -> Array:
    """Return each unit's place in a random order that keeps strata together."""
    return np.argsort(np.lexsort((rng.random(len(strata)), strata)))


def _left_out(outcome: Array, folds: int, bootstrap: int, seed: int) -> Iterator[Array]:
    """Mark the units that each refit leaves out, evenly over those with like outcomes."""
    rng, values = np.random.default_rng(seed), np.unique(outcome)
    edges = np.quantile(outcome, np.arange(1, _STRATA) / _STRATA)
    strata = np.searchsorted(values if len(values) <= _STRATA else edges, outcome)
    if not bootstrap:
        yield from _shuffled(strata, rng) % folds == np.arange(folds)[:, None]
    for _ in range(bootstrap):
        yield (_shuffled(strata, rng) * (1 - _DRAWN) + rng.random()) % 1 < 1 - _DRAWN


@dataclass(frozen=True, eq=False)
class _Refits:
    """A fit, its `rows` and each one's `unit`. `viewed` looks at a fit as the user asked."""

    fitted: OneFit
    rows: MemorySource
    unit: Array
    time: Any
    viewed: Callable[[OneFit], OneFit]

    def _in_frame(self, marked: Array) -> Array:
        assert self.rows.offered is not None
        mask = np.zeros(len(self.rows.offered), dtype=bool)
        mask[self.rows.read[self.rows.kept][marked]] = True
        return mask

    def fit(self, marked: Array) -> OneFit:
        assert self.fitted.refit
        fit, schema = self.fitted.refit.fit(self._in_frame(marked)), self.fitted.schema
        return fit.for_cause(schema.labels[1]) if schema.causes else fit

    def unseen(self, left_out: Array) -> Array:
        """Mark the rows that have a level of a factor which none of the fitted ones has."""
        schema, found = self.fitted.schema, np.zeros(len(left_out), dtype=bool)
        for item in schema.formula.variables:
            if schema.variables[item.name].kind == "factor" and item not in schema.groupings:
                codes = self.rows.overview.values[item.name]
                found |= ~np.isin(codes, codes[~left_out])
        return found

    def forecasts(self, fit: OneFit, marked: Array) -> Forecasts:
        """Predict some rows, as if their units were new."""
        assert self.fitted.refit
        whole, given = self.rows.overview, self.fitted.refit.given
        source = read_rows(fit, self.rows.frame, "validate()", given, self._in_frame(marked))
        unknown = {}
        for item in self.fitted.schema.groupings:
            pairs = pd.Series(self.unit).groupby(whole.values[item.name])
            if pairs.nunique().max() == 1:
                unknown[item.name] = np.full(marked.sum(), -1)
        source.overview = replace(source.overview.with_values(unknown), freq=whole.freq[marked])
        source.info = replace(source.info, totals=totals_of(source.overview))
        found = forecasts_of(fit.family, self.viewed(fit), source, self.time)
        return replace(found, row=np.flatnonzero(marked)[found.row])


def _check_refits(fitted: OneFit, rows: MemorySource, units: Units) -> None:
    if fitted.posterior.intercepts:
        raise SSANOVAError(
            "validate() cannot predict a stratum that was left out, since each has its own "
            "intercept. Use evaluate() on other rows of the same strata."
        )
    if units.codes is None and fitted.schema.formula.correlation:
        raise SSANOVAError(
            "Neighbouring rows of a series are correlated, so validate() must leave out whole "
            "periods or subjects. Name a column of them, as in groups='year'."
        )
    if (fitted.schema.repeats(rows.overview) != 1).any() and not fitted.variance.is_empirical:
        raise SSANOVAError(
            "validate() leaves out whole rows, and freq_weights= makes a row many people. Give "
            f"each person a row. {SAMPLING_WEIGHTS}"
        )
    if units.codes is None:
        check_divisible(fitted.family, rows)


def _held_out(
    refits: _Refits, plan: list[Array], progress: bool | str
) -> tuple[list[Forecasts], Array]:
    """Return the forecasts of each refit, and how many times each row was predicted."""
    parts, failures, unsettled = [], [], 0
    times, unseen = np.zeros((2, len(refits.unit)))
    bar = Progress(progress, "Validating", " fits", len(plan))
    try:
        for left_out in plan:
            try:
                with muted():
                    fit, lacking = refits.fit(~left_out), refits.unseen(left_out)
                    parts.append(refits.forecasts(fit, left_out & ~lacking))
                times, unseen = times + (left_out & ~lacking), unseen + lacking
                unsettled += not fit.record.converged
            except SSANOVAError as error:
                failures.append(error)
            bar.tick()
    finally:
        bar.close()
    if not parts:
        raise SSANOVAError(f"No refit could be made and judged. {failures[0]}") from failures[0]
    if failures:
        warn(f"{len(failures)} of {len(plan)} refits failed, and are left out. {failures[0]}")
    if unsettled:
        warn(f"{unsettled} of {len(plan)} refits did not converge. They are judged as they ended.")
    if (never := (unseen > 0) & (times == 0)).any():
        warn(
            f"{never.sum():,} rows have a level of a factor that their refit never saw, and are "
            f"not judged: those with the index {quoted(refits.rows.index[never], 4)}. Merge rare "
            "levels."
        )
    return parts, times


def _association(sample: Sample) -> float:
    """Return the covariance of the predictions with what a constant leaves of the outcome."""
    it, weight = sample.forecasts, sample.weight
    exposure = 1.0 if it.exposure is None else it.exposure
    residual = it.observed - exposure * (weight @ it.observed) / np.sum(weight * exposure)
    return weight @ (residual * on_link_scale(sample))


def _out_of_bag(parts: list[Forecasts], times: Array, units: Units) -> Forecasts:
    """Average each row's predictions over the fits that left it out.

    One fit to a part of the rows errs more than the fit to all, but their average does not.
    """
    held = Forecasts.stacked(parts)
    # A row may have a forecast for each level, or for each piece of its follow-up.
    places = np.concatenate([pd.Series(it.row).groupby(it.row).cumcount() for it in parts])
    means = pd.Series(on_link_scale(Sample(held, units))).groupby([held.row, places])
    predicted = (held.link or IDENTITY).mean(means.transform("mean").to_numpy())
    shares = {name: getattr(held, name) / times[held.row] for name in ("weight", "repeats")}
    return replace(held, predicted=predicted, **shares)


def _loss(held: Loss, apparent: Loss, share: float) -> Loss:
    """Mix a `share` of the held-out loss with the apparent.

    Each is measured from its null model, since a partial likelihood grows with its risk sets.
    """
    new, own = (np.array(item) / item.size for item in (held, apparent))
    total, _, null, concordant = share * new + (1 - share) * own
    return Loss(total - null + apparent.null / apparent.size, 1.0, concordant=concordant)


def validate(
    fitted: OneFit,
    viewed: Callable[[OneFit], OneFit],
    folds: int | None,
    bootstrap: int | None,
    groups: Any,
    time: Any,
    seed: int,
    progress: bool | str,
    threshold: float,
    bins: int,
) -> HeldOut:
    if folds is not None and bootstrap is not None:
        raise SSANOVAError("validate() takes folds= or bootstrap=. Leave one out.")
    folds = 10 if folds is None else folds
    check_count("folds", folds, 2)
    check_count("bootstrap", 2 if bootstrap is None else bootstrap, 2)
    check_count("seed", seed, 0)
    rows = fitted.rows("validate()", "Fit it again, or use evaluate(data).").in_memory("validate()")
    units, table = units_of(fitted, rows, groups, folds), rows.overview
    _check_refits(fitted, rows, units)
    unit = np.arange(len(table)) if units.codes is None else units.codes
    if (count := int(unit.max()) + 1) < (least := 3 if bootstrap else folds):
        raise SSANOVAError(
            f"There are {count} {units.name}, and {least} are needed. Pass folds={max(count, 2)}."
        )
    refits = _Refits(fitted, rows, unit, time, viewed)
    apparent = refits.forecasts(fitted, np.ones(len(table), dtype=bool))
    weight, outcome = table.freq * table.weight, table.y
    if apparent.ends is not None:
        outcome = apparent.observed
    means = np.bincount(unit, weight * outcome) / np.bincount(unit, weight)
    plan = [marked[unit] for marked in _left_out(means, folds, bootstrap or 0, seed)]
    parts, times = _held_out(refits, plan, progress)

    held = _out_of_bag(parts, times, units)
    if held.loss and apparent.loss:
        held = replace(held, loss=_loss(held.loss, apparent.loss, _OUT_OF_BAG if bootstrap else 1))
    new, own = (_association(Sample(item, units)) for item in (held, apparent))
    method = f"{bootstrap} bootstrap samples" if bootstrap else f"{folds}-fold cross-validation"
    method += f" of {count:,} {units.name}"
    sample, overfitting = Sample(held, units), float(np.clip(1 - new / (own + TINY), 0, 1))
    return judged(sample, rows.info, threshold, bins, method=method, _overfitting=overfitting)
