"""Risks, survival and restricted mean survival, as measures of a population."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.data.variables import columns_of
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.core.band import Axis
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.estimands.grids import setting_text
from ssanova.inference.estimands.population.interventions import stratifying
from ssanova.inference.estimands.population.measures import (
    COMPARISONS,
    Measure,
    Request,
    RowValues,
    check_no_time,
    comparison_of,
    measure_of,
)
from ssanova.likelihoods.links import IDENTITY, LOG, Link
from ssanova.outcomes.survival import times
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.curves import check_defined, states_of, with_any_time
from ssanova.outcomes.survival.episodes import first_rows
from ssanova.outcomes.survival.status import event_name, risk_notes

_QUANTITIES = {"survival": "survival", "rmst": "area", "rmst_difference": "area"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Risk(Measure):
    """One of the quantities of `States`, over a window of time."""

    quantity: str
    window: times.Window
    at: Array

    def values(self, fit: OneFit, size: int) -> RowValues:
        return states_of(fit, self.quantity, self.at, self.window, size)

    def completed(self, fit: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
        return with_any_time(fit, frame)

    def people(self, fit: OneFit) -> Array | None:
        return first_rows(fit.rows("an average over the sample"))

    def check(self, fit: OneFit, strata: Array) -> None:
        times.check_times(fit, strata, self.at, self.window.origin)

    def at_risk(self, rows: Table, at: Array) -> Array:
        """A row that enters at the origin is counted there, as is customary."""
        start, stop, at = rows.follow_up.start, rows.follow_up.stop, at[:, None]
        return (stop >= at) & (start is None or (start < at) | (start == start.min()))


def _check_column(fitted: Inference, name: str, as_strata: bool) -> None:
    """Refuse a column whose effect is not known; `as_strata`, that of a baseline is."""
    design, schema = fitted.design, fitted.schema
    if name == schema.formula.clock:
        raise SSANOVAError(f"{name} is the outcome's time. Pass it as time=, and name an exposure.")
    aliased, strata = design.null_terms[~design.aliasing.kept], set(stratifying(schema))
    dropped = (t for t in design.terms if t not in design.fitted_terms or t.name in aliased)
    uses = [{*columns_of(schema.variable(v).expression for v in t.variables)} for t in dropped]
    if (name in strata and not as_strata) or any(name in own and not own <= strata for own in uses):
        raise SSANOVAError(
            f"The strata or other terms determine {name}, so its effect cannot be set apart from "
            "theirs. Use survival() for rows of each kind, or set the column in strata() itself."
        )


def _relative(fitted: Inference, request: Request) -> Measure:
    """The relative hazards or odds of the rows, which need no baseline."""
    for name in request.columns:
        _check_column(fitted, name, False)
    return Measure(name="", link=LOG, comparison="ratio", weighted=True)


@measure_of.register
def _of_times(family: Cox, fitted: Inference, request: Request) -> Measure:
    check_choice("measure", request.measure, ("mean", *COMPARISONS, *_QUANTITIES))
    if request.time is None:
        if request.ratios and request.start is None and not fitted.schema.formula.clock:
            return _relative(fitted, request)
        raise SSANOVAError(
            "A Cox model's risk is by some time. Pass one, as in time=5, in the outcome's units, "
            "or a list of them."
        )
    return risk_measure(fitted, request)


def risk_measure(fitted: Inference, request: Request) -> Risk:
    kind, schema = request.measure, fitted.schema
    for column in request.columns:
        _check_column(fitted, column, True)
    quantity, window = _QUANTITIES.get(kind, "incidence"), times.Window.of(fitted, request.start)
    check_defined(fitted, quantity, window)
    at, summary = window.read(fitted, request.time), times.time_summary(fitted)
    when = since = window.text(fitted)
    if not (several := bool(np.ndim(request.time))):
        when += f" {'to' if since or quantity == 'area' else 'by'} {setting_text(summary, at[0])}"
    event = schema.title(event_name(schema))
    measure = Risk(
        name=f"Risk of {event}",
        link=Link("cloglog"),
        comparison=comparison_of(kind),
        compared_name=kind.replace("_", " ") + f" for {event}" * bool(schema.causes),
        when=when,
        times=Axis(summary, at) if several else None,
        notes=risk_notes(schema),
        is_risk=quantity != "area",
        weighted=True,
        quantity=quantity,
        window=window,
        at=at,
    )
    name = "event-free survival" if schema.causes else "survival"
    if quantity == "survival":
        return replace(measure, name=name.capitalize(), link=Link("loglog"))
    if quantity == "area":
        comparison = "difference" if request.compared else measure.comparison
        measure = replace(measure, comparison=comparison, compared_name="RMST difference")
        return replace(measure, name=f"Restricted mean {name}", link=IDENTITY)
    return measure


@measure_of.register
def _no_risk(family: ConditionalLogistic, fitted: Inference, request: Request) -> Measure:
    if not request.ratios:
        raise SSANOVAError("A matched study gives no risks to standardise. Use ratio_curve().")
    check_no_time(family, request)
    return _relative(fitted, request)
