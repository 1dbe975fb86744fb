"""Estimates on a link scale, with their pointwise and simultaneous intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, check_positive
from ssanova.inference.core.degrees import Df, critical_value, satterthwaite
from ssanova.inference.core.minimum import Minimum, locate_minimum
from ssanova.likelihoods.links import IDENTITY, Link
from ssanova.parallel import in_order, one_blas_thread

LEAST_RISK = 1e-15  # stands for zero, which has no log-log; one less a survival resolves no less
_DRAWS = 10_000  # for a simultaneous band: its critical value is then good to about 1%
_ROWS_AT_ONCE = 500  # times the draws, that is 40 MB
_NORMAL_GRID = np.linspace(-6, 6, 121)  # on which chi-square's quantiles are interpolated


class Part(NamedTuple):
    """Some values, and their deviations in the independent normals (rows) that all parts share.

    A value in a known group has `own` deviations too, as a sparse row. Where that is large, `own`
    is a function that makes it, and `variance` is its part of the variance. `instability` is what
    the errors of variance components do to the shared deviations.
    """

    values: Array
    deviations: Array
    own: sparse.csr_array | Callable[[], sparse.csr_array] | None = None
    instability: Array | None = None
    variance: Array | None = None

    @property
    def own_rows(self) -> sparse.csr_array | None:
        return self.own() if callable(self.own) else self.own

    @property
    def own_variance(self) -> Array | float:
        if self.variance is not None:
            return self.variance
        return 0.0 if (own := self.own_rows) is None else np.ravel(own.multiply(own).sum(axis=1))

    @property
    def se(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self.deviations, self.deviations) + self.own_variance)


Piece = Callable[[], Part]


def _as_drawn(normals: Array, rng: np.random.Generator) -> Array:
    return normals


@dataclass(frozen=True, eq=False)
class Axis:
    """The variable that estimates run along. `curve_names` says which curve each is on."""

    summary: ColumnSummary
    values: Array
    curve_names: Array | None = None
    reference: Any = None
    period: float | None = None
    steps: bool = False


@dataclass(frozen=True, eq=False)
class Band:
    """Values on the scale of `link`, computed in `pieces`: each gives values and their deviations.

    `keep` places those values among the rows of `index`; the other rows are NaN. `baseline` is the
    value that means no effect. `captions` gives lines for a plot, and is called only then. `redraw`
    gives the same curve at other points. Results are multiplied by `per`. A rate's `unit` is what
    it is per: one of it, and many. `shaped` turns draws of the shared normals into the posterior's.
    No interval leaves the `bounds`. `notes` go wherever it is printed or drawn. `at_risk` counts
    the rows under observation at some times, by group.
    """

    pieces: tuple[Piece, ...]
    index: pd.Index
    label: str
    link: Link = IDENTITY
    df: Df = None
    keep: Array | None = None
    axis: Axis | None = None
    baseline: float | None = None
    held: dict[str, Any] = field(default_factory=dict)
    average: Callable[[Array, Array], Array] | None = None
    observed: Callable[[Array, Array, float], Array] | None = None
    captions: Callable[[], list[str]] = list
    redraw: Callable[[Array], Band] | None = None
    per: float = 1.0
    unit: tuple[str, str] | None = None
    qualifier: str = ""
    shaped: Callable[[Array, np.random.Generator], Array] = _as_drawn
    bounds: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    at_risk: Callable[[Array], dict[str, Array]] | None = None

    @property
    def title(self) -> str:
        """The label, what the values are per, and the qualifier."""
        count = f"{self.per:,.12g}"
        if self.unit is None:
            return self.label + self.qualifier + f", per {count}" * (self.per != 1)
        unit = self.unit[0] if self.per == 1 else f"{count} {self.unit[1]}"
        return f"{self.label} per {unit}{self.qualifier}"

    def _placed(self, values: Array) -> Array:
        if self.keep is None:
            return values
        result = np.full((*values.shape[:-1], len(self.keep)), np.nan)
        result[..., self.keep] = values
        return result

    @cached_property
    def _summaries(self) -> Array:
        def summarise(piece: Piece) -> Array:
            part = piece()
            if part.instability is None:
                return np.array([part.values, part.se])
            df = satterthwaite(part.instability, part.deviations, part.own_variance)
            return np.array([part.values, part.se, df])

        return self._placed(np.hstack(list(in_order(summarise, self.pieces))))

    @property
    def moments(self) -> Array:
        """The values on the link scale, above their standard errors."""
        return self._summaries[:2]

    @property
    def degrees(self) -> Df:
        """The degrees of freedom of each value, or of all; None for the normal."""
        return self._summaries[2] if len(self._summaries) > 2 else self.df

    @cached_property
    def predicted(self) -> Array:
        eta, se = self.moments
        return self.per * (self.average(eta, se) if self.average else self._unlinked(eta))

    def _unlinked(self, eta: Array) -> Array:
        mean = self.link.mean(eta)
        return mean * (np.abs(mean) > 2 * LEAST_RISK) if self.bounds else mean

    @cached_property
    def se(self) -> Array:
        with np.errstate(all="ignore"):
            return np.abs(self.link.derivatives(self.moments[0])[1]) * self.moments[1] * self.per

    @property
    def fmi(self) -> Array:
        """The fraction of missing information."""
        return 0 * self.moments[0]

    def _noise(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
        """Yield values, standard errors and draws of the error, for a few points at a time."""
        known, shares, start = slice(None) if self.keep is None else self.keep, None, 0
        for values, se, noise in self.normal_noise(size, rng):
            if self.degrees is not None:
                # One uniform draw sets the error of every variance, each with its own df.
                shares = rng.uniform(size=(size, 1)) if shares is None else shares
                df = np.broadcast_to(self.degrees, len(self.moments[0]))[known]
                own = np.nan_to_num(df[start : (start := start + len(se))], nan=1)
                levels, which = np.unique(np.log(own).round(1), return_inverse=True)
                noise = noise / _variance_errors(np.exp(levels), shares)[:, which]
            yield values, se, noise

    def normal_noise(
        self, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        # The parts' own deviations have a stream apart, which leaves the shared ones as they are.
        normals, seed = None, int(rng.spawn(1)[0].integers(2**32))
        for piece in self.pieces:
            part = piece()
            if normals is None:
                normals = self.shaped(rng.standard_normal((size, len(part.deviations))), rng)
            se, rows = part.se, part.own_rows
            for start in range(0, max(len(se), 1), _ROWS_AT_ONCE):
                span = slice(start, start + _ROWS_AT_ONCE)
                noise = normals @ part.deviations[:, span]
                if rows is not None and (own := rows[span]).nnz:
                    # Each effect has a stream of its own, so that its rows agree across the parts.
                    used = np.unique(own.indices)
                    streams = [np.random.default_rng([seed, j]).standard_normal(size) for j in used]
                    noise += (own[:, used] @ np.array(streams)).T
                yield part.values[span], se[span], noise

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Return draws (rows) of all the estimates together."""
        with one_blas_thread():
            linear = np.hstack([values + noise for values, _, noise in self._noise(size, rng)])
        return self._placed(self._mean(linear))

    @cached_property
    def _largest_errors(self) -> Array:
        largest = np.zeros(_DRAWS)
        with one_blas_thread():
            for _, se, noise in self._noise(_DRAWS, np.random.default_rng(0)):
                largest = np.maximum(
                    largest, np.abs(noise[:, se > 0] / se[se > 0]).max(axis=1, initial=0)
                )
        return largest

    def _mean(self, eta: Array) -> Array:
        # Where an interval leaves the range of a link, it ends at the limit of the mean.
        if self.link.kind == "power" and self.link != IDENTITY:
            is_negative = (self.moments[0] < 0).any() and self.link.value == -1
            eta = eta if is_negative else np.maximum(eta, 1e-320)
        eta = np.minimum(eta, -1e-320) if self.link.kind == "nbinom" else eta
        return self.per * self._unlinked(eta).clip(*self.bounds or (-np.inf, np.inf))

    def interval(self, alpha: float, simultaneous: bool = False, obs: bool = False) -> Array:
        critical, (values, se) = critical_value(alpha, self.degrees), self.moments
        if obs:
            if self.observed is None or simultaneous:
                raise SSANOVAError(
                    "obs=True gives pointwise intervals for new observations of a number. Use it "
                    "on get_prediction(which='mean'), without simultaneous=True; any other "
                    "estimate has its interval without obs=True."
                )
            return self.per * self.observed(values, se, alpha)
        if simultaneous:
            critical = np.maximum(critical, np.quantile(self._largest_errors, 1 - alpha))
        return np.sort(self._mean(values + critical * se * np.array([[-1], [1]])), axis=0).T

    def scaled(self, per: float) -> Band:
        check_positive("per", per)
        if self.baseline == 1:
            raise SSANOVAError("A ratio has no units, so it cannot be shown per a number.")
        return replace(self, per=self.per * per, redraw=None)

    def at(self, points: Array) -> Band:
        return replace(self, pieces=_at_points(self.pieces, points), keep=None)

    def joined(self, others: Sequence[Band]) -> Band:
        """Append the values of bands of the same fit; the index and the axis are left to set."""
        bands = (self, *others)
        keep = None if self.keep is None else np.hstack([np.asarray(item.keep) for item in bands])
        pieces = tuple(piece for item in bands for piece in item.pieces)
        return replace(self, pieces=pieces, keep=keep)

    def minimum(self, alpha: float) -> Minimum:
        check_positive("alpha", alpha, 1)
        axis = self.axis
        is_curve = axis and not axis.summary.is_factor and axis.curve_names is None
        if axis is None or not is_curve or len(np.unique(axis.values)) < 3:
            raise SSANOVAError(
                "minimum() needs one curve along a numeric variable. Call it on ratio_curve(), "
                "standardize() or get_component() of one variable; use at= in place of by=."
            )
        x, points = np.unique(axis.values, return_index=True)
        rows = points if self.keep is None else np.flatnonzero(self.keep)[points]
        curves = np.vstack(
            [self.predicted[rows], self.at(points).draws(4000, np.random.default_rng(0))]
        )
        if np.isnan(curves[0]).any():
            raise SSANOVAError(
                "The curve has values that cannot be estimated. Choose other values= or at=."
            )
        return locate_minimum(x, curves, axis.period, alpha)


def _variance_errors(df: Array, shares: Array) -> Array:
    """Return quantiles (rows) of an estimated standard error over the true one, for each df."""
    z = special.ndtri(shares[:, 0].clip(1e-9, 1 - 1e-9))
    table = np.log(special.chdtri(df[:, None], special.ndtr(_NORMAL_GRID)) / df[:, None]) / 2
    return np.exp([np.interp(z, _NORMAL_GRID, row) for row in table]).T


def _at_points(pieces: tuple[Piece, ...], points: Array) -> tuple[Piece, ...]:
    def gather() -> Part:
        parts = [piece() for piece in pieces]
        values = np.hstack([part.values for part in parts])
        deviations = np.hstack([part.deviations for part in parts])
        rows = [part.own_rows for part in parts if part.own is not None]
        own = sparse.csr_array(sparse.vstack(rows))[points] if rows else None
        return Part(values[points], deviations[:, points], own, parts[0].instability)

    return (gather,)
