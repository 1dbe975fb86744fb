"""Every tolerance and rule of thumb that steers a fit, with its reason."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import NamedTuple


class Tolerance(NamedTuple):
    """The longest step that counts as none: in standard errors, and in any row's eta."""

    se: float
    eta: float = 0.01


@dataclass(frozen=True)
class Control:
    """The settings of the solver. Steps are in standard errors, and gains in log likelihood."""

    # Convergence. The search for lambda stops at `search`, and the coefficients at `last_step`.
    search: float = 0.02
    last_step: float = 1e-3
    exact: float = 1e-7  # with no lambda to choose, a fit can be compared digit by digit
    rough: float = 0.5  # enough for a fit that only gives another its start
    trusted_move: float = 0.02  # times root n: the quadratic model of the loss holds this far
    near: float = 5  # times either of those: a fit this close can judge its basis
    averaged: float = 0.3  # an average over lambda needs the weights, and not the exact mode
    overshoot: float = 20  # a loss this far beyond the working model's shows that it does not hold
    sweep: float = 0.2  # nor need the other subspaces be exactly placed, to average over one
    least_design_effect: float = 0.1  # for events, less noise than this shows overfitting
    negligible: float = 1e-4  # if Newton's method stalls here, it is at rounding error or infinity
    contraction: float = 4  # steps that shrink this fast predict the next, which saves taking it
    at_limit: float = 0.2  # this near, Newton's step out of the mean's range is no overshoot
    inexact: bool = False  # whether the steps of a rough search may be inexact
    most_steps: int = 60
    most_pirls_steps: int = 100

    # Many rows, where a pass over them is the cost.
    large_rows: int = 12_000
    large_search: float = 0.04
    large_last_step: float = 0.25  # it is taken unchecked, and its error is about its square
    sampled_start_rows: int = 300_000  # with bins; without them, `large_rows`
    held_bytes: float = 160e6  # of X, which beyond this is rebuilt on every pass
    variance_error: float = 0.03  # the most that binning may leave in a variance
    finest_bins: float = 10  # times the first; finer ones save nothing
    most_corrections: int = 8  # after these, the exact rows are cheaper
    binned_slack: float = 2.5  # on the rank rule, since a larger basis costs an exact pass

    # Of a term that varies with time; twice as many move it 0.05 SE at most.
    time_intervals: int = 128

    # The rank rule: the information at which a feature is kept, and the share that may be lost.
    feature_information: float = 0.01
    curve_information: float = 0.002  # a curve's features fall off fast, so precision is cheap
    between_knots: float = 0.01
    patience: float = 2.5  # times those: the default grows only for a shortfall this great
    # Beside a far outlier, a product can ask for a thousand features that no row needs. So the
    # default gives a product at most the greater of a, and b times its edf; knots follow suit.
    ceiling: tuple[float, float] = (250, 12)

    # Cross-validation can fall to interpolation, have several minima, or be ruled by a few rows.
    most_growth: float = 8  # times the edf that REML gave a smooth
    harmless_edf: float = 6
    most_complexity: float = 20  # GACV's complexity term over the edf, which should be about 1
    restart_rows: int = 1000  # other minima are rare beyond this, and other starts are dear
    restart_gain: float = 0.01  # less than this is the same minimum, found again
    implausible: tuple[float, float] = (5, 1.5)  # REML's loss at GACV's lambdas: a + b each
    runaway_edf: tuple[float, float] = (10, 2)  # a + b times REML's edf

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
