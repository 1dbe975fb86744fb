"""The times at which a Cox model is asked for a risk, checked against its follow-up."""

from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array, union
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.estimands.grids import as_text, coded_values, setting_text
from ssanova.outcomes.survival.baseline import baseline_of
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.influence import cause_fits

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


class Window(NamedTuple):
    """Risks run from the `origin`: the first entry, or a later time that has been survived.

    Events count after `start`, which is without limit in the first case.
    """

    origin: float
    start: float = -np.inf

    @classmethod
    def of(cls, fitted: Inference, start: Any) -> "Window":
        if start is None:
            return cls(_first_entry(fitted))
        if np.ndim(start):
            raise SSANOVAError(f"start={start!r} has several values. Give one time.")
        return cls(*[cls(0.0).read(fitted, start).item()] * 2)

    @property
    def is_chosen(self) -> bool:
        return self.start > -np.inf

    def text(self, fitted: Inference) -> str:
        return f" from {setting_text(time_summary(fitted), self.origin)}" * bool(self.origin)

    def read(self, fitted: Inference, times: Any) -> Array:
        summary = time_summary(fitted)
        x = coded_values(summary, times)
        if not np.isfinite(x).all() or (x.min() < 0 and summary.type.kind != "date"):
            raise SSANOVAError(f"The times {times!r} must be finite and not negative.")
        if x.min() < self.start:
            raise SSANOVAError(
                f"The time {as_text(x.min(), summary.type)} is before start="
                f"{as_text(self.start, summary.type)}. Give both on the outcome's own scale: for "
                "ten years from age 60, write start=60 and a time of 70."
            )
        return x


def _first_entry(fitted: Inference) -> float:
    if not fitted.schema.formula.times[1:]:
        return 0.0
    baselines = [baseline_of(item) for item in fitted.fits]
    return float(
        min(b.periods.start.min() if b.periods else b.timeline.times[0] for b in baselines)
    )


def event_times(fitted: Inference, strata: Array, window: Window) -> Array:
    """Return the event times, or many of them, until the last of some strata was followed."""
    known, ends = [], []
    for baseline in (baseline_of(item) for fit in fitted.fits for item in cause_fits(fit)):
        known.append(baseline.timeline.times)
        ends.append(baseline.periods.extent(strata, 0, 0)[1].max() if baseline.periods else np.inf)
    times = union(*known)
    times = times[times > window.start] if times[-1] > window.start else np.array([window.start])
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
    first, last, followed = periods.extent(strata, origin, latest)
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
