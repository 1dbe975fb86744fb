"""lagged(s(x), L, time) and lagged(x, L, time|series): the effects of x now and at L earlier times.

The term is a tensor product of x and the lag, summed over the lags, in one subspace. Its penalty
expects a smooth effect that fades. The default also averages over priors that fade faster or more
slowly, that are rough from lag to lag or at one lag alone, or that bend more or less
in x.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.series import Timing
from ssanova.data.source import Source
from ssanova.data.variables import Columns, Types, as_numbers, evaluate
from ssanova.design.kinds.spline import SmoothingSpline
from ssanova.design.smooths import Kind, Recipe
from ssanova.errors import SSANOVAError, check_count
from ssanova.formula.expression import Expression
from ssanova.formula.functions import LEARNING, Calls
from ssanova.formula.terms import (
    Smooth,
    Variable,
    not_understood,
    read_constant,
    read_factor,
    read_timing,
)
from ssanova.formula.tokens import Token, arguments, spelled
from ssanova.kernels.finite import Linear
from ssanova.kernels.lags import DistributedLag, LagPrior
from ssanova.kernels.marginal import NULL, SOLO, Marginal
from ssanova.seams import saved

_MOST_LAGS = 1000  # each is a column of the table
_KNOTS = 40
# How many functions of the lag each function of x has, from its line to its last bend. A product of
# two late ones has too little variance to matter.
_LAG_FUNCTIONS = (60, 24, 24, 12, 8, 6, 5, 4, 3, 3, 2, 2, 2)


class _Prior(NamedTuple):
    """Log `odds`; the variance of the `bends` in x over that of its line; and how those bend."""

    odds: float
    bends: float
    is_smooth: bool
    in_lag: LagPrior


# The first is the penalty's own. They are tuned; see tests/studies/lags.py. Priors that fade faster
# lower the error a little, but hide a late effect, so that intervals miss.
_PRIORS = (
    _Prior(0, 1, False, LagPrior(0.9, 0, 0.8, 0.002)),
    _Prior(0, 1, False, LagPrior(0, 5, 1.5)),
    _Prior(0, 0.3, True, LagPrior(0.5, 0, 1.5)),
    _Prior(0, 0.03, True, LagPrior(0, 5, 1.5)),
    _Prior(0, 0.03, True, LagPrior(0, 2.5, 5)),
    _Prior(0, 0.001, True, LagPrior(0, 5, 5)),
    _Prior(0, 0.03, True, LagPrior(0, 0, 5)),
    _Prior(-1, 0.03, True, LagPrior(0, 5, 0.5)),
    _Prior(-2, 0.3, True, LagPrior(0.9, 0, 1.5, 0.8)),
)
_SPIKE, _SPIKE_LIKE = -2.0, 3  # the log odds of an effect at one lag alone; and its prior in x
_FLOOR = 1e-3  # of the penalty's own prior in each of the others, which keeps their mixture proper


@saved("lagged", "kind variables smooth timing")
@dataclass(frozen=True, kw_only=True)
class Lagged(Smooth):
    """Its variables are x at each lag from 0. `smooth` is any s(x) of the first."""

    smooth: Smooth | None
    timing: Timing

    @property
    def arguments(self) -> str:
        inner = self.smooth or self.variables[0]
        return f"{inner.name}, {len(self.variables) - 1}, {self.timing.name}"

    @property
    def row_keys(self) -> tuple[Expression, ...]:
        return self.timing.keys

    @property
    def lags(self) -> tuple[Variable, ...]:
        return self.variables

    def from_other_rows(self, columns: Columns, types: Types, calls: Calls) -> dict[str, Array]:
        now, *past = self.variables
        rows, gaps = self.timing.ordered(columns, types, calls)
        if (np.isfinite(gaps) & (gaps != np.round(gaps))).any():
            step = self.timing.step_text(calls.learnt, types)
            raise SSANOVAError(
                f"{self.name} counts lags in steps of {step}, but some values of "
                f"{self.timing.time.name} are not a whole number of steps apart. Give dates, or "
                "number the times 1, 2, 3."
            )
        if types[now.expression.columns[0]].kind == "factor" and now.expression.is_column:
            raise _not_numbers(self.name, now.name)
        x = as_numbers(evaluate(now.expression, columns, types, calls), now.name)
        run, found = np.cumsum(gaps != 1), {}
        ordered = np.where(np.isfinite(x[rows]), x[rows], np.nan)
        for lag, variable in enumerate(past, 1):
            found[variable.name] = np.full(len(x), np.nan)
            found[variable.name][rows[lag:]] = np.where(
                run[lag:] == run[:-lag], ordered[:-lag], np.nan
            )
        return found


def _not_numbers(term: str, name: str) -> SSANOVAError:
    return SSANOVAError(
        f"{term} takes numbers, but {name} is categorical. For an indicator write "
        f"as.numeric({name} == ...)."
    )


@dataclass(frozen=True, eq=False)
class _Surface(Recipe):
    others: list[tuple[float, Array]] = field(default_factory=list)

    def other_priors(self) -> list[tuple[float, Array]]:
        return self.others


class LaggedEffect(Kind):
    functions, reserved = ("lagged",), False
    smooth: Lagged

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Smooth:
        (given, named), text = arguments(tokens), spelled(tokens)
        example = "lagged(s(x), 21, date), or lagged(x, 4, date|city)"
        if named or len(given) != 3:
            raise not_understood(tokens, example)
        inner, count = read_factor(given[0], columns), read_constant(text, "lags", given[1])
        check_count(f"In {text}, the longest lag", count, 0)
        smooth = inner if type(inner) is Smooth and inner.kind == "s" else None
        now, *others = smooth.variables if smooth else [inner]
        if others or not isinstance(now, Variable) or now.basis or count > _MOST_LAGS:
            raise not_understood(tokens, f"{example}, with at most {_MOST_LAGS:,} lags")
        if now.categorical:
            raise _not_numbers(text, now.expression.name)
        if learnt := set(now.expression.functions) & set(LEARNING):
            raise SSANOVAError(f"{text} cannot use {learnt.pop()}(). Compute it as a column first.")
        timing = Timing(*read_timing(given[2], columns))
        past = (replace(now, name=f"{now.name}[{timing.name} - {k}]") for k in range(1, count + 1))
        return Lagged("lagged", (now, *past), smooth=smooth, timing=timing)

    @property
    def order(self) -> float:
        return (self.smooth.smooth.order or 2) if self.smooth.smooth else np.inf

    @property
    def _step(self) -> str:
        return self.smooth.timing.step_text(self.schema.learnt, self.schema.columns)

    def phrase(self) -> str:
        shape, name = "smooth" if self.smooth.smooth else "linear", self.smooth.inputs[0]
        return (
            f"a penalised distributed lag, {shape} in {self.schema.title(name)}, over lags 0 to "
            f"{len(self.smooth.variables) - 1} in steps of {self._step} (Gasparrini et al. 2017)"
        )

    def notes(self) -> list[str]:
        return [
            f"The lags of {self.smooth.inputs[0]} are in steps of {self._step}. Its curves are "
            "summed over them; see lag_curve() for each."
        ]

    def _curve(self, source: Source) -> tuple[Marginal, list[Array]]:
        """Return the functions of x, and the covariance of their coefficients under each prior."""
        if (smooth := self.smooth.smooth) is None:
            return Linear((1, 0, 0), np.zeros(1)), [np.ones((1, 1))] * len(_PRIORS)
        recipe = SmoothingSpline(smooth, self.schema).recipe(source, False, True)
        if recipe.may_be_local:
            recipe = recipe.with_penalty(recipe.local_odds > 0)
        expansion = recipe.expand(_KNOTS)
        null, bends = expansion.marginal.sizes[NULL], expansion.marginal.sizes[SOLO]
        most = min(len(_LAG_FUNCTIONS), (smooth.k or np.inf) - 1) - null
        curve = expansion.truncated(bends := int(np.clip(most, 1, bends)), 0)
        x, priors = source.sample.values[smooth.arguments], []
        moments = np.atleast_2d(np.cov(curve.evaluate(x), aweights=source.sample.count))
        curvature, width = recipe.curvature(curve, SOLO), recipe.bandwidth if recipe.local else None
        gentle = curvature.smooth(width) if curvature else np.eye(bends)
        for _, size, is_smooth, _ in _PRIORS:
            own = gentle if is_smooth else np.eye(bends)
            prior = np.diag(1 / moments.diagonal())
            prior[null:, null:] = size * own / np.vdot(own, moments[null:, null:])
            priors.append(prior)
        return curve, priors

    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        self.require_constant(has_constant)
        if self.types[0].kind == "factor":
            raise _not_numbers(self.smooth.name, self.smooth.inputs[0])
        history, sample = source.overview.of_each(self.smooth.inputs), source.sample
        low, high = min(x.min() for x in history), max(x.max() for x in history)
        if low == high:
            raise SSANOVAError(
                f"{self.smooth.inputs[0]} is {low:g} throughout. Remove {self.smooth.name}."
            )
        (curve, in_x), count = self._curve(source), len(history)
        in_lag = [prior.in_lag.covariance(count) for prior in _PRIORS]
        values, vectors = (item[..., ::-1] for item in np.linalg.eigh(in_lag[0]))
        sizes = np.minimum(_LAG_FUNCTIONS[: len(in_x[0])], count)
        owner, place = (
            np.repeat(np.arange(len(sizes)), sizes),
            np.hstack(list(map(np.arange, sizes))),
        )
        deviation = np.sqrt(in_x[0].diagonal()[owner] * values[place])
        centre = (
            curve.total(sample.count, sample.values[self.smooth.inputs[0]]) / sample.count.sum()
        )
        weights = deviation[:, None] * vectors.T[place]
        parts = (0, len(owner), len(owner) * joint)
        marginal = DistributedLag(parts, curve, centre, owner, weights, float(low), float(high))
        priors = list(zip([item.odds for item in _PRIORS], in_x, in_lag, strict=True))
        if count == sizes[0] > 1:  # the features can then hold a spike
            odds = _SPIKE - np.log(count)
            priors += [(odds, in_x[_SPIKE_LIKE], np.diag(lag)) for lag in np.eye(count)]
        others: list[tuple[float, Array]] = []
        for odds, x_prior, lag_prior in priors:
            rotated = vectors.T @ lag_prior @ vectors
            both = (
                x_prior[owner][:, owner] * rotated[place][:, place] / np.outer(deviation, deviation)
            )
            others.append((odds, both + _FLOOR * np.eye(len(both))))
        return _Surface(self.smooth, marginal, others=others[1:])
