"""Ordered levels, by cumulative logits: ``logit P(Y > k) = eta - zeta_k`` (McCullagh 1980).

The first predictor is the log odds of being above the lowest level. Each of the others is a
constant, which it takes to reach the log odds of being above one of the higher levels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ssanova.arrays import Array
from ssanova.data.outcome import MOST_GRADES, Outcome, Status, distinct_values, read_status
from ssanova.data.source import Source, check_outcome
from ssanova.data.table import Table, constant
from ssanova.design.products import Product, grid
from ssanova.design.structure import Structure, build_structure, structure_of
from ssanova.errors import SSANOVAError, quoted
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import outcome_title, words_of
from ssanova.inference.core.posterior import View
from ssanova.kernels.marginal import NULL
from ssanova.likelihoods.likelihood import RowDerivatives
from ssanova.likelihoods.links import LOGIT
from ssanova.linalg.rows import Block
from ssanova.mixed.rows import unfolded
from ssanova.outcomes.predictors.levels import Categorical, LevelWords, read_levels
from ssanova.outcomes.predictors.likelihood import Joint
from ssanova.outcomes.predictors.structure import add_predictors
from ssanova.seams import saved

_GAP = 2.0  # the outcome of an unfolded row that stands for the gap between two thresholds


def _logistic(eta: Array) -> tuple[Array, Array, Array]:
    """Return the loss of a nonevent, the chance of an event and its slope, exact in the tails."""
    odds = np.exp(-np.abs(eta))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    return np.log1p(odds) + np.maximum(eta, 0), np.where(eta > 0, larger, smaller), larger * smaller


def _gap(width: Array) -> tuple[Array, Array, Array]:
    """Return the loss of a gap between thresholds, its score and its information."""
    score = 1 / np.expm1(width)
    return np.where(width > 0, np.log1p(score), np.nan), score, score * (1 + score)


@saved("ordinal", "link levels")
@dataclass(frozen=True)
class Ordinal(Categorical):
    """The chance of a level is ``expit(u) expit(-l) (1 - exp(l - u))``, for the log odds u and l
    of reaching it and of passing it. So a row is two binary rows, and a term in the thresholds."""

    distribution, names = "ordinal", {"ordinal": {"link": LOGIT}}

    @cached_property
    def thresholds(self) -> Array:
        """The predictors' weights (rows) in the log odds of being above each level but the last."""
        return np.maximum(np.eye(self.levels - 1), np.eye(self.levels - 1)[:, :1])

    def _around(self, y: Array) -> tuple[Array, Array]:
        """Return the weights in u and in l, which at the ends are those of the nearest."""
        places = y.astype(np.intp)
        return tuple(self.thresholds.take(places + side, 1, mode="clip") for side in (-1, 0))  # type: ignore[return-value]

    def joint(self, y: Array, eta: Array, weight: Array) -> Joint:
        reaching, passing = self._around(y)
        upper = np.where(y > 0, np.einsum("ki,ki->i", reaching, eta), np.inf)
        lower = np.where(y < self.levels - 1, np.einsum("ki,ki->i", passing, eta), -np.inf)
        loss, score, information = map(
            np.array, zip(_logistic(-upper), _logistic(lower), _gap(upper - lower), strict=True)
        )
        directions = np.array([reaching, -passing, reaching - passing])
        score = weight * np.einsum("rki,ri->ki", directions, score)
        directions *= np.sqrt(weight * information)[:, None]
        return Joint(weight * loss.sum(axis=0), score, directions)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        """Evaluate rows that are `unfolded`."""
        sign = np.where(y == 1, -1.0, 1.0)
        with np.errstate(all="ignore"):
            loss, score, weight = _logistic(sign * eta)
            score, is_gap = -sign * score, y == _GAP
            dlog_weight = 1 - 2 * (mean := y - score)
            loss[is_gap], score[is_gap], weight[is_gap] = _gap(eta[is_gap])
        return RowDerivatives(mean, loss, score, weight, dlog_weight, weight)

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        """The information is the expected, so that a residual over its root has no bias."""
        weight = (1 - np.sum(self.chances(eta) ** 3, axis=0)) / 3
        return super().on_sample(block, eta)._replace(weight=np.maximum(weight, 0))

    def chances(self, eta: Array) -> Array:
        above = self.thresholds.T @ eta
        result = np.ones((self.levels, eta.shape[1]))
        result[1:] *= expit(above)
        result[:-1] *= expit(-above)
        result[1:-1] *= -np.expm1(np.diff(above, axis=0))
        return result

    def chance_slopes(self, eta: Array, members: Array) -> Array:
        return self.thresholds * np.diff(1.0 * members) @ _logistic(self.thresholds.T @ eta)[2]

    def constants(self, table: Table) -> Array:
        above = logit(np.cumsum(self.shares(table)[::-1])[-2::-1])
        return np.linalg.solve(
            self.thresholds.T, above - np.average(table.offset, weights=table.freq)
        )

    def as_parameters(self, weights: Array) -> Array:
        constants, others = np.hsplit(weights, [self.levels - 1])
        return np.hstack([-constants @ self.thresholds, others])

    def link_views(self, labels: tuple[Any, ...], places: list[int]) -> dict[Any, View]:
        if not places:
            return {}
        if places[1:] or not places[0]:
            raise SSANOVAError(
                "On the link scale, level= asks for the log odds of one level or higher. Choose "
                f"one of {quoted(labels[1:], 12)}."
            )
        weights = self.thresholds[:, places[0] - 1]
        return {None: View(weights, self.link, f"= {labels[places[0]]} or higher")}


