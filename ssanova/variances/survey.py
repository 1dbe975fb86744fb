"""A survey's own variance: by linearisation, or by refitting with each replicate's weights."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import mean

import numpy as np
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.control import Tolerance
from ssanova.data.source import SampleInfo, Source, SurveyInfo
from ssanova.design.design import Design
from ssanova.errors import warn
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.lookup import weighted_gram
from ssanova.linalg.rows import HeldRows
from ssanova.smoothing.pirls import Status, pirls
from ssanova.smoothing.problem import Fit
from ssanova.variances.spread import Spread
from ssanova.variances.survey_design import Replicated, SurveySource
from ssanova.variances.variance import Variance

# An event that a replicate leaves out keeps its place among the ties. A likelihood has no room for
# a negative weight, so that row is left out too, as in R's survey.
_LEAST_RATIO = 1e-10
_CLOSE = Tolerance(1e-4)  # in standard errors; the last step is then taken, which squares it


def _whole(source: Source) -> SurveySource:
    assert isinstance(source.whole, SurveySource)
    return source.whole


def _survey(info: SampleInfo) -> SurveyInfo:
    assert info.survey is not None
    return info.survey


class DesignBased(Variance):
    name, is_clustered, is_chosen, counts_people = "survey", True, False, False
    weights_name, weights_label = "sampling weights", "survey weights"

    def spread(self, source: Source, count: int, edf: float, left_out: bool = False) -> Spread:
        return _whole(source).design.spread(left_out)

    def bread(self, fit: Fit) -> Array:
        """As in svyglm, the information is the expected."""
        return fit.factor.inverse

    def by_refitting(self, source: Source, design: Design, fit: Fit, beta: Array) -> Array | None:
        replicates = _whole(source).design
        if len(fit.rho) or not isinstance(replicates, Replicated):
            return None
        table, estimates, failed = source.overview.single_trials(), [], 0
        block = design.block(table)
        for ratios in np.maximum(replicates.ratios, _LEAST_RATIO):
            own = replace(block, count=block.count * ratios[table.groups])
            problem = replace(fit.problem, rows=HeldRows([own]))
            try:
                start = Fit.at(problem, fit.family.reweighted(own), beta, fit.rho)
                found, status = pirls(start, _CLOSE)
                estimates.append(found.beta + found.step * (status is Status.CONVERGED))
                failed += status is not Status.CONVERGED
            except BreakdownError:
                estimates.append(beta)
                failed += 1
        if failed:
            warn(
                f"The fit did not converge with {failed} of the replicate weights, so the standard "
                "errors are not reliable. Merge sparse levels, or remove terms."
            )
        return weighted_gram(replicates.centred(np.array(estimates), beta).T, replicates.scale)

    def cross_term(self, info: SampleInfo, covariance: Array, variances: Array) -> Array:
        """R's survey leaves it out. Here it counts only so far as it exceeds what chance gives."""
        df = max(_survey(info).df, 2)
        chance = special.betaincinv(0.5, (df - 1) / 2, 0.95) * variances  # of a squared correlation
        return covariance * np.maximum(covariance**2 - chance, 0) / (covariance**2 + TINY)

    def df(self, info: SampleInfo, groups: int) -> float:
        return _survey(info).df

    def observations(self, info: SampleInfo) -> float:
        return _survey(info).df + 1

    def population(self, info: SampleInfo) -> float:
        return _survey(info).population

    def identity(self, info: SampleInfo) -> str:
        """Which strata are lonely may depend on an imputed domain."""
        return _survey(info).description.partition(", lonely")[0]

    def pooled(self, infos: Sequence[SampleInfo]) -> SampleInfo:
        texts, df, population = zip(*map(_survey, infos), strict=True)
        return replace(infos[0], survey=SurveyInfo(max(texts), mean(df), mean(population)))

    def label(self, groups: int) -> str:
        return "design-based"

    def facts(self, info: SampleInfo) -> dict[str, str]:
        description, df, population = _survey(info)
        return {
            "Design": description,
            "Design df": f"{df:,g}",
            "Total weight": f"{population:,.0f}",
        }

    def sentence(self, info: SampleInfo, groups: int, smooth: bool, left_out: bool) -> str:
        description, df, _ = _survey(info)
        return (
            f"Intervals and tests allow for the survey's design ({description}), with {df:g} "
            "degrees of freedom (Binder 1983); rows that were not used still count in it"
        )
