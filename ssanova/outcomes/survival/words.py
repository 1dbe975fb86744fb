"""How a Cox model and a matched study are spoken of."""

from ssanova.errors import joined
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, weighted_total, words_of
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.fine_gray import FineGray
from ssanova.outcomes.survival.status import event_name


class _SetWords(Words):
    def link_facts(self) -> dict[str, str]:
        return {}

    def fit_facts(self) -> dict[str, str]:
        return {"Concordance": f"{self.fitted.goodness.concordance:.3f}"}

    def _events(self, unit: str = "") -> str:
        return weighted_total(self.fitted, self.fitted.record.info.totals.outcome, unit)

    def _strata(self) -> str:
        return joined([item.name for item in self.fitted.schema.formula.strata] or [""])

    def _strata_facts(self, name: str) -> dict[str, str]:
        pairs = zip(self.fitted.schema.formula.strata, self.fitted.schema.strata, strict=True)
        text = ", ".join(f"{len(kind.levels):,} ({item.name})" for item, kind in pairs)
        return {name: text} if text else {}


class _CoxWords(_SetWords):
    source = "Cox 1972"

    def ratio(self) -> str:
        return "hazard ratio"

    def mean(self) -> str:
        return "Hazard relative to the average row"

    def _ties(self) -> str:
        return "Efron" if self.fitted.family.shape else "Breslow"

    def outcome_facts(self) -> dict[str, str]:
        fitted, time = self.fitted, self.fitted.schema.time
        unit = " days" * bool(time and time.is_time)
        facts = super().outcome_facts() | {"Events": self._events(), "Ties": self._ties()}
        if competing := fitted.schema.competing:
            facts["Competing"] = ", ".join(map(str, competing))
        facts["Person-time"] = weighted_total(fitted, fitted.goodness.person_time, unit)
        return facts | self._strata_facts("Strata")

    def _names(self) -> tuple[str, str]:
        """Name the hazard and its model."""
        return "cause-specific " * bool(self.fitted.schema.causes) + "hazard", "a Cox model"

    def _details(self) -> list[str]:
        schema = self.fitted.schema
        details = [self.source, f"{self._ties()}'s rule for ties"]
        details += [f"at risk from {item.name}" for item in schema.formula.times[:-1]]
        details += [f"stratified by {self._strata()}"] * bool(schema.strata)
        return details + [
            f"competing with {joined(list(map(str, own)))}" for own in [schema.competing] if own
        ]

    def model(self) -> str:
        schema, (hazard, model) = self.fitted.schema, self._names()
        return (
            f"the {hazard} of {event_name(schema)} ({self._events(' events')}) over "
            f"{schema.formula.times[-1].name} with {model} ({'; '.join(self._details())})"
        )


class _FineGrayWords(_CoxWords):
    source = "Fine and Gray 1999"

    def ratio(self) -> str:
        return "subdistribution hazard ratio"

    def mean(self) -> str:
        return "Subdistribution hazard relative to the average row"

    def _names(self) -> tuple[str, str]:
        return "subdistribution hazard", "Fine and Gray's model"

    def _details(self) -> list[str]:
        return [*super()._details(), "Kaplan-Meier weights for censoring, whose error is counted"]


class _MatchedWords(_SetWords):
    def ratio(self) -> str:
        return "odds ratio"

    def mean(self) -> str:
        return "Odds relative to the average row"

    def outcome_facts(self) -> dict[str, str]:
        return super().outcome_facts() | self._strata_facts("Matched sets")

    def model(self) -> str:
        return (
            f"{self.fitted.schema.outcome_name} ({self._events(' cases')}) by exact conditional "
            f"logistic regression within sets matched on {self._strata()} (Breslow and Day 1980)"
        )


@words_of.register
def _of_cox(family: Cox, fitted: Inference) -> Words:
    return _CoxWords(fitted)


@words_of.register
def _of_fine_gray(family: FineGray, fitted: Inference) -> Words:
    return _FineGrayWords(fitted)


@words_of.register
def _of_sets(family: ConditionalLogistic, fitted: Inference) -> Words:
    return _MatchedWords(fitted)
