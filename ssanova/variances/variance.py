"""What an estimator of variance provides. A new one is a file in this folder, with a subclass."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

from ssanova.arrays import Array
from ssanova.data.source import SampleInfo, Source
from ssanova.design.design import Design
from ssanova.linalg.cholesky import Factor
from ssanova.parallel import add_up, in_order
from ssanova.smoothing.jackknife import influential_axes
from ssanova.smoothing.problem import Fit
from ssanova.variances.scores import Scores, as_units
from ssanova.variances.spread import Spread


class Variance:
    """By default, the sandwich of independent rows. A subclass is found by its `name`."""

    name: ClassVar[str]  # the value of cov_type
    is_empirical: ClassVar[bool] = True  # it comes from the scores, and not from the model
    is_clustered: ClassVar[bool] = False  # its units are the rows' `groups`
    is_chosen: ClassVar[bool] = True  # by cov_type=, and not by the design
    counts_people: ClassVar[bool] = True  # the frequency weights do, so there is a likelihood
    weights_name: ClassVar[str] = "frequency weights"  # in a sentence, and then in a table
    weights_label: ClassVar[str] = "freq weights"

    @property
    def takes_groups(self) -> bool:
        """Whether its units are named in cov_kwds."""
        return self.is_clustered and self.is_chosen

    def spread(self, source: Source, count: int, edf: float, left_out: bool = False) -> Spread:
        """Return how the totals of the units vary, for a score or for any other sum over rows.

        If they are `left_out`, each is at the fit that leaves its unit out.
        """
        return Spread.about_zero(count)

    def is_by_row(self, source: Source) -> bool:
        """Whether each row is a unit, so that blocks of rows can be summed one at a time."""
        return not self.is_clustered and source.whole is source

    def meat(self, source: Source, scores: Scores, edf: float, factor: Factor | None) -> Array:
        """Return the covariance of the score; given the fit's `factor`, by leaving out units."""
        table = source.overview
        spread = partial(self.spread, source, edf=edf, left_out=bool(factor))
        if not self.is_by_row(source):
            totals = scores.by_unit(as_units(table), influential_axes(factor) if factor else None)
            return spread(len(totals)).covariance(totals)
        squares = partial(scores.squares, inverse=factor.inverse if factor else None)
        size = scores.build.design.block_rows
        if scores.x is None:
            total = source.sum(squares, size)
        else:
            total = add_up(in_order(lambda own: squares(table[own], rows=own), table.spans(size)))
        return total * spread(1).factors[0]

    def bread(self, fit: Fit) -> Array:
        """Return what turns a score into a change in beta; as in statsmodels, it is observed."""
        return fit.observed.inverse

    def by_refitting(self, source: Source, design: Design, fit: Fit, beta: Array) -> Array | None:
        """Return the covariance of beta, if it is found by fitting again and not as a sandwich."""
        return None

    def cross_term(self, info: SampleInfo, covariance: Array, variances: Array) -> Array:
        """Return what counts of the covariance of two totals, which is zero under the model.

        `variances` is the product of theirs.
        """
        return covariance

    def df(self, info: SampleInfo, groups: int) -> float | None:
        """Return its degrees of freedom, if its units are few enough to count."""
        return None

    def observations(self, info: SampleInfo) -> float:
        """Return the number from which the residual degrees of freedom are counted down."""
        return info.totals.nobs

    def population(self, info: SampleInfo) -> float | None:
        """Return the total of the weights, if the rows stand for a population."""
        return None

    def identity(self, info: SampleInfo) -> str:
        """Return what must be the same in fits that are pooled."""
        return self.name

    def pooled(self, infos: Sequence[SampleInfo]) -> SampleInfo:
        """Return the first, with the average of any facts of its own."""
        return infos[0]

    def label(self, groups: int) -> str:
        return self.name

    def facts(self, info: SampleInfo) -> dict[str, str]:
        """Return lines for the head of a summary."""
        return {}

    def sentence(self, info: SampleInfo, groups: int, smooth: bool, left_out: bool) -> str:
        """Describe it for a methods section, without the full stop."""
        return f"Intervals and tests use a robust covariance ({self.name}; White 1980)"
