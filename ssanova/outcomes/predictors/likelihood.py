"""What a likelihood with several linear predictors provides, and its sums over rows.

Each column of X is in one predictor, and they all share one beta. The solver sees only the sums.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.likelihoods.likelihood import Likelihood, RowDerivatives, Sums
from ssanova.linalg.predictors import ByPredictor
from ssanova.linalg.rows import Block


class Joint(NamedTuple):
    """One repeat of each row (the last axis): its loss, and its score in each predictor.

    Its information is the sum of the outer products of its `roots` (the first axis).
    """

    loss: Array
    score: Array
    roots: Array

    def gram(self, x: ByPredictor, count: Array) -> Array:
        roots = self.roots * np.sqrt(count)
        return x.gram(lambda j, k: np.einsum("ri,ri->i", roots[:, j], roots[:, k]))


class SeveralPredictors(Likelihood):
    """Wherever its methods take `eta`, that has a row for each predictor."""

    holds_weights = True
    approximate_cv = can_cross_validate = is_bounded = False

    @property
    def can_bin(self) -> bool:
        return self.link.kind != "power" or not self.positive

    @abstractmethod
    def joint(self, y: Array, eta: Array, weight: Array) -> Joint:
        """Evaluate the rows; the loss is not finite where eta is not valid."""

    @abstractmethod
    def constants(self, table: Table) -> Array:
        """Return about the best constant for each predictor."""

    def log_density(self, y: Array, eta: Array, weight: Array) -> Array:
        return -self.joint(y, eta, weight).loss

    def check_options(self, basis: str, scale: float | None) -> None:
        for given in (f"basis={basis!r}" * (basis != "eigen"), f"scale={scale!r}" * bool(scale)):
            if given:
                raise SSANOVAError(
                    f"{given} needs a model with one linear predictor. Leave it out."
                )

    def _at(self, block: Block, eta: Array) -> Joint:
        with np.errstate(all="ignore"):
            return self.joint(block.y, eta, block.precision)

    def _block_sums(self, block: Block, beta: Array, gram: bool) -> Sums:
        x, count = block.x.by_predictor, block.count
        row = self._at(block, x.eta(beta, block.offset))
        with np.errstate(all="ignore"):
            own = row.gram(x, count) if gram else None
            return Sums(
                float(count @ row.loss), count.sum(), 0.0, x.project(count * row.score), own
            )

    def outer_products(self, block: Block, eta: Array) -> list[tuple[Array | None, Array]]:
        return [(root, block.count) for root in self._at(block, eta).roots]

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        """Evaluate the rows in the first predictor, with the others held."""
        row = self._at(block, eta)
        score = row.score[0] / block.precision
        weight = np.square(row.roots[:, 0]).sum(axis=0) / block.precision + TINY
        return RowDerivatives(self.link.mean(eta[0]), row.loss, score, weight, 0 * weight, weight)
