"""Noticing an exposure that was given on the wrong scale."""

import numpy as np
from scipy.special import logsumexp

from ssanova.arrays import Array
from ssanova.data.schema import OFFSETS
from ssanova.data.source import Source
from ssanova.likelihoods.likelihood import Likelihood

_LARGEST_LOG = 40  # no count or time is e to this power
_CLEAR_GAIN = 30  # in deviance over the dispersion: a likelihood ratio of three million


def misread_offset(source: Source, family: Likelihood, eta: Array | None = None) -> str | None:
    """Describe an offset that fits far better once logged, or an exposure that does unlogged.

    `eta` is the fit on the source's sample, with its offset; None if no fit was found.
    """
    schema, offset = source.schema, source.sample.offset
    given = [schema.arguments[role] or f"{role}=" for role in OFFSETS if role in schema.arguments]
    given += [item.name for item in schema.formula.offsets]
    logged = any(name.endswith("log") for item in schema.formula.offsets for name in item.functions)
    if len(given) != 1 or logged or not family.by_row or family.link.kind not in ("log", "cloglog"):
        return None
    if "exposure" in schema.arguments:
        other = np.exp(offset)
        if other.max() < _LARGEST_LOG and _fits_better(source, family, eta, other):
            return f"The exposure {given[0]} looks logged already. Pass it as offset=."
    elif offset.min() >= 0 and offset.any():
        other = np.log(np.maximum(offset, offset[offset > 0].min()))
        if offset.max() > _LARGEST_LOG or _fits_better(source, family, eta, other):
            return (
                f"The offset {given[0]} runs from {offset.min():.4g} to {offset.max():.4g} and "
                "looks unlogged, which makes every estimate wrong. Pass it as exposure=, which "
                "takes its logarithm."
            )
    return None


def _fits_better(source: Source, family: Likelihood, eta: Array | None, other: Array) -> bool:
    """Whether another offset, beside a constant or the fit's terms, clearly beats the whole fit."""
    if eta is None:
        return False
    rows = source.sample
    weight = rows.freq * rows.weight
    own = weight @ family.derivatives(rows.y, eta).loss
    for trial in (other, other + eta - rows.offset):
        level = np.log(weight @ rows.y) - logsumexp(trial, b=weight)
        by_row = family.derivatives(rows.y, trial + level)
        dispersion = weight @ (by_row.score * by_row.standardised) / len(rows)
        if 2 * (own - weight @ by_row.loss) > _CLEAR_GAIN * dispersion:
            return True
    return False
