"""Linear functions of the coefficients, evaluated a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import warn
from ssanova.inference.band import Piece
from ssanova.inference.posterior import Posterior

_PIECE_ENTRIES = 1_000_000


def estimable(design: Design, raw: Array) -> Array:
    """Return 0 where the data determine a linear function, and NaN where they do not."""
    return np.where(design.aliasing.estimable(raw[: len(design.labels)]), 0.0, np.nan)


def _evaluated(
    posterior: Posterior, weights: Callable[[Any], Array], shift: Array, check: bool, span: slice
) -> tuple[Array, Array]:
    raw = weights(span)
    blank = estimable(posterior.design, raw) if check else 0.0
    values, deviations = posterior.linear(raw)
    return values + shift[span] + blank, deviations + blank


def linear_pieces(
    posterior: Posterior, weights: Callable[[Any], Array], shift: Array, check: bool = True
) -> tuple[Piece, ...]:
    """Split ``L beta + shift`` into pieces; `weights` gives L's raw columns for a slice of rows."""
    design = posterior.design
    spans = Table.of({}, len(shift)).spans(max(_PIECE_ENTRIES // design.raw_size, 256))
    check = check and not design.aliasing.kept.all()
    if check:
        warn_inestimable(
            sum(int(np.isnan(estimable(design, weights(span))).sum()) for span in spans), design
        )
    return tuple(partial(_evaluated, posterior, weights, shift, check, span) for span in spans)


def warn_inestimable(count: int, design: Design) -> None:
    if count:
        dropped = ", ".join(np.array(design.labels)[~design.aliasing.kept][:6])
        warn(
            f"{count:,} values are NaN: they depend on {dropped}, which the data could not "
            "estimate."
        )
