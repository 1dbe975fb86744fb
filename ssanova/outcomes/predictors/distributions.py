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
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.data.source import Source, check_outcome
from ssanova.design.structure import Structure, structure_of
from ssanova.errors import check_choice
from ssanova.fitting.kernels import charts_growth
from ssanova.fitting.routes import surer_optimizers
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


class Restriction(NamedTuple):
    """Half the log determinant of the first predictor's information, near a `centre` of beta.

    Its `curvature` is that of an upper bound. With its slope alone, the loss would have no minimum
    in a lone row's dispersion.
    """

    centre: Array
    slope: Array
    curvature: Array

    def at(self, beta: Array) -> tuple[float, Array]:
        bend = self.curvature @ (change := beta - self.centre)
        return change @ (self.slope + bend / 2), self.slope + bend


@dataclass(frozen=True)
class Distributional(SeveralPredictors):
    """The `restriction` is added to the loss. That is its shape, and follows the fit.

    If the rows were `sampled`, their counts are sampling weights and not repeats.
    """

    restriction: Restriction | None = field(default=None, compare=False)
    sampled: bool = field(default=False, compare=False)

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

    def observed_information(self, rows: Rows, beta: Array) -> Array:
        own = super().observed_information(rows, beta)
        return own + self.restriction.curvature if self.restriction else own

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        sums = super().sums(rows, beta, gram)
        if self.restriction is None:
            return sums
        value, slope = self.restriction.at(beta)
        return sums._replace(loss=sums.loss + value, score=sums.score - slope)

    @property
    def awaits_shape(self) -> bool:
        return self.estimate_shape and self.restriction is None

    def for_other_columns(self) -> Self:
        return replace(self, restriction=None)

    def weight_derivatives(self, y: Array, eta: Array, weight: Array) -> tuple[Array, Array]:
        """Return the slopes and curvatures of the first predictor's weight in each later one."""
        own = np.square(self.joint(y, eta, weight).roots[:, 0]).sum(axis=0)
        return np.array([0 * own, -own]), np.array([0 * own, own])

    def _derivatives(self, block: Block, beta: Array) -> Array:
        with np.errstate(all="ignore"):
            found = self.weight_derivatives(
                block.y, block.x.eta(beta, block.offset), block.precision
            )
        return block.count * np.array(found)

    def _restriction(self, block: Block, beta: Array, inverse: Array) -> tuple[Array, Array]:
        x = block.x.by_predictor
        # Repeats share a row's leverage. A sampled row has all of it, for each whom it stands for.
        variance = x.quadratic(0, inverse).clip(0) * (block.count if self.sampled else 1)
        slopes, curvatures = self._derivatives(block, beta) * variance / 2
        return x.project(slopes), x.gram(lambda j, k: curvatures[j] * (j == k))

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Self, Array, float]:
        sums = rows.sum(partial(self._restriction, beta=beta, inverse=factor.inverse))
        found, old = Restriction(beta, *sums), self.restriction
        moved = float(np.linalg.norm(factor.root @ (found.slope - (old.at(beta)[1] if old else 0))))
        is_new = moved > tolerance or old is None
        return (replace(self, restriction=found), beta, moved) if is_new else (self, beta, 0.0)

    def weight_changes(self, block: Block, beta: Array, moves: Array) -> Array:
        """Return what some moves (rows) of the dispersion do to the first predictor's X'WX."""
        x, weights = block.x.by_predictor, self._derivatives(block, beta)[0, 1]
        return np.array([x.block(0, 0, weights * own) for own in x.predict(1, moves)])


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


@surer_optimizers.register
def _none_surer(family: Distributional) -> tuple[str, ...]:
    """A search stalls when the restriction will not settle, and the others hold that."""
    return ()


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
