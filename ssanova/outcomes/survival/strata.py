"""The sets within which a partial likelihood compares rows, and the variables that they absorb."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table, contiguous
from ssanova.design.aliasing import find_aliasing
from ssanova.design.design import Design
from ssanova.design.null_space import Root, null_root, visible_root
from ssanova.design.structure import absorbed_variables
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import FollowUp
from ssanova.outcomes.survival.cox import Partial
from ssanova.outcomes.survival.risk_sets import Totals
from ssanova.outcomes.survival.timeline import Timeline
from ssanova.seams import seam

BLOCK_ROWS = 32_768  # for sums of a few columns, where more rows at once are no faster
_ROUNDING = 1e-11  # the relative error of a mean of many equal values
Sets = Callable[[FollowUp], tuple[Array, int]]


def _spanning(table: Table, timeline: Timeline) -> Array:
    return timeline.spanning(table.follow_up)


@seam
def compared_sets(family: Likelihood, source: Source) -> Sets:
    """Return a function that numbers each row's set, and counts the sets, which stands for none."""
    assert isinstance(family, Partial)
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


@absorbed_variables.register
def constant_within(family: Partial, source: Source) -> set[str]:
    """Return the variables that are constant within every set, so that no comparison sees them."""
    names, sets = list(source.schema.variables), compared_sets(source.schema.family, source)
    if sets(source.sample.follow_up)[1] < 2:
        return set()
    totals = source.sum(partial(_totals, names=names, sets=sets), BLOCK_ROWS).dense()
    means = totals[:, 1:] / np.maximum(totals[:, :1], 1)
    varying = source.sum(partial(_varying, names=names, sets=sets, means=means), BLOCK_ROWS)
    return {name for name, count in zip(names, varying, strict=True) if not count}


def _set_totals(table: Table, design: Design, shift: Array, sets: Sets) -> Totals:
    member, size = sets(table.follow_up)
    present, member = np.unique(member, return_inverse=True)
    rows = Matrix(design.raw_null(table) - shift[:, None])
    return Totals(size + 1, present, rows.group_totals(contiguous(table.count), member))


def _centred_root(table: Table, design: Design, shift: Array, sets: Sets, means: Array) -> Root:
    member, size = sets(table.follow_up)
    rows = design.raw_null(table).T - shift - means[member]
    return Root(rows * np.sqrt(table.count * (member < size))[:, None])


@visible_root.register
def within_sets(
    family: Partial, source: Source, design: Design, shift: Array, rank: int
) -> Array | None:
    """It sees the constant, and the other columns less their means in each stratum."""
    sets = compared_sets(source.schema.family, source)
    member, count = sets(source.sample.follow_up)
    if count < 2:
        at_risk = source.sample[member < count]
        root = null_root(at_risk, design, shift).value / np.sqrt(at_risk.count.sum() + TINY)
        if find_aliasing(root, shift).kept.sum() == rank:
            return None
    known: Any = {"design": design, "shift": shift, "sets": sets}
    totals = source.sum(partial(_set_totals, **known), BLOCK_ROWS).dense()
    means = totals / np.maximum(totals[:, :1], TINY)
    means[:, 0] = 0
    root = source.sum(partial(_centred_root, **known, means=means), BLOCK_ROWS).value
    return root / abs(root[0, 0])
