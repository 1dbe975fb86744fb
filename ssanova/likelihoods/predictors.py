"""Likelihoods with several linear predictors, which share one X and one beta.

Predictor k is ``X (L_k * beta)``, for the row L_k of some loadings. A column that belongs to one
predictor, as a threshold or a term of the dispersion does, loads on that alone; a proportional
effect loads on all. The solver sees only the sums, and so needs no change.
"""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood, Sums
from ssanova.linalg.rows import Block


@dataclass(frozen=True, eq=False)
class LoadedBlock(Block):
    """Rows with `loadings`: a row for each predictor, and a column for each feature."""

    loadings: Array

    def eta(self, beta: Array) -> Array:
        return self.x.predict(self.loadings * beta) + self.offset


class SeveralPredictors(Likelihood):
    """Its rows are `LoadedBlock`s, on the exact X."""

    canonical, holds_weights, approximate_cv, can_bin = True, True, False, False

    @abstractmethod
    def joint_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return each row's loss, its score by predictor, and its information by pair of them."""

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return self.joint_derivatives(y, self.link(mu))[0]

    def _block_sums(self, block: Block, beta: Array, gram: bool) -> Sums:
        assert isinstance(block, LoadedBlock)
        x, loadings, weight = block.x, block.loadings, block.count * block.precision
        with np.errstate(all="ignore"):
            loss, scores, information = self.joint_derivatives(block.y, block.eta(beta))
        score = np.sum(loadings * [x.project(weight * own) for own in scores], axis=0)
        total = np.zeros((len(beta),) * 2)
        for j, k in combinations_with_replacement(range(len(loadings) * gram), 2):
            shared = np.outer(loadings[j], loadings[k])
            total += (shared + shared.T * (j != k)) * x.gram(weight * information[j, k])
        return Sums(float(weight @ loss), float(weight.sum()), 0.0, score, total if gram else None)
