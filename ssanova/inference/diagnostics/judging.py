"""Held-out measures and diagnostics, by the kind of likelihood."""

from __future__ import annotations

from ssanova.data.source import Source
from ssanova.errors import check_count, check_positive
from ssanova.inference.diagnostics import validation
from ssanova.inference.fits.fitted import Fitted
from ssanova.outcomes.survival import validation as survival


def measure_held_out(
    fitted: Fitted, source: Source, threshold: float, bins: int
) -> validation.HeldOut:
    check_positive("threshold", threshold, 1)
    check_count("bins", bins, 1)
    kind = survival if fitted.schema.family.partial else validation
    return kind.measure_held_out(fitted, source, threshold, bins)


def diagnose(fitted: Fitted, source: Source) -> validation.Diagnostics:
    return (survival if fitted.schema.family.partial else validation).diagnose(fitted, source)
