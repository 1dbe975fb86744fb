"""Continuous outcomes whose spread, and perhaps whose shape, have formulas of their own.

The second predictor is the log of a dispersion. Its unpenalised coefficients are estimated by
restricted likelihood, which gives back the variance that fitting the first has taken from the
residuals (Smyth and Verbyla 1999).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source, check_outcome
from ssanova.design.structure import Structure, structure_of
from ssanova.errors import check_choice
from ssanova.fitting.state import FitState
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import Words, capitalised, outcome_title
from ssanova.inference.core.posterior import View
from ssanova.inference.estimands.views import check_no_level, views_of
from ssanova.inference.groups.variance_components import Groups, read_groups
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.likelihoods.links import IDENTITY, LOG
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.lookup import quadratic_form, weighted_gram
from ssanova.linalg.rows import Block, Rows
from ssanova.outcomes.predictors.likelihood import SeveralPredictors
from ssanova.outcomes.predictors.structure import check_no_groups, of_formulas

_STEP = 1e-4  # of a row's standard error, for a central difference that has about eight digits
_LINKS = {"dispersion": LOG, "skewness": IDENTITY}


@dataclass(frozen=True)
class Distributional(SeveralPredictors):
    """The restriction adds `tilt` to the score of the unpenalised coefficients; it is the shape."""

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
        tilt = np.pad(self.tilt, (0, len(beta) - len(self.tilt)))
        return sums._replace(loss=sums.loss - tilt @ beta, score=sums.score + tilt)

    def _first_weights(self, block: Block, beta: Array) -> Array:
        roots = self._at(block, block.x.eta(beta, block.offset)).roots[:, 0]
        return block.count * np.einsum("ri,ri->i", roots, roots)

    def _restriction(self, block: Block, beta: Array, inverse: Array) -> Array:
        x, scores = block.x.by_predictor, np.zeros((1 + len(self.formulas), len(block.y)))
        own = inverse[np.ix_(x.columns[0], x.columns[0])]
        scores[1] = self._first_weights(block, beta) * quadratic_form(x.features[0], own)
        return x.project(scores) * self.power / 2

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Self, Array, float]:
        size, inverse = int(np.sum(factor.penalty == 0)), factor.inverse
        tilt = rows.sum(partial(self._restriction, beta=beta, inverse=inverse))[:size]
        change = tilt - (0 if self.tilt is None else self.tilt)
        moved = float(np.sqrt(abs(change @ inverse[:size, :size] @ change)))
        return (replace(self, tilt=tilt), beta, moved) if moved > tolerance else (self, beta, 0.0)

    def weight_changes(self, block: Block, beta: Array, moves: Array) -> Array:
        """Return what some moves (rows) of the dispersion do to the first predictor's X'WX."""
        x, weights = block.x.by_predictor, self._first_weights(block, beta)
        changes = -self.power * moves[:, x.columns[1]] @ x.features[1]
        return np.array([weighted_gram(x.features[0], weights * own) for own in changes])


@check_outcome.register
def _checked(family: Distributional, source: Source) -> None:
    check_outcome.dispatch(Likelihood)(family, source)
    check_no_groups(source, "A model of the dispersion")


@structure_of.register
def _structure(family: Distributional, source: Source, scope: Mapping[str, Any]) -> Structure:
    return of_formulas(source, scope)


@read_groups.register
def _estimated_spread(
    family: Distributional, state: FitState, scale: float, edf: dict[str, float]
) -> Groups:
    """An error in the dispersion moves the covariance of beta, and so costs degrees of freedom."""
    fit, design = state.fit, state.basis.design
    found = Groups(replace(family, estimate_shape=False, tilt=None), (), edf)
    if state.options.variance.is_empirical or not state.converged:
        return found
    inverse, own = fit.factor.inverse, design.predictor_of == 0
    free = (design.predictor_of == 1) & (design.subspace_of < 0)
    moves = np.zeros((free.sum(), len(free)))
    moves[:, free] = np.linalg.cholesky(inverse[free][:, free]).T
    changes = fit.problem.rows.sum(partial(family.weight_changes, beta=fit.beta, moves=moves))
    return found._replace(changes=-inverse[:, own] @ changes @ inverse[own])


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
