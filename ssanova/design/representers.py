"""Choosing the rows whose kernel sections make the "exact" and "cluster" bases."""

from __future__ import annotations

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.structure import Structure
from ssanova.errors import SSANOVAError

MOST_REPRESENTERS = 3000
_LLOYD_STEPS = 10


def _points(table: Table, structure: Structure) -> Array:
    """Return the variables in smooth terms (columns) at each row."""
    names = (name for term in structure.terms if term.smooths for name in term.variables)
    return np.array([table.values[name] for name in dict.fromkeys(names)], dtype=float).T


def distinct_rows(table: Table, structure: Structure) -> Table:
    """Return one row for each distinct combination of the variables in smooth terms."""
    return table[np.unique(_points(table, structure), axis=0, return_index=True)[1]]


def all_representers(table: Table, structure: Structure) -> Table:
    rows = distinct_rows(table, structure)
    if len(rows) > MOST_REPRESENTERS:
        raise SSANOVAError(
            f"basis='exact' takes at most {MOST_REPRESENTERS:,} distinct rows, and these data have "
            f"{len(rows):,}. Use the default basis, which agrees with it closely."
        )
    return rows


def clustered_representers(
    rows: Table, structure: Structure, count: int, rng: np.random.Generator
) -> Table:
    """Pick a random row from each k-means cluster: Lin et al. (2000), section 5.2."""
    from scipy.cluster.vq import kmeans2, vq

    if count >= len(rows):
        return rows
    points = _points(rows, structure)
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    # SciPy would warn of a cluster that empties, which is harmless, so it takes only one step.
    start = "++" if count <= 200 else "points"
    centres, labels = kmeans2(points, count, iter=1, minit=start, seed=rng)
    for _ in range(_LLOYD_STEPS - 1):
        labels = vq(points, centres)[0]
        sizes = np.bincount(labels, minlength=count)[:, None]
        totals = np.column_stack([np.bincount(labels, x, count) for x in points.T])
        centres = np.where(sizes, totals / np.maximum(sizes, 1), centres)
    shuffled = rng.permutation(len(rows))
    return rows[shuffled[np.unique(labels[shuffled], return_index=True)[1]]]
