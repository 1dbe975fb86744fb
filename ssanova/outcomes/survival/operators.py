"""Linear maps on values by slot, which are never held as matrices. Each knows its transpose."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssanova.arrays import Array
from ssanova.outcomes.survival.timeline import cumulative


def running(segment: Array, backwards: bool = False) -> LinearOperator:
    """Running totals within each run of `segment`."""
    one, other = (
        partial(cumulative, segment=segment, backwards=way) for way in (backwards, not backwards)
    )
    return LinearOperator((len(segment),) * 2, one, other, one, float, other)


def times(factors: Array) -> LinearOperator:
    return aslinearoperator(sparse.diags_array(factors))


def picking(index: Array, size: int) -> LinearOperator:
    """The values at an index, in which `size` stands for none."""
    rows = np.flatnonzero(index < size)
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, index[rows])), (len(index), size))
    return aslinearoperator(matrix)


def beside(maps: Sequence[LinearOperator]) -> LinearOperator:
    edges = np.cumsum([0, *(item.shape[1] for item in maps)])
    parts = (picking(np.arange(*ends), edges[-1]) for ends in zip(edges, edges[1:], strict=False))
    return reduce(add, (item @ part for item, part in zip(maps, parts, strict=True)))


def stacked(maps: Sequence[LinearOperator]) -> LinearOperator:
    return beside([item.T for item in maps]).T
