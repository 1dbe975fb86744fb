"""What is averaged over a population. A likelihood with other values than means has its own."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova.arrays import TINY, Array
from ssanova.data.schema import Schema
from ssanova.data.table import Table
from ssanova.design.rows import HeldEta
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.core.band import Axis
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import has_rates, mean_name, words_of
from ssanova.inference.core.posterior import Function, Posterior, normal_quadrature
from ssanova.inference.core.record import Record
from ssanova.inference.estimands.linear import inestimable
from ssanova.inference.groups.effects import group_variance, variance_slopes
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import LOG, Link
from ssanova.parallel import add_up
from ssanova.seams import seam
from ssanova.variances.scores import as_units, scores_of
from ssanova.variances.spread import Spread

NODES = 40  # over the groups' effects: Gauss and Hermite's rule then follows a steep logistic
COMPARISONS = ("difference", "ratio", "attributable_fraction")
# Takes gradients (columns), and gives the rows of a `Spread` of each unit's influence along them.
Influences = Callable[[Array], Array]


class Request(NamedTuple):
    """A `measure` by name, the `columns` that are set, and whether a reference was given.

    If only `ratios` will be taken, the values need only be known up to a factor.
    """

    measure: str
    columns: Collection[str]
    compared: bool = False
    time: Any = None
    start: Any = None
    ratios: bool = False


class Errors(NamedTuple):
    """Deviations in independent normals (rows), the posterior's first; and the exact variances.

    Where the two disagree, the deviations give only the correlations.
    """

    deviations: Array
    variance: Array

    @classmethod
    def of(cls, deviations: Array) -> "Errors":
        return cls(deviations, np.square(deviations).sum(axis=0))

    def scaled(self) -> Array:
        """Return the deviations at their right size."""
        own = np.square(self.deviations).sum(axis=0)
        return self.deviations * np.sqrt(np.maximum(self.variance, 0) / np.where(own, own, 1))


def group_shifts(
    schema: Schema, posterior: Posterior, record: Record, rows: Table, size: int = NODES
) -> tuple[Array, Array]:
    """Return what each row's (columns) eta gains in some groups, and the shares of those groups."""
    if not schema.groupings:
        return np.zeros((1, 1)), np.ones(1)
    nodes, shares = normal_quadrature(size)
    return nodes[:, None] * np.sqrt(group_variance(posterior, record, rows, True)), shares