@read_status.register
def _ordered_levels(family: Ordinal, outcome: Outcome) -> Status:
    (values, numeric), name = distinct_values(outcome.column), outcome.name
    is_ordered = getattr(outcome.column, "ordered", False)
    if not (is_ordered or numeric or all(isinstance(value, bool) for value in values)):
        raise SSANOVAError(
            f"The outcome {name} has labels in no declared order. Put them in order from the "
            f"lowest, in this line: data[{name!r}] = pd.Categorical(data[{name!r}], "
            f"{values[:MOST_GRADES]!r}, ordered=True). If they have none, use family='multinomial'."
        )
    levels = read_levels(family, outcome)
    return Status(levels if is_ordered else tuple(sorted(levels)))


@check_outcome.register
def _count_levels(family: Ordinal, source: Source) -> None:
    schema = source.schema
    source.schema = replace(schema, family=replace(family, levels=len(schema.labels)))


@structure_of.register
def _with_thresholds(family: Ordinal, source: Source, scope: Mapping[str, Any]) -> Structure:
    result, labels, key = build_structure(source, scope), source.schema.labels, "the thresholds"
    (intercept, _), *others = result.unpenalised.items()
    first, *names = (f"{low}|{high}" for low, high in zip(labels, labels[1:], strict=False))
    add_predictors(result, key, 1, len(names))
    steps = Product(key, intercept.term, (key,), (NULL,), grid([len(names)]))
    result.unpenalised = {intercept: [first], **({steps: names} if names else {}), **dict(others)}
    return result


@unfolded.register
def _as_binary_rows(family: Ordinal, table: Table) -> Table:
    y, count, inner = table.y, table.freq * table.weight, np.arange(1, family.levels - 1)
    reached, short = np.flatnonzero(y > 0), np.flatnonzero(y < family.levels - 1)
    loadings = np.hstack(
        [family._around(y[reached])[0], family._around(y[short])[1], -np.diff(family.thresholds)]
    )
    rows, sizes = (
        np.concatenate([reached, short, 0 * inner]),
        [len(reached), len(short), len(inner)],
    )
    counts = np.concatenate(
        [count[reached], count[short], np.bincount(y.astype(int), count)[inner]]
    )
    return replace(
        table[rows],
        y=np.repeat([1, 0, _GAP], sizes),
        offset=table.offset[rows] * loadings[0],
        freq=counts,
        weight=constant(1, len(rows)),
        loadings=loadings,
    )


class _OrdinalWords(LevelWords):
    def link_scale(self) -> str:
        title = outcome_title(self.fitted)
        return f"log odds of {title} {self._text}" if self._text else f"log odds of higher {title}"

    def link_facts(self) -> dict[str, str]:
        return {"Link": "cumulative logit"}

    def outcome_facts(self) -> dict[str, str]:
        return {"Levels": self._listed(" < ")}

    def notes(self) -> list[str]:
        return [
            "An odds ratio above 1 means a higher level, at every threshold alike; "
            "test_proportional_odds() checks that. The odds of being above a threshold fall as its "
            "coefficient rises."
        ]

    def model(self) -> str:
        return (
            f"{outcome_title(self.fitted)} ({self._listed(' < ')}) with a {self._kind()}"
            "proportional-odds model (McCullagh 1980)"
        )


@words_of.register
def _words(family: Ordinal, fitted: Inference) -> LevelWords:
    return _OrdinalWords(fitted)
