"""Representers chosen by clustering, and doubled until the fit settles.

Lin et al. (2000), section 5.2.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssanova.arrays import TINY
from ssanova.control import Control, Tolerance
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.basis import Basis
from ssanova.design.representers import MOST_REPRESENTERS, distinct_rows, smoothed_values
from ssanova.design.structure import Structure
from ssanova.fitting.routes import choose_lambdas
from ssanova.fitting.start import rough_reml
from ssanova.fitting.state import FitState
from ssanova.smoothing.pirls import Status, pirls

_FIRST_CLUSTERS = 25  # few, as they are doubled until enough; named fits depend on the value
_LLOYD_STEPS = 10  # SciPy's default; the clusters need only spread the representers out
_MOST_SEEDED = 200  # clusters; k-means++ is slow beyond this


def cluster_bases(
    structure: Structure, source: Source, control: Control, seed: int
) -> Iterator[Basis]:
    """Yield bases of twice as many representers each time, until they have every row."""
    rng, rows = np.random.default_rng(seed), distinct_rows(source.overview, structure)
    count = _FIRST_CLUSTERS
    while count < 2 * len(rows) or count == _FIRST_CLUSTERS:
        yield Basis.first(structure, source, control, _representers(rows, structure, count, rng))
        count *= 2


def until_settled(start: FitState, bases: Iterator[Basis]) -> FitState:
    """Refit on each larger basis, until the root mean square move is within the tolerance."""
    state, sample, control = choose_lambdas(start), start.task.source.sample, start.task.control
    for basis in bases:
        previous = state.basis.design.matrix(sample).predict(state.beta)
        fresh = replace(
            state.on_basis(basis), options=start.options, scale=start.scale, lower_bound=-np.inf
        )
        fit = pirls(fresh.fit, Tolerance(control.rough, np.inf))[0]
        state = choose_lambdas(rough_reml(replace(fresh, fit=fit)))
        x, fit = state.basis.design.matrix(sample), state.fit
        moves = (x.predict(state.beta) - previous) ** 2 / (
            fit.scale * x.quadratic(fit.factor.inverse) + TINY
        )
        if np.sqrt(np.average(moves, weights=sample.count)) < control.search:
            break
        if 2 * len(basis.representers or ()) > MOST_REPRESENTERS:
            return replace(state, status=Status.STALLED)
    return state


def _representers(rows: Table, structure: Structure, count: int, rng: np.random.Generator) -> Table:
    """Pick a random row from each k-means cluster."""
    from scipy.cluster.vq import kmeans2, vq

    if count >= len(rows):
        return rows
    points = smoothed_values(rows, structure)
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), TINY)
    # SciPy would warn of a cluster that empties, which is harmless, so it takes only one step.
    start = "++" if count <= _MOST_SEEDED else "points"
    centres, labels = kmeans2(points, count, iter=1, minit=start, seed=rng)
    for _ in range(_LLOYD_STEPS - 1):
        labels = vq(points, centres)[0]
        sizes = np.bincount(labels, minlength=count)[:, None]
        totals = np.column_stack([np.bincount(labels, x, count) for x in points.T])
        centres = np.where(sizes, totals / np.maximum(sizes, 1), centres)
    shuffled = rng.permutation(len(rows))
    return rows[shuffled[np.unique(labels[shuffled], return_index=True)[1]]]
