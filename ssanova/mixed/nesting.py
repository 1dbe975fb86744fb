"""The restricted likelihood ratio of two structures of random effects, one within the other.

Both are fitted in the larger model, so they share its columns and its smoothing parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.mixed.design import Covariance, Grouping
from ssanova.mixed.effects import RandomEffects, Working
from ssanova.mixed.likelihood import Laplace
from ssanova.mixed.reml import bfgs
from ssanova.mixed.rows import whole

_ZERO = 1e-8  # in theta; an exact zero would drop entries from sparse matrices
_LEAST_START = 0.01  # zero is a saddle, which a search would never leave


@dataclass(frozen=True, eq=False)
class _Extended(Grouping):
    """A grouping whose Lambda has other parameters, `given` by their slopes."""

    given: tuple[Array, ...] = ()

    @cached_property
    def slopes(self) -> Array:
        return np.array(self.given)


def _bars(effects: RandomEffects | None) -> Iterator[tuple[Grouping, Covariance, slice, Array]]:
    """Yield each covariance that was written with a bar, with its columns and its parameters."""
    start = 0
    for grouping in effects.design.groupings if effects else ():
        for covariance, span in grouping.spans():
            own = slice(start, start := start + len(covariance.pattern))
            if effects and covariance.correlated:
                yield grouping, covariance, span, effects.theta[own]


def _home(
    grouping: Grouping, covariance: Covariance, large: RandomEffects | None
) -> tuple[Grouping, list[int]] | None:
    """Find a covariance's effects within one covariance of a larger model."""
    for other, outer, span, _ in _bars(large):
        is_within = set(covariance.labels) <= set(outer.labels)
        if is_within and set(other.variables) == set(grouping.variables):
            return other, [span.start + outer.labels.index(name) for name in covariance.labels]
    return None


def added_parameters(small: RandomEffects | None, large: RandomEffects | None) -> int:
    """Count the variances and correlations that a model adds to another; 0 if it lacks any."""
    if not all(_home(grouping, item, large) for grouping, item, _, _ in _bars(small)):
        return 0
    before, after = (sum(len(theta) for *_, theta in _bars(item)) for item in (small, large))
    return max(after - before, 0)


def _least(working: Working, groupings: Sequence[Grouping], start: Array, free: Array) -> float:
    """Return the least of minus the log restricted likelihood, over the `free` parameters."""
    design = replace(working.mixed.design, groupings=tuple(groupings))
    mixed = replace(working.mixed, design=design, theta=start)
    function = restricted = replace(working.restricted, design=design)
    steps = np.full(len(start), 1 / design.shapes[-1][0])
    if not mixed.base.has_scale:  # the fit used Laplace's approximation, with beta beside theta
        function = Laplace(mixed, whole(working.fit.problem.rows), restricted)  # type: ignore[assignment]
        ones = np.ones(len(restricted.beta))
        start = np.append(start, 0 * ones)
        free = np.append(free, ones)
        steps = np.append(steps, ones)
    return bfgs(function, start, np.diag(steps * free))[3]


def restricted_ratio(
    working: Working, large: RandomEffects, small: RandomEffects | None, family: Likelihood
) -> float:
    """Return twice the log ratio. Any shape is that of the smaller model's `family`.

    At the larger model's shape, the variance that it has given to the groups would count twice.
    """
    working = Working(replace(working.fit, family=replace(working.mixed, base=family)))
    design, groupings, start, free = large.design, [], [], []
    for grouping, theta in zip(design.groupings, design.by_grouping(large.theta), strict=True):
        # Smooths of groups are in both models.
        kept = [not item.correlated for item in grouping.covariances for _ in item.pattern]
        start += list(np.where(kept, theta, _ZERO))
        extra = []
        for other, item, _, own in _bars(small):
            home = _home(other, item, large)
            if home and home[0] is grouping:
                place = np.eye(grouping.shape[1])[:, home[1]]
                extra += list(place @ item.whitening @ item.pattern @ place.T)
                start += list(own)
        free += kept + [True] * len(extra)
        parts = {name: getattr(grouping, name) for name in Grouping.__dataclass_fields__}
        groupings.append(_Extended(**parts, given=(*grouping.slopes, *extra)))
    first = np.where(free & (np.abs(start) < _LEAST_START), _LEAST_START, start)
    null = _least(working, groupings, first, np.array(free))
    full = _least(working, design.groupings, large.theta, np.ones(len(large.theta)))
    return max(2 * (null - full), 0.0)
