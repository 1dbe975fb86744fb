"""What ordinal and multinomial outcomes share: their levels, and the chance of each."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.outcome import (
    MOST_GRADES,
    Outcome,
    constant_outcome,
    distinct_values,
    folded,
    whole_number,
)
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, check_choice, quoted, warn
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, outcome_title
from ssanova.inference.core.posterior import View
from ssanova.inference.estimands.population.measures import Measure, Request, measure_of
from ssanova.inference.estimands.views import views_of
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.outcomes.predictors.likelihood import SeveralPredictors


@dataclass(frozen=True)
class Categorical(SeveralPredictors):
    """An outcome of some `levels`, numbered from 0, with one linear predictor fewer."""

    levels: int = 0

    discrete, canonical = True, True

    @abstractmethod
    def chances(self, eta: Array) -> Array:
        """Return each level's (rows) probability."""

    @abstractmethod
    def chance_slopes(self, eta: Array, members: Array) -> Array:
        """Return the slope in each predictor of the probability of the levels that are marked."""

    @abstractmethod
    def link_views(self, labels: tuple[Any, ...], places: list[int]) -> dict[Any, View]:
        """Return the views on the link scale of the levels that were named, if any were."""

    def log_odds(self, members: Array, eta: Array) -> tuple[Array, Array]:
        """Return those of the levels that are marked, and their slopes."""
        inside, outside = np.array([members, ~members]) @ self.chances(eta) + np.sqrt(TINY)
        return np.log(inside / outside), self.chance_slopes(eta, members) / (inside * outside)

    def shares(self, table: Table) -> Array:
        totals = np.bincount(table.y.astype(np.intp), table.freq * table.weight, self.levels)
        return totals / totals.sum()

    def half_deviance(self, y: Array, mu: Array) -> Array:
        """The mean is the chance of the level that was seen."""
        return -np.log(mu)

    def code_of(self, place: int) -> float:
        return place

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0


def read_levels(family: Categorical, outcome: Outcome) -> tuple[Any, ...]:
    """Return the levels that have rows; those that differ only by case or spaces are one."""
    outcome.check_not_censored(family)
    name, values = outcome.name, distinct_values(outcome.column)[0]
    if outcome.event is not None:
        raise SSANOVAError(
            f"event= is for an outcome of two values, and this model is {family.name}. Leave it "
            "out, and name a level where you ask for an estimate, with level=."
        )
    first = {folded(value): value for value in reversed(values)}
    levels = tuple(whole_number(value) for value in values if first[folded(value)] is value)
    if len(levels) == 1:
        raise constant_outcome(name, levels[0])
    if len(levels) > MOST_GRADES:
        raise SSANOVAError(
            f"The outcome {name} has more than {MOST_GRADES} values ({quoted(levels, 3)}), which "
            f"is the limit for family={family.name!r}. Merge them, or use a continuous family."
        )
    whole = outcome.whole
    offered = getattr(whole, "categories", ()) if outcome.declared else distinct_values(whole)[0]
    if empty := [it for it in offered if folded(it) not in first and not pd.isna(it)]:
        warn(
            f"The outcome {name} has no rows at {quoted(empty)}, which is left out and has no "
            "probability. Check the rows dropped, or call .cat.remove_unused_categories()."
        )
    return levels


def places_of(schema: Schema, level: Any) -> list[int]:
    """Read a level, or a list of them."""
    given = list(level) if pd.api.types.is_list_like(level) else [level]
    known = list(map(folded, schema.labels))
    if not given or any(folded(item) not in known for item in given):
        raise SSANOVAError(
            f"level={level!r} is not among the levels of {schema.outcome_name}. Choose from "
            f"{quoted(schema.labels, 12)}."
        )
    return [known.index(folded(item)) for item in given]


@views_of.register
def _views(family: Categorical, fitted: Inference, which: str, level: Any) -> dict[Any, View]:
    check_choice("which", which, ("mean", "linear"))
    labels = fitted.schema.labels
    places = [] if level is None else places_of(fitted.schema, level)
    if which == "linear":
        return family.link_views(labels, places)

    def chance(own: list[int], text: str) -> View:
        members = np.isin(np.arange(family.levels), own)
        function = partial(family.log_odds, members)
        return View(np.eye(family.levels - 1)[0], family.link, text, function, members)

    if not places:
        return {label: chance([k], "at each level") for k, label in enumerate(labels)}
    if len(set(places)) == family.levels:
        raise SSANOVAError(f"level={level!r} has every level, whose chance is 1. Leave one out.")
    return {None: chance(places, "= " + " or ".join(str(labels[k]) for k in places))}


@measure_of.register
def _measure(family: Categorical, fitted: Inference, request: Request) -> Measure:
    return replace(measure_of.dispatch(Likelihood)(family, fitted, request), weighted=True)


class LevelWords(Words):
    @property
    def is_risk(self) -> bool:
        return True

    @property
    def _text(self) -> str:
        return self.fitted.view.text if self.fitted.view else ""

    def mean(self) -> str:
        return f"Probability of {outcome_title(self.fitted)} {self._text}".rstrip()

    def _listed(self, separator: str) -> str:
        return separator.join(map(str, self.fitted.schema.labels))

    def _kind(self) -> str:
        kind = "smoothing spline ANOVA " * bool(self.fitted.design.penalised)
        return kind + "mixed " * bool(self.fitted.schema.groupings)
