"""A family whose log dispersion has a formula: a double generalised linear model (Smyth 1989)."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import words_of
from ssanova.inference.core.predictive import outcome_distribution
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.outcomes.predictors.distributions import Distributional, DistributionWords
from ssanova.outcomes.predictors.likelihood import Joint
from ssanova.seams import saved, seam

_OF_THE_MEAN = "link shape distribution positive has_units"


@saved("dispersed", "base")
@dataclass(frozen=True, kw_only=True)
class Dispersed(Distributional):
    """The predictors are the `base` family's, and the log of its dispersion."""

    link: Any = field(init=False)
    base: Likelihood

    formulas, power, has_units = ("dispersion",), 1, False

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in _OF_THE_MEAN.split()})

    def half_deviance(self, y: Array, mu: Array) -> Array:
        return self.base.half_deviance(y, mu)

    def refusal(self, y: Array) -> tuple[Array, str]:
        return self.base.refusal(y)

    def size(self, mean: float, mean_square: float) -> float:
        return 1.0

    def joint(self, y: Array, eta: Array, weight: Array) -> Joint:
        row, precision = self.base.derivatives(y, eta[0]), weight * np.exp(-eta[1])
        value, slope, information = self.base.normaliser(precision)
        loss, roots = precision * row.loss, np.zeros((2, *eta.shape))
        roots[0, 0], roots[1, 1] = np.sqrt(precision * row.weight), np.sqrt(information)
        return Joint(loss + value, np.array([precision * row.score, loss - slope]), roots)

    def constants(self, table: Table) -> Array:
        weight = table.freq * table.weight
        eta = self.base.constant(np.average(table.y, weights=weight), table.offset, weight)
        loss = self.base.derivatives(table.y, eta + table.offset).loss
        return np.array([eta, np.log(2 * weight @ loss / table.freq.sum())])

    def _distribution(self, eta: Array, weight: Any = 1.0) -> Any:
        return outcome_distribution(self.base, self.link.mean(eta[0]), np.exp(eta[1]), weight)

    def log_density(self, y: Array, eta: Array, weight: Array) -> Array:
        return self._distribution(eta, weight).logpdf(y)

    def centile(self, eta: Array, z: Array | float) -> Array:
        if self.base.quadratic:
            return eta[0] + z * np.exp(eta[1] / 2)
        return self._distribution(eta).ppf(special.ndtr(z))

    def zscore(self, y: Array, eta: Array, weight: Array) -> Array:
        distribution = self._distribution(eta, weight)
        below, above = distribution.logcdf(y), distribution.logsf(y)
        return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))


@seam
def with_formulas(
    family: Likelihood, given: Collection[str], sampled: bool
) -> tuple[Likelihood, tuple[str, ...]]:
    """Return the likelihood beside some further formulas, and the names of all that it has.

    Rows that were `sampled` have sampling weights.
    """
    if "skewness" in given:
        raise SSANOVAError(
            f"skewness= is for family='lms', and this model is {family.name}. Use that, or leave "
            "it out."
        )
    if not given:
        return family, ()
    if not family.has_density:
        raise SSANOVAError(
            "dispersion= needs a likelihood that has a dispersion: 'gaussian', 'gamma', "
            f"'inverse_gaussian' or 'lms'. For this {family.name} model leave it out; "
            "cov_type='HC1' allows for any pattern in the variance."
        )
    return Dispersed(base=family, estimate_shape=True, sampled=sampled), Dispersed.formulas


class _DispersionWords(DistributionWords):
    titles = {"dispersion": "dispersion"}

    def notes(self) -> list[str]:
        variance = {0: "variance", 2: "squared coefficient of variation"}
        meaning = variance.get(int(self.fitted.family.shape), "variance over the cube of the mean")
        return [f"The terms of the dispersion are for the logarithm of the {meaning}."]

    def model(self) -> str:
        return f"{super().model()} and a model of its log dispersion (Smyth 1989)"


@words_of.register
def _words(family: Dispersed, fitted: Inference) -> DistributionWords:
    return _DispersionWords(fitted)
