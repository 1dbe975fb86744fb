"""The sets within which a partial likelihood compares rows, and the variables that they absorb."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.likelihoods.risk_sets import Totals
from ssanova.likelihoods.timeline import FollowUp, Timeline

BLOCK_ROWS = 32_768
_ROUNDING = 1e-11  # the relative error of a mean of many equal values
Sets = Callable[[FollowUp], tuple[Array, int]]


def _spanning(table: Table, timeline: Timeline) -> Array:
    return timeline.spanning(table.follow_up)


def compared_sets(source: Source) -> Sets:
    """Return a function that numbers each row's set, and counts the sets, which stands for none."""
    family: Any = source.schema.family
    runs = None
    if source.sample.follow_up.start is not None:  # a time that no row spans parts a stratum
        spanning = source.sum(partial(_spanning, timeline=family.timeline), BLOCK_ROWS)
        runs = np.append(0, np.cumsum(spanning[:-1] == 0))
    return partial(family.sets, runs=runs)


def _totals(table: Table, names: list[str], sets: Sets) -> Totals:
    member, size = sets(table.follow_up)
    present, member = np.unique(member, return_inverse=True)
    columns = [np.bincount(member, table.values[name]) for name in names]
    return Totals(size + 1, present, np.column_stack([np.bincount(member), *columns]))


def _varying(table: Table, names: list[str], sets: Sets, means: Array) -> Array:
    member, size = sets(table.follow_up)
    values = np.column_stack([table.values[name] for name in names])
    return (~np.isclose(values, means[member], _ROUNDING, 0))[member < size].sum(axis=0)


def absorbed_variables(source: Source) -> set[str]:
    """Return the variables that are constant within every set, so that no comparison sees them."""
    names, sets = list(source.schema.variables), compared_sets(source)
    if sets(source.sample.follow_up)[1] < 2:
        return set()
    totals = source.sum(partial(_totals, names=names, sets=sets), BLOCK_ROWS).dense()
    means = totals[:, 1:] / np.maximum(totals[:, :1], 1)
    varying = source.sum(partial(_varying, names=names, sets=sets, means=means), BLOCK_ROWS)
    return {name for name, count in zip(names, varying, strict=True) if not count}
