"""How a Cox model and a matched study are spoken of."""

from ssanova.errors import joined
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, weighted_total, words_of
from ssanova.outcomes.survival.conditional_logistic import ConditionalLogistic
from ssanova.outcomes.survival.cox import Cox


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
        facts["Person-time"] = weighted_total(fitted, fitted.goodness.person_time, unit)
        return facts | self._strata_facts("Strata")

    def model(self) -> str:
        schema = self.fitted.schema
        *start, stop = (item.name for item in schema.formula.times)
        details = [f"{self._ties()}'s rule for ties", *(f"at risk from {name}" for name in start)]
        details += [f"stratified by {self._strata()}"] * bool(schema.strata)
        return (
            f"the hazard of {schema.outcome_name} ({self._events(' events')}) over {stop} with a "
            f"Cox model ({'; '.join(details)})"
        )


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
            f"logistic regression within sets matched on {self._strata()}"
        )


@words_of.register
def _of_cox(family: Cox, fitted: Inference) -> Words:
    return _CoxWords(fitted)


@words_of.register
def _of_sets(family: ConditionalLogistic, fitted: Inference) -> Words:
    return _MatchedWords(fitted)
