"""What a model's numbers are called."""

from dataclasses import dataclass

from ssanova.design.design import Term
from ssanova.inference.core.interface import Inference
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam


def count(value: float) -> str:
    return f"{value:,.0f}" if abs(value - round(value)) < 1e-6 else f"{value:,.1f}"


def capitalised(text: str) -> str:
    """Raise the first letter, and leave alone any of the user's words after it."""
    return text[:1].upper() + text[1:]


def is_binary(fitted: Inference) -> bool:
    return fitted.family.proportions or not fitted.record.info.totals.not_binary


def weighted_total(fitted: Inference, total: float, unit: str = "") -> str:
    """Write a weighted sum over rows, saying what it counts."""
    info = fitted.record.info
    if population := fitted.variance.population(info):
        return f"{total * population / info.totals.nobs:,.0f}{unit} in the population"
    by_row = "var_weights" in fitted.schema.arguments and not info.totals.not_binary
    return count(total) + unit + ", weighted" * bool(by_row or info.totals.not_whole_freq)


@dataclass(frozen=True)
class Words:
    """How a model's likelihood is spoken of."""

    fitted: Inference

    @property
    def is_risk(self) -> bool:
        """A binary outcome with an exposure is a rate."""
        fitted = self.fitted
        return fitted.family.proportions or (is_binary(fitted) and not fitted.schema.has_offsets)

    def ratio(self) -> str | None:
        """Name the exponential of a difference on the link scale, if it has a meaning."""
        family = self.fitted.family
        if family.link.kind != "log":
            return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link.kind)
        if self.is_risk:
            return "risk ratio"
        return "rate ratio" if family.counts and family.discrete else "mean ratio"

    def mean(self) -> str:
        schema = self.fitted.schema
        if not self.is_risk:
            return f"Mean {outcome_title(self.fitted)}"
        level = f" = {schema.labels[1]}" if schema.labels else ""
        return f"Probability of {schema.title(schema.formula.outcome[0].name)}{level}"

    def link_scale(self) -> str:
        link, ratio = self.fitted.family.link, self.ratio()
        if ratio is not None:
            return f"log {ratio.removesuffix(' ratio')}"
        return outcome_title(self.fitted) if link.name == "identity" else f"{link.name} scale"

    def effect(self) -> str:
        """Name the scale of a component."""
        name = self.link_scale()
        return f"effect on {name}" if name == outcome_title(self.fitted) else name

    def link_facts(self) -> dict[str, str]:
        return {"Link": self.fitted.family.link.name}

    def outcome_facts(self) -> dict[str, str]:
        fitted, totals = self.fitted, self.fitted.record.info.totals
        outcome, labels = fitted.schema.formula.outcome, fitted.schema.labels or (0, 1)
        if not is_binary(fitted):
            return {}
        events = f"{count(totals.outcome)} of {weighted_total(fitted, totals.weight)}"
        if not fitted.variance.counts_people:
            events = f"{totals.outcome / totals.weight:.1%}, weighted"
        level = f" = {labels[1]}" * (len(outcome) == 1 and not totals.not_binary)
        return {"Event": outcome[0].name + level, "Events": events}

    def fit_facts(self) -> dict[str, str]:
        found, shape = self.fitted.goodness, self.fitted.family.shape_name
        facts = {shape: f"{self.fitted.family.shape:.4g}"} if shape else {}
        facts["Deviance"] = f"{found.deviance:.6g}"
        if found.null_deviance > 0:
            facts["Dev. explained"] = f"{1 - found.deviance / found.null_deviance:.1%}"
        return facts

    def notes(self) -> list[str]:
        return []

    def model(self) -> str:
        """Finish the sentence "We modelled"."""
        fitted, family = self.fitted, self.fitted.family
        kind = "generalised linear " + "mixed " * bool(fitted.schema.groupings)
        kind = "smoothing spline ANOVA " if fitted.design.penalised else kind
        name = family.name.replace("_", " ").replace("quasi", "quasi-")
        name = name.replace("gaussian", "Gaussian").replace("poisson", "Poisson")
        details = f"{name} family, {family.link.name} link; Nelder and Wedderburn 1972"
        return f"{outcome_title(fitted)} with a {kind}model ({details})"


@seam
def words_of(family: Likelihood, fitted: Inference) -> Words:
    return Words(fitted)


def ratio_name(fitted: Inference) -> str | None:
    return words_of(fitted.family, fitted).ratio()


def mean_name(fitted: Inference) -> str:
    return words_of(fitted.family, fitted).mean()


def has_rates(fitted: Inference) -> bool:
    """Whether the outcome counts events over an exposure, so that a mean depends on its length."""
    family = fitted.family
    return family.counts and family.link.kind == "log" and fitted.schema.has_offsets


def outcome_title(fitted: Inference) -> str:
    schema = fitted.schema
    unit = schema.titles.get(schema.outcome_name, ("", ""))[1]
    return schema.title(schema.outcome_name) + f" ({unit})" * bool(unit)


def link_scale_name(fitted: Inference) -> str:
    return words_of(fitted.family, fitted).link_scale()


def effect_name(fitted: Inference) -> str:
    return words_of(fitted.family, fitted).effect()


def varies_with_time(fitted: Inference, term: Term) -> bool:
    formula = fitted.schema.formula
    return any(item.name in term.variables for item in formula.using(formula.clock or ""))


def p_text(p: float) -> str:
    """Write a p-value as journals do."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"
