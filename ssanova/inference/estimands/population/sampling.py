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


def sampling_errors(
    fit: OneFit,
    population: Population,
    own: OwnTerms,
    block_rows: int,
    values: RowValues,
    gradients: Array,
) -> tuple[Errors, Array, float]:
    """Return the own terms' errors, their covariance with the fit's, and their number of units.

    Of several groupings, the one that gives the most variance counts.
    """
    squares = population.sum(partial(_squares, own=own), block_rows)
    deviations, size = square_root(np.nan_to_num(squares)).T, len(squares)
    found = []
    for units, count, together in _units(fit, population):
        table, moments = replace(population.table, groups=units), np.zeros((2, size))
        source = fit.source if fit.variance.is_empirical else None
        spread = source and fit.variance.spread(source, count, sum(fit.record.edf.values()))
        influences = spread and values.influences(fit, spread)
        for start in range(0, size, step := max(_AT_ONCE, ENTRIES // count)):
            span = slice(start, min(start + step, size))
            totals = np.zeros((count, span.stop - start))
            function = partial(_by_unit, own=own, span=span, together=together)
            for present, part in map_blocks(table, function, block_rows):
                totals[present] += part
            if spread and influences:
                rows = spread.matrix @ totals
                moments[:, span] = spread.factors @ (rows * [rows, influences(gradients[:, span])])
            else:
                moments[0, span] = np.square(totals).sum(axis=0) * count / (count - 1)
        found.append((Errors(deviations, moments[0]), moments[1], float(count)))
    plain = Errors(deviations, squares.diagonal()), np.zeros(size), np.inf
    return max(found, key=lambda item: np.nansum(item[0].variance), default=plain)
