"""The times at which a Cox model is asked for a risk, checked against its follow-up."""

from typing import Any

import numpy as np

from ssanova.arrays import Array, union
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.estimands.grids import as_text, coded_values, setting_text
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.cox import Cox

MOST_TIMES = 2000  # on a curve or in an area: finer than a page shows, or than moves a third digit
# The share of a window with nobody at risk that goes unremarked. Strata never start and end quite
# together, and this much understates a steady hazard by only that share.
_BRIEF = 0.05


def check_cox(fitted: Inference, purpose: str) -> None:
    if not isinstance(fitted.family, Cox):
        raise SSANOVAError(
            f"{purpose} is for a Cox model, and this one is {fitted.family.name}. Fit "
            "Surv(time, event) ~ ... with family='cox'."
        )


def time_summary(fitted: Inference) -> ColumnSummary:
    assert fitted.schema.time is not None
    name, none = fitted.schema.formula.times[-1].name, np.zeros(0)
    return ColumnSummary(name, fitted.schema.time, none, none, title=fitted.schema.titles.get(name))


def origin_of(fitted: Inference) -> float:
    """Return the time from which risks run: the first entry."""
    if not fitted.schema.formula.times[1:]:
        return 0.0
    baselines = [baseline_of(item) for item in fitted.fits]
    return float(
        min(b.periods.start.min() if b.periods else b.timeline.times[0] for b in baselines)
    )


def origin_text(fitted: Inference, origin: float) -> str:
    return f" from {setting_text(time_summary(fitted), origin)}" * bool(origin)


def read_times(fitted: Inference, times: Any) -> Array:
    summary = time_summary(fitted)
    x = coded_values(summary, times)
    if not np.isfinite(x).all() or (x.min() < 0 and summary.type.kind != "date"):
        raise SSANOVAError(f"The times {times!r} must be finite and not negative.")
    return x


def event_times(fitted: Inference, strata: Array) -> Array:
    """Return the event times, or many of them, until the last of some strata was followed."""
    known, ends = [], []
    for baseline in (baseline_of(item) for item in fitted.fits):
        known.append(baseline.timeline.times)
        ends.append(baseline.periods.extent(strata, 0)[1].max() if baseline.periods else np.inf)
    times = union(*known)
    times = times[: max(np.searchsorted(times, max(ends), "right"), 1)]
    return times[np.unique(np.linspace(0, len(times) - 1, MOST_TIMES).round().astype(int))]


def check_times(
    fitted: OneFit, strata: Array | None, times: Array, origin: float, chosen: bool = True
) -> None:
    """Warn if a risk by some times runs through a period in which a stratum had nobody at risk.

    With no `strata` it is for all of them. Times that the user has not `chosen` may run a little
    past a stratum's end.
    """
    baseline, summary, latest = baseline_of(fitted), time_summary(fitted), times.max()
    periods, tolerance = baseline.periods, baseline.timeline.tolerance
    unsupported = "the hazard is taken as zero, without support from the data."

    def at(time: float) -> str:
        return f"{summary.name} = {as_text(time, summary.type)}"

    if periods is None:
        if latest > baseline.end + tolerance:
            warn(f"Follow-up ended at {at(baseline.end)}. After that {unsupported}")
        return
    if times.min() < origin - tolerance:
        warn(
            f"{at(times.min())} is before the first entry, at {at(origin)}, so the risk by then is "
            "zero by definition. Times are on the outcome's own scale; for the risk within some "
            "time of entry, fit the time since entry as the outcome."
        )
    strata = np.unique(periods.stratum) if strata is None else strata
    first, last, followed = periods.extent(strata, latest)
    brief = _BRIEF * max(latest - origin, 0) + tolerance
    if (absent := np.isinf(first)).any():
        warn(f"No row was fitted{_within(fitted, strata[absent])}, so there {unsupported}")
    if (ended := (latest - last > (tolerance if chosen else brief)) & ~absent).any():
        order = np.flatnonzero(ended)[np.argsort(last[ended], kind="stable")]
        warn(
            f"Follow-up ended at {at(last[order[0]])}{_within(fitted, strata[order])}. After that "
            f"{unsupported} Choose an earlier time."
        )
    missed = np.minimum(last, latest) - origin - followed
    if (gapped := missed > brief).any():
        order = np.flatnonzero(gapped)[np.argsort(-missed[gapped], kind="stable")]
        warn(
            f"Nobody was at risk for {missed[order[0]] / (latest - origin):.0%} of the time from "
            f"{at(origin)} to {at(latest)}{_within(fitted, strata[order])}. Meanwhile {unsupported}"
        )
    if baseline.influence and (few := np.intersect1d(baseline.influence.scarce, strata)).size:
        warn(
            f"There are few clusters{_within(fitted, few)}, so the intervals of a risk that rests "
            "on that baseline are too narrow. Merge strata, or make their variable a term."
        )


def _within(fitted: Inference, strata: Array) -> str:
    """Name the first of some strata, and count the rest."""
    kinds, variables = fitted.schema.strata, fitted.schema.formula.strata
    if not kinds:
        return ""
    codes = np.unravel_index(strata[0], [len(kind.levels) for kind in kinds])
    parts = zip(variables, kinds, codes, strict=True)
    name = ", ".join(f"{item.name} = {kind.levels[code]!r}" for item, kind, code in parts)
    return f" in the stratum {name}" + f" (one of {len(strata):,} such)" * (len(strata) > 1)
