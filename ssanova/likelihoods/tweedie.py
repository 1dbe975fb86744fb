"""Outcomes that are zero or continuous, with a variance power between 1 and 2."""

from typing import Any

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError
from ssanova.likelihoods.likelihood import Likelihood


class Tweedie(Likelihood):
    distribution, statsmodels, counts = "tweedie", "Tweedie", True

    def half_deviance(self, y: Array, mu: Array) -> Array:
        one, two = 1 - self.shape, 2 - self.shape
        return y**two / (one * two) - y * mu**one / one + mu**two / two

    @classmethod
    def shape_of(cls, theirs: Any) -> float:
        if not 1 < theirs.var_power < 2:
            raise SSANOVAError(
                f"Tweedie(var_power={theirs.var_power:g}) needs a power between 1 and 2. For 1, 2 "
                "or 3 use family='quasipoisson', 'gamma' or 'inverse_gaussian'."
            )
        return float(theirs.var_power)

    @property
    def statsmodels_options(self) -> dict[str, float]:
        return {"var_power": self.shape}
