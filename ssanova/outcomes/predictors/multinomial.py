"""Unordered levels, by the multinomial logit.

The predictors are orthogonal contrasts of the levels' log chances, and a subspace has one lambda
for them all. So the penalty is on each level's departure from the mean over the levels, and no
level is special. Only `params` and the default ratios are against the first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import helmert

from ssanova.arrays import Array
from ssanova.data.outcome import Outcome, Status, folded, read_status
from ssanova.data.source import Source, check_outcome
from ssanova.data.table import Table
from ssanova.design.structure import Structure, build_structure, structure_of
from ssanova.errors import SSANOVAError
from ssanova.fitting.state import FitState
from ssanova.fitting.warnings import separated_outcome
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import outcome_title, words_of
from ssanova.inference.core.posterior import View
from ssanova.likelihoods.links import LOGIT
from ssanova.outcomes.predictors.levels import Categorical, LevelWords, read_levels
from ssanova.outcomes.predictors.likelihood import Joint
from ssanova.outcomes.predictors.structure import check_no_groups, copied
from ssanova.seams import saved


@saved("multinomial", "link levels ranks")
@dataclass(frozen=True)
class Multinomial(Categorical):
    """The contrasts follow the `ranks` of the labels, so that even rounding ignores their order."""

    ranks: tuple[int, ...] = ()

    distribution, names = "multinomial", {"multinomial": {"link": LOGIT}}

    @cached_property
    def contrasts(self) -> Array:
        """The predictors' weights (rows) in each level. Any two levels are a unit apart."""
        return -helmert(self.levels)[:, list(self.ranks)] / np.sqrt(2)

    def _softmax(self, eta: Array) -> tuple[Array, Array]:
        """Return the chances, and their logarithms."""
        logs = self.contrasts.T @ eta
        logs -= logs.max(axis=0)
        chances = np.exp(logs)
        total = chances.sum(axis=0)
        return chances / total, logs - np.log(total)

    def joint(self, y: Array, eta: Array, weight: Array) -> Joint:
        (chances, logs), places = self._softmax(eta), y.astype(np.intp)
        # Written in the other levels' chances, a departure does not cancel where one is certain.
        apart = self.contrasts.T[:, :, None] - self.contrasts
        departures, rows = apart @ chances, np.arange(len(y))
        score = weight * departures[places, :, rows].T
        departures *= np.sqrt(weight * chances)[:, None]
        return Joint(-weight * logs[places, rows], score, departures)

    def chances(self, eta: Array) -> Array:
        return self._softmax(eta)[0]

    def chance_slopes(self, eta: Array, members: Array) -> Array:
        chances = self.chances(eta)
        inside, outside = (self.contrasts * own @ chances for own in (members, ~members))
        return inside * (~members @ chances) - outside * (members @ chances)

    def constants(self, table: Table) -> Array:
        return 2 * self.contrasts @ np.log(self.shares(table))

    def as_parameters(self, weights: Array) -> Array:
        against = self.contrasts[:, 1:] - self.contrasts[:, :1]
        return (weights.reshape(len(weights), -1, len(against)) @ against).reshape(weights.shape)

    def link_views(self, labels: tuple[Any, ...], places: list[int]) -> dict[Any, View]:
        def view(one: int, other: int, name: Any) -> View:
            weights = self.contrasts[:, one] - self.contrasts[:, other]
            return View(weights, self.link, f"{name} vs {labels[other]}")

        if not places and self.levels > 2:
            return {label: view(k, 0, "each level") for k, label in enumerate(labels) if k}
        one, other, *rest = *(places or [1]), 0
        if one == other or rest[1:]:
            raise SSANOVAError(
                f"A ratio is of one level against another, which by default is {labels[0]!r}. "
                f"Write level={labels[-1]!r}, or a pair such as level={(labels[0], labels[-1])!r}."
            )
        return {None: view(one, other, labels[one])}


@read_status.register
def _levels(family: Multinomial, outcome: Outcome) -> Status:
    return Status(read_levels(family, outcome))


@check_outcome.register
def _rank_levels(family: Multinomial, source: Source) -> None:
    schema = source.schema
    if schema.has_offsets:
        raise SSANOVAError(
            "An offset that all the levels share has no effect on a multinomial model. Remove it."
        )
    check_no_groups(source, "A multinomial model")
    ranks = tuple(np.argsort(np.argsort(list(map(folded, schema.labels)))).tolist())
    source.schema = replace(schema, family=replace(family, levels=len(ranks), ranks=ranks))


@structure_of.register
def _for_each_level(family: Multinomial, source: Source, scope: Mapping[str, Any]) -> Structure:
    prefixes = [f"{label}: " for label in source.schema.labels[1:]]
    return copied(build_structure(source, scope), "the levels", 0, prefixes)


@separated_outcome.register
def _separated_level(family: Multinomial, state: FitState) -> str:
    """Name the levels that Newton's step still takes away from the rest, in some row."""
    schema, sample = state.task.source.schema, state.task.source.sample
    moves = family.contrasts.T @ state.eta(sample, state.fit.step)
    moves = np.abs(moves - np.median(moves, axis=0)).max(axis=1)
    levels = (repr(schema.labels[k]) for k in np.flatnonzero(moves > moves.max() / 2))
    return f"whether {schema.outcome_name} is {' or '.join(levels)}"


class _MultinomialWords(LevelWords):
    def ratio(self) -> str:
        view = self.fitted.view
        return "odds ratio" + f" ({self._text})" * bool(view and not view.function)

    def link_scale(self) -> str:
        return "log odds" + f" of {self._text}" * bool(self._text)

    def outcome_facts(self) -> dict[str, str]:
        return {"Levels": self._listed(", "), "Reference": str(self.fitted.schema.labels[0])}

    def notes(self) -> list[str]:
        return [
            f"Each odds ratio is of one level against {self.fitted.schema.labels[0]}. The test and "
            "the edf of a term are for all the levels together."
        ]

    def model(self) -> str:
        return (
            f"{outcome_title(self.fitted)} ({self._listed(', ')}) with a {self._kind()}multinomial "
            "logistic model"
            + ", whose penalties treat all the levels alike"
            * bool(self.fitted.design.penalised)
        )


@words_of.register
def _words(family: Multinomial, fitted: Inference) -> LevelWords:
    return _MultinomialWords(fitted)
