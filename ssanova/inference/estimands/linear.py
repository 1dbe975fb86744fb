"""Linear functions of the coefficients, evaluated a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import warn
from ssanova.inference.core.band import Part, Piece
from ssanova.inference.core.posterior import Combination, Posterior

_PIECE_ENTRIES = 1_000_000  # of the weights that are held at once, which bounds the memory
Weights = Callable[[slice], Array]
Groups = Callable[[slice], Combination]


def estimable(design: Design, raw: Array) -> Array:
    """Return 0 where the data determine a linear function, and NaN where they do not."""
    return np.where(design.aliasing.estimable(raw[: len(design.labels)]), 0.0, np.nan)


def unknown(design: Design, table: Table, other: Table) -> Array:
    """Return NaN where two rows differ in a smooth that the strata absorbed, and elsewhere 0."""
    differs = np.zeros(len(table), dtype=bool)
    for term in design.terms:
        # One with a linear part is known to the aliasing.
        if term not in design.fitted_terms and term.name not in design.null_terms:
            for name in term.variables:
                differs |= table.values[name] != other.values[name]
    if differs.any():
        warn(f"{differs.sum():,} values are NaN: they depend on a term that the strata absorb.")
    return np.where(differs, np.nan, 0.0)


def _evaluated(
    posterior: Posterior, weights: Weights, shift: Array, check: bool, groups: Groups, span: slice
) -> Part:
    raw = weights(span)
    blank = estimable(posterior.design, raw) if check else 0.0
    values, deviations, own = posterior.in_groups(raw, partial(groups, span))
    return Part(values + shift[span] + blank, deviations + blank, own, posterior.instability)


def linear_pieces(
    posterior: Posterior, weights: Weights, shift: Array, groups: Groups, check: bool = True
) -> tuple[Piece, ...]:
    """Split ``L beta + shift`` into pieces; `weights` gives L's raw columns for a slice of rows."""
    design = posterior.design
    spans = Table.of({}, len(shift)).spans(max(_PIECE_ENTRIES // design.raw_size, 256))
    check = check and not design.aliasing.kept.all()
    if check:
        warn_inestimable(
            sum(int(np.isnan(estimable(design, weights(span))).sum()) for span in spans), design
        )
    return tuple(
        partial(_evaluated, posterior, weights, shift, check, groups, span) for span in spans
    )


def at_rows(tables: list[tuple[Table, float]], terms: list[str] | None, span: slice) -> Combination:
    """The `Combination` of some tables, each times a number."""
    return [(table[span], np.full(len(table.y[span]), sign), terms) for table, sign in tables]


def warn_inestimable(count: int, design: Design) -> None:
    if count:
        dropped = ", ".join(np.array(design.labels)[~design.aliasing.kept][:6])
        warn(
            f"{count:,} values are NaN: they depend on {dropped}, which the data could not "
            "estimate."
        )
