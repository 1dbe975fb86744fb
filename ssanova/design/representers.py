"""Choosing the rows whose kernel sections make the "exact" and "cluster" bases."""

from __future__ import annotations

import warnings

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.structure import Structure
from ssanova.errors import SSANOVAError

MOST_REPRESENTERS = 3000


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
    from scipy.cluster.vq import kmeans2

    if count >= len(rows):
        return rows
    points = _points(rows, structure)
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        labels = kmeans2(points, count, minit="++" if count <= 200 else "points", seed=rng)[1]
    shuffled = rng.permutation(len(rows))
    return rows[shuffled[np.unique(labels[shuffled], return_index=True)[1]]]
