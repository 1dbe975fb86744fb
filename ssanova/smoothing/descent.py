"""Shortening a step until it descends, which every iteration here does in this one way."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ssanova.linalg.cholesky import BreakdownError

T = TypeVar("T")
_LEAST_SHARE = 1e-9  # of a step: 30 halvings, after which its direction is at fault


def shortened(
    at: Callable[[float], T],
    value: Callable[[T], float],
    limit: float,
    gain: float = 0.0,
    divisor: float = 2,
) -> T | None:
    """Return the first trial `at` the shares t = 1, 1/2, ... of a step that is low enough.

    Its `value` must be below ``limit - t gain``. One that is NaN, or breaks down, is not.
    """
    share = 1.0
    while share > _LEAST_SHARE:
        with suppress(BreakdownError):
            if value(trial := at(share)) < limit - share * gain:
                return trial
        share /= divisor
    return None
