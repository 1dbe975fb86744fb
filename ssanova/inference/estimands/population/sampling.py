"""The error of an average that comes from the sampling of its rows.

Row i moves an average by its own term, ``w_i (mu_i - mean) / sum(w)``, and by its influence on what
was estimated. Under the model the two are uncorrelated, since a score has mean zero given the
covariates. A robust covariance assumes no such thing, and so counts their covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import map_blocks
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.inference.core.covariance import square_root
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.posterior import ENTRIES
from ssanova.inference.estimands.population.measures import Errors, RowValues
from ssanova.inference.estimands.population.rows import Population
from ssanova.linalg.lookup import summing

OwnTerms = Callable[[Table], Array]  # of one repeat of each row (columns), for each estimate
_AT_ONCE = 32  # estimates whose totals by unit are held together: about as much as X itself


def _squares(table: Table, own: OwnTerms) -> Array:
    """A binomial row's trials are people, each sampled alone."""
    terms = own(table)
    return terms * (table.freq**2 / table.count) @ terms.T


def _units(fit: OneFit, population: Population) -> Iterator[tuple[Array, int, bool]]:
    """Yield each way in which the rows may have been sampled, other than singly under the model.

    It has each row's unit, the number of units, and whether a row's repeats share one.
    """
    table, positions, variance = population.table, population.positions, fit.variance
    if positions is None and variance.is_clustered:
        raise SSANOVAError(
            "population='sampled' needs the clusters of the rows, and those of data= are not "
            "known. For a part of the fitted rows use by=, or else pass population='fixed'."
        )
    if positions is not None and variance.is_empirical:
        groups = (whole := fit.rows("an average").overview).groups
        if groups is not None and variance.is_clustered:
            yield groups[positions], int(groups.max()) + 1, True
        else:
            yield positions, len(whole), False
        return
    for item in fit.schema.groupings:
        if (codes := table.values[item.name]).min() >= 0 and np.ptp(codes):
            levels, codes = np.unique(codes, return_inverse=True)
            yield codes, len(levels), True


def _by_unit(table: Table, own: OwnTerms, span: slice, together: bool) -> tuple[Array, Array]:
    present, member = np.unique(table.groups, return_inverse=True)  # type: ignore[call-overload]
    repeats = table.freq if together else np.sqrt(table.freq)
    return present, summing(member, repeats, len(present)) @ own(table)[span].T


def _unit_totals(
    table: Table, own: OwnTerms, size: int, count: int, together: bool, block_rows: int
) -> Iterator[tuple[slice, Array]]:
    """Yield the totals of each unit (rows), for a few of the estimates at a time."""
    step = max(_AT_ONCE, ENTRIES // count)
    for span in (slice(start, min(start + step, size)) for start in range(0, size, step)):
        totals = np.zeros((count, span.stop - span.start))
        function = partial(_by_unit, own=own, span=span, together=together)
        for present, part in map_blocks(table, function, block_rows):
            totals[present] += part
        yield span, totals


def _robust_moments(
    fit: OneFit,
    totals: Iterator[tuple[slice, Array]],
    count: int,
    values: RowValues,
    gradients: Array,
) -> Array:
    """Return the variance of the own terms, above their covariance with the fit's influence."""
    variance, found = fit.variance, []
    spread = variance.spread(fit.pieces("an average"), count, sum(fit.record.edf.values()))
    influences = values.influences(fit, spread)
    for span, part in totals:
        own, other = spread.matrix @ part, influences(gradients[:, span])
        square, cross, fitted = (spread.factors @ item for item in (own**2, own * other, other**2))
        found.append([square, variance.cross_term(fit.record.info, cross, square * fitted)])
    return np.hstack(found)


def sampling_errors(
    fit: OneFit,
    population: Population,
    own: OwnTerms,
    block_rows: int,
    values: RowValues,
    gradients: Array,
) -> tuple[Errors, Array | float, float]:
    """Return the own terms' errors, their covariance with the fit's, and their number of units.

    Of several groupings, the one that gives the most variance counts.
    """
    squares = population.sum(partial(_squares, own=own), block_rows)
    deviations = square_root(np.nan_to_num(squares)).T
    found: list[tuple[Errors, Array | float, float]] = []
    for units, count, together in _units(fit, population):
        table = replace(population.table, groups=units)
        totals = _unit_totals(table, own, len(squares), count, together, block_rows)
        if fit.variance.is_empirical and population.positions is not None:
            variance, cross = _robust_moments(fit, totals, count, values, gradients)
        else:
            variance = np.hstack([np.square(part).sum(axis=0) for _, part in totals])
            variance, cross = variance * count / (count - 1), 0.0
        found.append((Errors(deviations, variance), cross, count))
    plain = Errors(deviations, squares.diagonal()), 0.0, np.inf
    return max(found, key=lambda item: np.nansum(item[0].variance), default=plain)
