"""s(x) for a number: a polynomial smoothing spline, or a periodic one."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssanova.arrays import Array, distinct
from ssanova.control import DEFAULT
from ssanova.data.columns import check_values, read_like
from ssanova.data.sampling import OVERVIEW_ROWS, spaced_rows
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.kinds.s import WrittenAsS
from ssanova.design.smooths import Kind, Recipe
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.terms import Smooth
from ssanova.kernels.curvature import Curvature
from ssanova.kernels.marginal import NULL, Expansion, Marginal
from ssanova.kernels.spline import Spline
from ssanova.kernels.spline_space import expand_spline

_DEGREES = {1: "linear", 2: "cubic", 3: "quintic"}  # by order

# Rules of thumb for a warning that numbers are ids: there are this many groups, and neighbours'
# means differ by this multiple of the variance that noise gives, yet correlate by less than this.
_FEWEST_GROUPS, _ROUGH, _UNRELATED = 10, 4, 0.3
_IDENTIFIERS = re.compile(
    r"(.*[._ ])?id|id[._ ].*|(subject|subj|patient|person|participant|site|cent(re|er)|clinic"
    r"|hospital|cluster|household|family)[._ ]?(id|no|nr|num|number|code)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class _Curve(Recipe):
    is_curve = True

    domain: tuple[float, float] = (0.0, 1.0)

    def expand(self, knots: int | Table) -> Expansion:
        return expand_spline(
            self.points,
            self.weights,
            domain=self.domain,
            order=self.order,
            periodic=bool(self.smooth.period),
            knots=knots if isinstance(knots, int) else np.unique(_wrapped(self.smooth, knots)),
            joint=self.joint,
            bandwidth=self.bandwidth if self.local else None,
        )

    def curvature(self, marginal: Marginal, part: int) -> Curvature | None:
        assert isinstance(marginal, Spline)
        if self.order != 2 or part == NULL:
            return None
        return Curvature.of(marginal, part, self.bandwidth if self.local else None)


class SmoothingSpline(WrittenAsS, Kind):
    @property
    def applies(self) -> bool:
        return len(self.types) == 1 and self.types[0].kind != "factor"

    @property
    def order(self) -> int:
        return self.smooth.order or 2

    def phrase(self) -> str:
        period = f" with period {self.smooth.period:g}" if self.smooth.period else ""
        return f"a {_DEGREES[self.order]} smoothing spline in {self.titles}{period}"

    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        smooth, table, name = self.smooth, source.overview, self.smooth.arguments
        self.require_constant(has_constant)
        is_time = self.types[0].is_time or self.schema.formula.is_timed((smooth,))
        if not (is_time or smooth.period):
            _warn_of_identifier(smooth, table)
        if self.order not in _DEGREES:
            raise SSANOVAError(
                f"{smooth.name} has order={self.order}. Use 1 (linear), 2 (cubic) or 3 (quintic)."
            )
        domain = self._given_domain(table.values[name])
        values, weights = _distinct_values(smooth, table)
        if len(values) < 3:
            raise SSANOVAError(
                f"{smooth.name} needs at least 3 distinct values, but {name} has only "
                f"{quoted(values)}. "
                + (f"Write {name} without s()." if len(values) == 2 else "Remove the term.")
            )
        domain = domain or (float(values[0]), float(values[-1]))
        self._check_spread(values, domain[1] - domain[0])
        return _Curve(
            smooth,
            joint=joint,
            points=values,
            weights=weights,
            order=self.order,
            null_size=0 if smooth.period else self.order - 1,
            local=smooth.penalty == "local",
            may_be_local=not (smooth.period or smooth.penalty),
            domain=domain,
        )

    def _given_domain(self, x: Array) -> tuple[float, float] | None:
        smooth = self.smooth
        if smooth.period:
            self.refuse_options("domain penalty", "periodic")
            return 0.0, smooth.period
        if not smooth.domain:
            return None
        given = f"domain={smooth.domain}"
        low, high = read_like(pd.Series(smooth.domain), f"the domain of {smooth.name}", *self.types)
        if not -np.inf < low < high < np.inf:
            raise SSANOVAError(f"{smooth.name} has {given}. Give the lower end, then the upper.")
        outside = (x < low) | (x > high)
        check_values(smooth.arguments, x, outside, f"That is outside {given}: widen it.")
        return float(low), float(high)

    def _check_spread(self, values: Array, width: float) -> None:
        name = self.smooth.arguments
        if not 1e-140 < width < 1e140:
            raise SSANOVAError(
                f"{name} spans {width:g}, beyond what can be computed with. Change its units."
            )
        bulk = values[3 * (len(values) - 1) // 4] - values[(len(values) - 1) // 4]
        if (bulk / width) ** (self.order - 0.5) < 3e-12:
            warn(
                f"{name} runs from {values[0]:g} to {values[-1]:g}, but half of its values lie "
                f"within {bulk:g}. {self.smooth.name} cannot resolve a curve among those. Check "
                "for outliers, or transform it."
            )


def _wrapped(smooth: Smooth, table: Table) -> Array:
    x = table.values[smooth.arguments]
    return x % smooth.period if smooth.period else x


def _distinct_values(smooth: Smooth, table: Table) -> tuple[Array, Array]:
    """Return sorted values to place knots by; of very many, a sample with all of both tails."""
    x, weights = _wrapped(smooth, table), table.count
    if not smooth.period and len(x) <= DEFAULT.large_rows:
        values, codes = table.ties(smooth.arguments)  # which a fit without bins will want too
        return values, np.bincount(codes, weights)
    if len(x) > 4 * OVERVIEW_ROWS:
        even = spaced_rows(len(x), OVERVIEW_ROWS, np.zeros(0, int))[0]
        low, high = np.quantile(x[even], [0.002, 0.998])
        rows, factor = spaced_rows(len(x), OVERVIEW_ROWS, np.flatnonzero((x <= low) | (x >= high)))
        values, totals = distinct(x[rows], weights[rows] * factor)
        if len(values) > OVERVIEW_ROWS / 10:
            return values, totals
    return distinct(x, weights)


def _warn_of_identifier(smooth: Smooth, table: Table) -> None:
    """Warn of repeated whole numbers that are named like an id, or whose order means nothing."""
    name = smooth.arguments
    x = table.values[name]
    if not smooth.variables[0].expression.is_column or (x[:10] % 1).any():  # a glance saves a sort
        return
    values, codes = table.ties(name)
    repeated = 2 * len(values) <= len(x) and not (values % 1).any()
    if repeated and (_IDENTIFIERS.fullmatch(name) or _has_no_order(codes, table.y)):
        warn(
            f"{smooth.name} is a curve through the numbers in {name}, which look like ids of "
            f"{len(values):,} groups. For a random intercept write (1|{name})."
        )


def _has_no_order(codes: Array, y: Array) -> bool:
    """Whether groups of like size have means that differ, but not by their order."""
    counts = np.bincount(codes)
    if len(counts) < _FEWEST_GROUPS or counts.min() < 2 or counts.max() > 4 * counts.min():
        return False
    means = np.bincount(codes, y) / counts
    noise = np.sum((y - means[codes]) ** 2) / (len(y) - len(counts)) * np.mean(1 / counts)
    steps, centred = np.mean(np.diff(means) ** 2) / 2, means - means.mean()
    return steps > _ROUGH * noise and centred[1:] @ centred[:-1] < _UNRELATED * centred @ centred
