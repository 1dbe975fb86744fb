"""Continuous outcomes whose spread, and perhaps whose shape, have formulas of their own.

The second predictor is the log of a dispersion. It is estimated by restricted likelihood, which
gives back the variance that fitting the first has taken from the residuals (Smyth and Verbyla
1999). Without that, it would fall without limit wherever the first can pass through a lone row.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.data.source import Source, check_outcome
from ssanova.design.structure import Structure, structure_of
from ssanova.errors import check_choice
from ssanova.fitting.kernels import charts_growth
from ssanova.fitting.task import settled
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, capitalised, outcome_title
from ssanova.inference.core.posterior import View
from ssanova.inference.estimands.views import check_no_level, views_of
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.likelihoods.links import IDENTITY, LOG
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import Block, Rows
from ssanova.outcomes.predictors.likelihood import SeveralPredictors
from ssanova.outcomes.predictors.structure import check_no_groups, of_formulas
from ssanova.smoothing.newton import with_best_shape
from ssanova.smoothing.pirls import pirls
from ssanova.smoothing.problem import Fit

_STEP = 1e-4  # of a row's standard error, for a central difference that has about eight digits
_LINKS = {"dispersion": LOG, "skewness": IDENTITY}


@dataclass(frozen=True)
class Distributional(SeveralPredictors):
    """The restriction adds `tilt` to the score. That is its shape, and follows the fit."""

    tilt: Array | None = field(default=None, compare=False)

    formulas: ClassVar[tuple[str, ...]]  # the names of the predictors after the first
    power: ClassVar[int]  # of the dispersion, in the variance
    canonical = has_scale = can_separate = False

    @abstractmethod
    def centile(self, eta: Array, z: Array | float) -> Array:
        """Return the outcome of unit weight that has a z-score."""

    @abstractmethod
    def zscore(self, y: Array, eta: Array, weight: Array) -> Array:
        """Return the normal quantile of the share of outcomes that are lower."""

    def mean(self, eta: Array) -> Array:
        return self.link.mean(eta[0])

    def steps(self, y: Array, eta: Array) -> Array:
        """Return a small move of each predictor (the first axis) alone, whatever its units."""
        information = np.square(self.joint(y, eta, np.ones(len(y))).roots).sum(axis=0)
        return np.eye(len(eta))[:, :, None] * _STEP / np.sqrt(information)

    def _block_hessian(self, block: Block, beta: Array) -> Array:
        x = block.x.by_predictor
        eta = x.eta(beta, block.offset)
        with np.errstate(all="ignore"):
            slopes = [
                (self._at(block, eta - step).score - self._at(block, eta + step).score) / step[k]
                for k, step in enumerate(self.steps(block.y, eta))
            ]
            return x.gram(lambda j, k: block.count * slopes[j][k] / 2)

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        sums = super().sums(rows, beta, gram)
        if self.tilt is None:
            return sums
        return sums._replace(loss=sums.loss - self.tilt @ beta, score=sums.score + self.tilt)

    @property
    def awaits_shape(self) -> bool:
        return self.estimate_shape and self.tilt is None

    def for_other_columns(self) -> Self:
        return replace(self, tilt=None)

    def _first_weights(self, block: Block, beta: Array) -> Array:
        roots = self._at(block, block.x.eta(beta, block.offset)).roots[:, 0]
        return block.count * np.einsum("ri,ri->i", roots, roots)

    def _restriction(self, block: Block, beta: Array, inverse: Array) -> Array:
        x, scores = block.x.by_predictor, np.zeros((1 + len(self.formulas), len(block.y)))
        scores[1] = self._first_weights(block, beta) * x.quadratic(0, inverse)
        return x.project(scores) * self.power / 2

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Self, Array, float]:
        tilt = rows.sum(partial(self._restriction, beta=beta, inverse=factor.inverse))
        change = tilt - (0 if self.tilt is None else self.tilt)
        moved = float(np.linalg.norm(factor.root @ change))
        is_new = moved > tolerance or self.tilt is None
        return (replace(self, tilt=tilt), beta, moved) if is_new else (self, beta, 0.0)

    def weight_changes(self, block: Block, beta: Array, moves: Array) -> Array:
        """Return what some moves (rows) of the dispersion do to the first predictor's X'WX."""
        x, weights = block.x.by_predictor, self._first_weights(block, beta)
        return np.array([x.block(0, 0, -self.power * weights * own) for own in x.predict(1, moves)])


@check_outcome.register
def _checked(family: Distributional, source: Source) -> None:
    check_outcome.dispatch(Likelihood)(family, source)
    check_no_groups(source, "A model of the dispersion")


@structure_of.register
def _structure(family: Distributional, source: Source, scope: Mapping[str, Any]) -> Structure:
    return of_formulas(source, scope)


@charts_growth.register
def _growth(family: Distributional) -> bool:
    return True


@settled.register
def _with_gentle_curves(family: Distributional, fit: Fit) -> Fit:
    """About a constant, the residuals hold the whole trend, and would ask for a wild dispersion."""
    return pirls(with_best_shape(fit)[0], Tolerance(1.0, np.inf))[0]


@views_of.register
def _views(family: Distributional, fitted: Inference, which: str, level: Any) -> dict[Any, View]:
    check_choice("which", which, ("mean", "linear", *family.formulas))
    check_no_level(family, level)
    if which not in family.formulas:
        return {}
    weights = np.eye(1 + len(family.formulas))[1 + family.formulas.index(which)]
    return {None: View(weights, _LINKS[which], which)}


class DistributionWords(Words):
    """A view is of a further predictor, whose name is among its `titles`, or of a centile."""

    titles: ClassVar[dict[str, str]]

    @property
    def is_risk(self) -> bool:
        return False

    def _centre(self) -> str:
        return "Mean"

    def mean(self) -> str:
        view, title = self.fitted.view, outcome_title(self.fitted)
        if view is None:
            return f"{self._centre()} {title}"
        return f"{capitalised(self.titles.get(view.text, view.text))} of {title}"

    def link_scale(self) -> str:
        if (view := self.fitted.view) is None or view.function:
            return super().link_scale()
        return "log " * (view.link == LOG) + self.titles[view.text]

    def outcome_facts(self) -> dict[str, str]:
        return {}

    def fit_facts(self) -> dict[str, str]:
        return {}