def _through_function(
    posterior: Posterior, function: Function, rows: Table, shifts: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Average a function of several predictors over some shifts of the first."""
    eta, parts = posterior.predictors(rows), []
    for shift, share in zip(shifts, shares, strict=True):
        value, slopes = function(np.vstack([eta[0] + shift, eta[1:]]))
        mean, growth, _ = posterior.link.derivatives(value)
        slopes = share * growth * slopes
        parts.append((share * mean, slopes, shift * slopes[0]))
    mean, slopes, tilted = add_up(parts)
    # By Stein's lemma, this is half the mean of the second derivative.
    in_variance = tilted / (2 * shares @ shifts**2 + TINY)
    return mean + inestimable(posterior.design, rows), slopes, in_variance


def score_influences(fit: OneFit, spread: Spread) -> Influences:
    """Return the influences on functions of beta."""
    source, build = fit.pieces("a robust error"), HeldEta(fit.design, fit.posterior.beta)
    scores, units, bread = (
        scores_of(fit.family, source, build),
        as_units(source.overview),
        fit.bread,
    )
    return lambda gradients: (
        spread.matrix @ scores.by_unit(units, along=bread @ gradients[: len(bread)])
    )


@dataclass(frozen=True, eq=False)
class RowValues:
    """The values of rows: here, one mean for each. It holds no rows, so Dask can send it.

    A gradient is in beta, and then in anything else that the likelihood has estimated.
    """

    schema: Schema
    posterior: Posterior
    record: Record

    @property
    def block_rows(self) -> int:
        return self.posterior.block_rows

    def _means(self, rows: Table) -> tuple[Array, Array, Array]:
        """Return the means over groups, with their slopes in eta and in the groups' variance."""
        posterior = self.posterior
        shifts, shares = group_shifts(self.schema, posterior, self.record, rows)
        if posterior.function:
            return _through_function(posterior, posterior.function, rows, shifts, shares)
        with np.errstate(all="ignore"):
            found = posterior.family.link.derivatives(posterior.eta(rows) + shifts)
            mean, slope = shares @ found[0], shares @ found[1]
            mean = posterior.mean(rows) if posterior.averaged and len(shares) == 1 else mean
        return mean + inestimable(posterior.design, rows), slope, shares @ (found[1] * found[2]) / 2

    def of(self, rows: Table) -> Array:
        """Return the values, with a column for each row."""
        return self._means(rows)[0][None]

    def sums(self, rows: Table, count: Array) -> tuple[Array, Array]:
        """Return the weighted total of each value, and its gradient (columns)."""
        mean, slope, in_variance = self._means(rows)
        x = self.posterior.piecewise.matrix(rows)
        if slope.ndim > 1:
            gradient = x.by_predictor.project(count * slope)
        else:
            gradient = x.project(count * slope) * self.posterior.loadings(x.predictor_of)
        rest = variance_slopes(self.posterior, rows, count * in_variance, gradient)
        parts = self.posterior.through_intercepts(rows, count * slope, gradient)
        return np.array([count @ mean]), np.concatenate([*parts, rest])[:, None]

    def errors(self, fit: OneFit, gradients: Array) -> Errors:
        in_beta, rest = np.split(gradients, [len(self.posterior.beta)])
        rest = square_root(rest.T @ rest).T if len(rest) > len(rest.T) else rest
        return Errors.of(np.vstack([self.posterior.root.T @ in_beta, rest]))

    def influences(self, fit: OneFit, spread: Spread) -> Influences:
        return score_influences(fit, spread)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """What is averaged, with its `name`, its `unit` and the time `when` it is taken.

    It is given by itself, on the scale of `link`, unless it has a `comparison`, which is called
    `compared_name`. A row has one value, or one at each of some `times`.
    """

    name: str
    link: Link
    comparison: str | None = None
    compared_name: str = ""
    unit: tuple[str, str] | None = None
    when: str = ""
    times: Axis | None = None
    notes: tuple[str, ...] = ()
    is_risk: bool = False
    weighted: bool = False  # by var_weights too
    rates: bool = False  # so that totals are divided by the exposure

    def values(self, fit: OneFit, size: int) -> RowValues:
        """Return them, for a population of this many rows."""
        return RowValues(fit.schema, fit.posterior, fit.record)

    def completed(self, fit: OneFit, frame: pd.DataFrame) -> pd.DataFrame:
        """Fill in any column that it sets for itself."""
        return frame

    def people(self, fit: OneFit) -> Array | None:
        """Mark the fitted rows that stand for people; None for all of them."""
        return None

    def check(self, fit: OneFit, strata: Array) -> None:
        """Warn of anything that the data cannot say of rows in some strata."""

    def at_risk(self, rows: Table, times: Array) -> Array:
        """Mark the rows (columns) that were under observation at each time."""
        return np.ones((len(times), len(rows)), dtype=bool)


def comparison_of(measure: str) -> str | None:
    return next((name for name in COMPARISONS if measure.endswith(name)), None)


def check_no_time(family: Likelihood, request: Request) -> None:
    for name in ("time", "start"):
        if getattr(request, name) is not None:
            raise SSANOVAError(
                f"{name}= is for a Cox model, and this one is {family.name}. Leave it out."
            )


@seam
def measure_of(family: Likelihood, fitted: Inference, request: Request) -> Measure:
    schema, kind = fitted.schema, request.measure
    check_choice("measure", kind, ("mean", *COMPARISONS, "rate", "rate_difference"))
    check_no_time(family, request)
    has_exposure, rates = has_rates(fitted) or "exposure" in schema.arguments, "rate" in kind
    if rates and not has_exposure:
        raise SSANOVAError(
            f"measure={kind!r} needs a model of counts with exposure=, or with its logarithm as "
            "an offset. Use measure='mean'."
        )
    name, unit = mean_name(fitted), None
    if rates:
        exposure = schema.title(schema.arguments.get("exposure") or "exposure")
        name = f"Rate of {schema.title(schema.outcome_name)}"
        unit = f"unit of {exposure}", exposure
    elif has_exposure and kind in ("mean", "difference"):
        unit = "row (not a rate)", "rows (not a rate)"
    return Measure(
        name=name,
        link=LOG if rates else family.link,
        comparison=comparison_of(kind),
        compared_name=kind.replace("_", " "),
        unit=unit,
        is_risk=words_of(family, fitted).is_risk and not rates,
        weighted=family.proportions or rates,
        rates=rates,
    )
