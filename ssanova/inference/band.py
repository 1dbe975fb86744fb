"""Estimates on a link scale, with their pointwise and simultaneous intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.errors import SSANOVAError, check_positive
from ssanova.inference.minimum import Minimum, locate_minimum
from ssanova.likelihoods.links import IDENTITY, Link
from ssanova.parallel import in_order, one_blas_thread

_DRAWS = 10_000
_ROWS_AT_ONCE = 500

Piece = Callable[[], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Axis:
    """The variable that estimates run along. `curve_names` says which curve each is on."""

    summary: ColumnSummary
    values: Array
    curve_names: Array | None = None
    reference: Any = None
    period: float | None = None


def critical_value(alpha: float, df: float | None) -> float:
    check_positive("alpha", alpha, 1)
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))


@dataclass(frozen=True, eq=False)
class Band:
    """Values on the scale of `link`, computed in `pieces`: each gives values and their deviations.

    `keep` places those values among the rows of `index`; the other rows are NaN. `baseline` is the
    value that means no effect. `captions` gives lines for a plot, and is called only then.
    """

    pieces: tuple[Piece, ...]
    index: pd.Index
    label: str
    link: Link = IDENTITY
    df: float | None = None
    keep: Array | None = None
    axis: Axis | None = None
    baseline: float | None = None
    held: dict[str, Any] = field(default_factory=dict)
    average: Callable[[Array, Array], Array] | None = None
    observed: Callable[[Array, Array, float], Array] | None = None
    captions: Callable[[], list[str]] = list

    def _placed(self, values: Array) -> Array:
        if self.keep is None:
            return values
        result = np.full((*values.shape[:-1], len(self.keep)), np.nan)
        result[..., self.keep] = values
        return result

    @cached_property
    def moments(self) -> Array:
        """The values on the link scale, above their standard errors."""

        def summarise(piece: Piece) -> Array:
            values, deviations = piece()
            return np.array([values, np.sqrt(np.einsum("ij,ij->j", deviations, deviations))])

        return self._placed(np.hstack(list(in_order(summarise, self.pieces))))

    @cached_property
    def predicted(self) -> Array:
        return (
            self.link.mean(self.moments[0]) if self.average is None else self.average(*self.moments)
        )

    @cached_property
    def se(self) -> Array:
        with np.errstate(all="ignore"):
            return np.abs(self.link.derivatives(self.moments[0])[1]) * self.moments[1]

    def _noise(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
        """Yield values, standard errors and draws of the error, for a few points at a time."""
        normals = None
        for piece in self.pieces:
            values, deviations = piece()
            if normals is None:
                normals = rng.standard_normal((size, len(deviations)))
                if self.df is not None:
                    normals /= np.sqrt(rng.chisquare(self.df, (size, 1)) / self.df)
            for start in range(0, max(len(values), 1), _ROWS_AT_ONCE):
                part = deviations[:, start : start + _ROWS_AT_ONCE]
                yield (
                    values[start : start + _ROWS_AT_ONCE],
                    np.linalg.norm(part, axis=0),
                    normals @ part,
                )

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
            eta = (
                eta
                if (self.moments[0] < 0).any() and self.link.value == -1
                else np.maximum(eta, 1e-320)
            )
        return self.link.mean(np.minimum(eta, -1e-320) if self.link.kind == "nbinom" else eta)

    def interval(self, alpha: float, simultaneous: bool = False, obs: bool = False) -> Array:
        critical, (values, se) = critical_value(alpha, self.df), self.moments
        if obs:
            if self.observed is None or simultaneous:
                raise SSANOVAError(
                    "obs=True gives pointwise intervals for new observations. Use it on "
                    "get_prediction(which='mean'), without simultaneous=True."
                )
            return self.observed(values, se, alpha)
        if simultaneous:
            critical = max(critical, float(np.quantile(self._largest_errors, 1 - alpha)))
        return np.sort(self._mean(values + critical * se * np.array([[-1], [1]])), axis=0).T

    def minimum(self, alpha: float) -> Minimum:
        check_positive("alpha", alpha, 1)
        axis = self.axis
        if (
            axis is None
            or axis.summary.is_factor
            or axis.curve_names is not None
            or len(np.unique(axis.values)) < 3
        ):
            raise SSANOVAError(
                "minimum() needs one curve along a numeric variable. Call it on ratio_curve(), "
                "standardize() or get_component() of one variable; use at= in place of by=."
            )
        x, points = np.unique(axis.values, return_index=True)
        rows = points if self.keep is None else np.flatnonzero(self.keep)[points]
        pieces = _at_points(self.pieces, points)
        curves = np.vstack(
            [
                self.predicted[rows],
                replace(self, pieces=pieces, keep=None).draws(4000, np.random.default_rng(0)),
            ]
        )
        if np.isnan(curves[0]).any():
            raise SSANOVAError(
                "The curve has values that cannot be estimated. Choose other values= or at=."
            )
        return locate_minimum(x, curves, axis.period, alpha)


def _at_points(pieces: tuple[Piece, ...], points: Array) -> tuple[Piece, ...]:
    def gather() -> tuple[Array, Array]:
        values, deviations = (
            np.hstack(parts) for parts in zip(*(piece() for piece in pieces), strict=True)
        )
        return values[points], deviations[:, points]

    return (gather,)
