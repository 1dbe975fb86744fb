"""Cole and Green's (1992) model: ``((y / M)^L - 1) / (L S)`` is standard normal.

The predictors are log M, log S and L. The information is theirs, to second order in S.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.data.cautions import SAMPLING_WEIGHTS
from ssanova.data.source import Source, check_outcome
from ssanova.data.table import Table
from ssanova.design.latent import inadequacy
from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import outcome_title, words_of
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG
from ssanova.linalg.rows import Block
from ssanova.outcomes.predictors.dispersion import with_formulas
from ssanova.outcomes.predictors.distributions import Distributional, DistributionWords
from ssanova.outcomes.predictors.likelihood import Joint
from ssanova.seams import saved
from ssanova.smoothing.problem import Fit

_SERIES = 1e-4  # below this, two terms of a series are closer than a difference that cancels
# The mean chance of a z-score that no positive outcome has, at which the model is refused trust.
# It is then a sixth of the tail beyond a 3rd centile.
_MOST_LOST = 0.005
_SLICES = special.ndtri(np.arange(0.5, 100) / 100)  # the middles of equal parts of a normal


@saved("lms", "link")
@dataclass(frozen=True)
class Lms(Distributional):
    distribution, names, positive = "lms", {"lms": {"link": LOG}}, True
    formulas, power = ("dispersion", "skewness"), 2

    def half_deviance(self, y: Array, mu: Array) -> Array:
        """That with no skewness, and a unit S."""
        return np.log(y / mu) ** 2 / 2

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0

    def joint(self, y: Array, eta: Array, weight: Array) -> Joint:
        log_ratio, spread, power = np.log(y) - eta[0], np.exp(eta[1]), eta[2]
        t, scaled = power * log_ratio, log_ratio / spread
        growth, is_small = np.expm1(t), np.abs(t) < _SERIES
        safe = np.where(is_small, 1, t)
        mean = np.where(is_small, 1 + t / 2 + t * t / 6, growth / safe)
        slope = np.where(is_small, 1 / 2 + t / 3, (1 + growth - mean) / safe)
        z = scaled * mean
        excess = z * z - 1
        score = np.array(
            [z / spread + power * excess, excess, log_ratio * (1 - z * scaled * slope)]
        )
        # The roots are the scores' parts along the first three Hermite polynomials of z.
        roots = np.zeros((3, *eta.shape))
        roots[0, 0], roots[0, 2], roots[2, 2] = 1 / spread, -spread / 2, np.sqrt(1.5) * spread
        roots[1, 0], roots[1, 1], roots[1, 2] = power, 1, power * spread**2 / 2
        roots[1] *= np.sqrt(2)
        return Joint(z * z / 2 + eta[1] - t, score, roots)

    def weight_derivatives(self, y: Array, eta: Array, weight: Array) -> tuple[Array, Array]:
        """The median's weight is ``1 / S^2 + 2 L^2``."""
        own, nothing = np.exp(-2 * eta[1]), np.zeros(len(y))
        return np.array([nothing, -2 * own, 4 * eta[2]]), np.array([nothing, 4 * own, nothing + 4])

    def log_density(self, y: Array, eta: Array, weight: Array) -> Array:
        return super().log_density(y, eta, weight) - np.log(y * np.sqrt(2 * np.pi))

    def constants(self, table: Table) -> Array:
        logs = np.log(table.y) - table.offset
        centre = np.average(logs, weights=table.freq)
        return np.array(
            [centre, np.log(np.average((logs - centre) ** 2, weights=table.freq)) / 2, 0]
        )

    def centile(self, eta: Array, z: Array | float) -> Array:
        """It is 0 or infinite beyond the z-scores that a positive outcome can have."""
        spread = z * np.exp(eta[1])
        t = eta[2] * spread
        with np.errstate(all="ignore"):
            return np.exp(eta[0] + spread * np.where(t == 0, 1, np.log1p(np.maximum(t, -1)) / t))

    def mean(self, eta: Array) -> Array:
        """It leaves out the far tails, which for a negative L have no finite mean."""
        return np.mean([self.centile(eta, z) for z in _SLICES], axis=0)

    def zscore(self, y: Array, eta: Array, weight: Array) -> Array:
        log_ratio = np.log(y) - eta[0]
        return log_ratio * special.exprel(eta[2] * log_ratio) / np.exp(eta[1])


@with_formulas.register
def _all_three(
    family: Lms, given: Collection[str], sampled: bool
) -> tuple[Likelihood, tuple[str, ...]]:
    return replace(family, estimate_shape=True, sampled=sampled), family.formulas


@check_outcome.register
def _no_precisions(family: Lms, source: Source) -> None:
    check_outcome.dispatch(Distributional)(family, source)
    if "var_weights" in source.schema.arguments:
        raise SSANOVAError(
            "var_weights= are precisions, and family='lms' models the spread itself. Pass "
            f"freq_weights= for repeated rows. {SAMPLING_WEIGHTS}"
        )


def _lost(block: Block, beta: Array) -> Array:
    _, spread, power = block.x.eta(beta, block.offset)
    return block.count @ special.ndtr(-np.exp(-spread) / (np.abs(power) + np.sqrt(TINY)))


@inadequacy.register
def _truncated(family: Lms, fit: Fit) -> str | None:
    share = fit.problem.rows.sum(partial(_lost, beta=fit.beta)) / fit.problem.count
    if not share > _MOST_LOST:
        return None
    return (
        f"The spread and the skewness are so large that {share:.1%} of the fitted distribution "
        "falls on no positive outcome, so its outer centiles and z-scores are wrong. Use "
        "family='gamma' or 'gaussian' with dispersion=, or transform the outcome."
    )


class _LmsWords(DistributionWords):
    titles = {"dispersion": "coefficient of variation S", "skewness": "Box-Cox power L"}

    def _centre(self) -> str:
        return "Median"

    def ratio(self) -> str:
        return "median ratio"

    def notes(self) -> list[str]:
        return [
            "The main formula is for log M, the median; the dispersion's for log S, the "
            "coefficient of variation; and the skewness's for L, the Box-Cox power."
        ]

    def model(self) -> str:
        return (
            f"the distribution of {outcome_title(self.fitted)} by the LMS method (Cole and Green "
            "1992), with log links for the median and the coefficient of variation"
        )


@words_of.register
def _words(family: Lms, fitted: Inference) -> DistributionWords:
    return _LmsWords(fitted)
