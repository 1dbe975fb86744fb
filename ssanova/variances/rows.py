"""Independent rows: the model's own variance, and White's sandwich."""

from ssanova.data.source import SampleInfo, Source
from ssanova.variances.spread import Spread
from ssanova.variances.variance import Variance


class ModelBased(Variance):
    name, is_empirical = "bayes", False

    def label(self, groups: int) -> str:
        return "Bayesian"

    def sentence(self, info: SampleInfo, groups: int, smooth: bool, left_out: bool) -> str:
        bayesian = "Bayesian intervals from the posterior covariance (Gu and Wahba 1993)"
        return f"Intervals are {bayesian if smooth else 'Wald intervals'}"


class HC0(Variance):
    name = "HC0"


class HC1(Variance):
    name = "HC1"

    def spread(self, source: Source, count: int, edf: float, left_out: bool = False) -> Spread:
        return Spread.about_zero(count, source.info.totals.inflation(edf))
