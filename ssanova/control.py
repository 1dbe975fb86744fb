"""The tolerances and limits that several modules share, or that a test varies."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple


class Tolerance(NamedTuple):
    """The longest step that counts as none: in standard errors, and in any row's eta."""

    se: float
    eta: float = 0.01  # 1% of an odds or a rate; under separation each step is about 1


@dataclass(frozen=True)
class Control:
    """The settings of the solver. Steps are in standard errors, and gains in log likelihood.

    A value with no other reason is tuned, on the stress study or on the benchmarks.
    """

    # The longest steps that end an iteration.
    search: float = 0.02  # for lambda; it leaves estimates within about 0.015 of a tight search's
    last_step: float = 1e-3  # for beta at those lambdas, so that it adds nothing to that error
    exact: float = 1e-7  # for beta with no lambda to choose, to compare a fit digit by digit
    rough: float = 0.5  # for a fit that only gives another its start
    averaged: float = 0.3  # for an average over lambda, which needs the weights and not the mode
    averaged_eta: float = 0.05  # for eta after it: well under the step of 1 that separation takes
    sweep: float = 0.2  # for each sweep of that average over the subspaces, and for beta after it
    negligible: float = 1e-4  # if Newton's steps stall here, it is at rounding error or infinity
    at_limit: float = 0.2  # for beta, as it slides along a limit of the mean

    # How far the quadratic model of the loss is trusted.
    trusted_move: float = 0.02  # times root n: a move of 2% of a typical row's noise
    near: float = 5  # times that, or times 1: after such a step the edf can judge the basis
    overshoot: float = 20  # a loss this far beyond the model's shows that it does not hold
    contraction: float = 4  # steps that shrink this fast predict the next, which saves taking it
    inexact: bool = False  # whether a rough search may leave beta unconverged; the method sets it
    most_steps: int = 60  # outer ones; a search needs about five, so this only ends a cycle
    most_pirls_steps: int = 100  # separation takes dozens to show itself
    least_design_effect: float = 0.1  # for events, less noise than this shows overfitting

    # Many rows, where a pass over them is the cost.
    large_rows: int = 12_000  # beyond which bins, or a start from a sample, save time
    large_search: float = 0.04  # in place of `search`: each step that it saves is a pass
    large_last_step: float = 0.25  # it is taken unchecked, and its error is about its square
    sampled_start_rows: int = 300_000  # beyond which a start from a sample pays even with bins
    held_bytes: float = 160e6  # of X; a larger one is rebuilt on every pass, to bound the memory
    variance_error: float = 0.03  # the most that binning may leave: 1.5% of a standard error
    finest_bins: float = 10  # times as many as at first; finer ones save nothing
    most_corrections: int = 8  # exact passes for a binned score, after which exact rows are cheaper
    binned_slack: float = 2.5  # loosens the rank rule, since a larger basis costs an exact pass

    # Of a term that varies with time; twice as many move it 0.05 SE at most.
    time_intervals: int = 128

    # The rank rule. A feature's information over its penalty is about the edf that it would add.
    feature_information: float = 0.01  # at which a feature is kept
    curve_information: float = 0.002  # and a curve's; those fall off fast, so precision is cheap
    between_knots: float = 0.01  # the information lost between knots, over one plus the edf
    patience: float = 2.5  # times those: the default grows only for a shortfall this great
    # Beside a far outlier, a product can ask for a thousand features that no row needs; so can a
    # curve, if the outlier has a small dispersion of its own. The default gives either at most the
    # greater of a, and b times its edf; knots follow suit.
    ceiling: tuple[float, float] = (250, 12)

    # Cross-validation can fall to interpolation, have several minima, or be ruled by a few rows.
    most_growth: float = 8  # a smooth is stopped at this many times the edf that REML gave it
    harmless_edf: float = 6  # one that is stopped with fewer is not too rough, and needs no warning
    most_complexity: float = 20  # GACV's complexity term over the edf, which should be about 1
    restart_rows: int = 1000  # other minima are rare beyond this, and other starts are dear
    restart_gain: float = 0.01  # less than this is the same minimum, found again
    # A GACV that was not named gives way to REML if it loses a + b for each lambda by REML's
    # criterion, or reaches a + b times REML's edf.
    implausible: tuple[float, float] = (5, 1.5)
    runaway_edf: tuple[float, float] = (10, 2)

    def informed(self, count: float) -> float:
        """Return the longest step after which the weights are near enough their final values."""
        return self.near * max(self.trusted_move * count**0.5, 1)

    def final(self, large: bool, chosen: bool) -> tuple[float, Tolerance]:
        """Return the tolerances of the search and of the last step."""
        if large:
            return self.large_search, Tolerance(self.large_last_step)
        return self.search, Tolerance(self.last_step if chosen else self.exact)


DEFAULT = Control()
UNCHECKED = Tolerance(inf, inf)
