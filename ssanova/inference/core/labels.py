"""What a model's numbers are called."""

from __future__ import annotations

from ssanova.design.design import Term
from ssanova.inference.fits.fitted import Fitted


def is_binary(fitted: Fitted) -> bool:
    return fitted.posterior.family.proportions or not fitted.record.info.totals.not_binary


def _is_risk(fitted: Fitted) -> bool:
    """A binary outcome with an exposure is a rate."""
    binomial = fitted.posterior.family.proportions
    return binomial or (is_binary(fitted) and not fitted.schema.has_offsets)


def has_rates(fitted: Fitted) -> bool:
    """Whether the outcome counts events over an exposure, so that a mean depends on its length."""
    family = fitted.posterior.family
    return family.counts and family.link.kind == "log" and fitted.schema.has_offsets


def ratio_name(fitted: Fitted) -> str | None:
    """Name the exponential of a difference on the link scale, if it has a meaning."""
    family = fitted.posterior.family
    if family.partial:
        return "odds ratio" if family.matched else "hazard ratio"
    if family.link.kind != "log":
        return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link.kind)
    if _is_risk(fitted):
        return "risk ratio"
    return "rate ratio" if family.counts and family.discrete else "mean ratio"


def outcome_title(fitted: Fitted) -> str:
    schema = fitted.schema
    unit = schema.titles.get(schema.outcome_name, ("", ""))[1]
    return schema.title(schema.outcome_name) + f" ({unit})" * bool(unit)


def link_scale_name(fitted: Fitted) -> str:
    link, ratio = fitted.posterior.family.link, ratio_name(fitted)
    if ratio is not None:
        return f"log {ratio.removesuffix(' ratio')}"
    return outcome_title(fitted) if link.name == "identity" else f"{link.name} scale"


def effect_name(fitted: Fitted) -> str:
    """Name the scale of a component."""
    name = link_scale_name(fitted)
    return f"effect on {name}" if fitted.posterior.family.link.name == "identity" else name


def mean_name(fitted: Fitted) -> str:
    schema = fitted.schema
    if schema.family.partial:
        return f"{'Odds' if schema.family.matched else 'Hazard'} relative to the average row"
    if not _is_risk(fitted):
        return f"Mean {outcome_title(fitted)}"
    event = schema.title(schema.formula.outcome[0].name) + (
        f" = {schema.labels[1]}" if schema.labels else ""
    )
    return f"Probability of {event}"


def varies_with_time(fitted: Fitted, term: Term) -> bool:
    formula = fitted.schema.formula
    return any(item.name in term.variables for item in formula.using(formula.clock or ""))


def p_text(p: float) -> str:
    """Write a p-value as journals do."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"
