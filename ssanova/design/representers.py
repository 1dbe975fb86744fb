"""Choosing the rows whose kernel sections make the "exact" and "cluster" bases."""

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.structure import Structure
from ssanova.errors import SSANOVAError

# A round limit, since the exact basis costs the cube of its rows.
MOST_REPRESENTERS = 3000


def smoothed_values(table: Table, structure: Structure) -> Array:
    """Return the variables in smooth terms (columns) at each row."""
    names = (name for term in structure.terms if term.smooths for name in term.variables)
    return np.array(table.of_each(dict.fromkeys(names)), dtype=float).T


def distinct_rows(table: Table, structure: Structure) -> Table:
    """Return one row for each distinct combination of the variables in smooth terms."""
    return table[np.unique(smoothed_values(table, structure), axis=0, return_index=True)[1]]


def all_representers(table: Table, structure: Structure) -> Table:
    rows = distinct_rows(table, structure)
    if len(rows) > MOST_REPRESENTERS:
        raise SSANOVAError(
            f"basis='exact' takes at most {MOST_REPRESENTERS:,} distinct rows, and these data have "
            f"{len(rows):,}. Use the default basis, which agrees with it closely."
        )
    return rows
