"""Independent clusters of rows."""

import numpy as np

from ssanova.data.source import SampleInfo, Source
from ssanova.variances.spread import Spread
from ssanova.variances.variance import Variance

FEW_GROUPS = 20  # the usual rule of thumb: with fewer, a sandwich is clearly too small


class Clustered(Variance):
    name, is_clustered = "cluster", True

    def spread(self, source: Source, count: int, edf: float, left_out: bool = False) -> Spread:
        if left_out:  # the jackknife
            return Spread.within(np.zeros(count, int), np.array([count]), np.array([1 - 1 / count]))
        totals = source.info.totals
        factor = count / (count - 1) * (1 - 1 / totals.nobs) * totals.inflation(edf)
        return Spread.about_zero(count, source.schema.family.cluster_factor(factor))

    def df(self, info: SampleInfo, groups: int) -> float:
        return groups - 1.0

    def label(self, groups: int) -> str:
        return f"{groups:,} clusters"

    def sentence(self, info: SampleInfo, groups: int, smooth: bool, left_out: bool) -> str:
        which = f"clustered on {groups:,} groups"
        which = f"a jackknife of {groups:,} clusters, with Student's t" if left_out else which
        return f"Intervals and tests use a robust covariance ({which}; Liang and Zeger 1986)"
