"""The functions that a formula may call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import Array, distinct, quantiles
from ssanova.errors import SSANOVAError
from ssanova.formula.factors import cut, interaction
from ssanova.formula.own_functions import call_own
from ssanova.formula.values import choose, is_absent, real

_MOST_STEPS = 1000  # of seq(): a round limit, far beyond any list of knots or breaks
_UNARY = """log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil
sin cos tan tanh arcsin arctan"""


def _numeric(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Fix the number of arguments: NumPy would write its result into an extra one."""

    def call(*values: Any) -> Any:
        if len(values) != count:
            raise TypeError(f"it takes {count} argument{'s' * (count > 1)}")
        return function(*map(real, values))

    return call


def _round(x: Any, decimals: float = 0) -> Array:
    return np.round(real(x), int(decimals))


def combine(*values: Any) -> list[Any]:
    """Return R's ``c``: lists within it are joined."""
    parts = (combine(*item) if isinstance(item, list | tuple) else [item] for item in values)
    return [item for part in parts for item in part]


def seq(
    start: float, stop: float, by: float | None = None, count: float | None = None
) -> list[float]:
    if count is not None and (by is not None or count % 1 or count < 2):
        raise ValueError("length.out is a whole number above 1, given in place of by")
    by = (stop - start) / (count - 1) if count else 1 if by is None else by
    if not 0 <= (steps := (stop - start) / by) < _MOST_STEPS:
        raise ValueError(f"a sequence must reach its end in fewer than {_MOST_STEPS} steps")
    return (start + by * np.arange(int(steps + 1e-9) + 1)).round(12).tolist()


def row_quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """Return R's default quantiles, of sorted values that each stand for some rows."""
    total = np.cumsum(counts)
    position = shares * (total[-1] - 1)
    places = (np.searchsorted(total, np.floor(position) + step, "right") for step in (0, 1))
    below, above = (values[place.clip(max=len(values) - 1)] for place in places)
    return below + position % 1 * (above - below)


def _log(x: Any, base: float = np.e) -> Array:
    return np.log(real(x)) / np.log(base)


_ROWWISE: dict[str, Callable[..., Any]] = {
    **{name: _numeric(getattr(np, name), 1) for name in _UNARY.split()},
    **{name: _numeric(getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    "clip": _numeric(np.clip, 3),
    "where": choose,
    "round": _round,
}
BUILT_IN: dict[str, Callable[..., Any]] = {
    **_ROWWISE,
    **{f"{module}.{name}": item for module in ("np", "numpy") for name, item in _ROWWISE.items()},
    "I": lambda x: x,
    "c": combine,
    "log": _log,
    "exp10": _numeric(special.exp10, 1),
    "logit": _numeric(special.logit, 1),
    "expit": _numeric(special.expit, 1),
    "pmin": _ROWWISE["minimum"],
    "pmax": _ROWWISE["maximum"],
    "ifelse": choose,
    "cut": cut,
    "interaction": interaction,
    "seq": seq,
    "is.na": is_absent,
    "as.numeric": _numeric(np.asarray, 1),
}
# R's names for their arguments.
_KEYWORDS = {
    ("seq", "from"): "start",
    ("seq", "to"): "stop",
    ("seq", "length.out"): "count",
    ("round", "digits"): "decimals",
}


def _deviation(x: Array, weights: Array, ddof: int) -> float:
    return np.sqrt(weights @ (x - np.average(x, weights=weights)) ** 2 / (weights.sum() - ddof))


# Each is computed once, on the fitted rows, and remembered for prediction.
_SUMMARIES: dict[str, Callable[[Array, Array], float]] = {
    "mean": lambda x, weights: np.average(x, weights=weights),
    "median": lambda x, weights: float(quantiles(*distinct(x, weights), 0.5)),
    "min": lambda x, weights: x.min(),
    "max": lambda x, weights: x.max(),
    "sd": lambda x, weights: _deviation(x, weights, 1),
    "std": lambda x, weights: _deviation(x, weights, 0),
}
_SUMMARIES |= {f"np.{name}": _SUMMARIES[name] for name in ("mean", "median", "min", "max", "std")}
_SCALINGS = {"center": None, "scale": "sd", "standardize": "std"}
SUMMARISING = (*_SUMMARIES, "quantile")
LEARNING = (*SUMMARISING, *_SCALINGS)


def is_built_in(name: str) -> bool:
    return name in BUILT_IN or name in LEARNING


@dataclass(frozen=True, eq=False)
class Calls:
    """Carries out a formula's calls. With `weights` it learns summaries, else recalls them.

    `zone` is that of any date that a function returns without one.
    """

    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    learnt: dict[str, float] = field(default_factory=dict)
    weights: Array | None = None
    zone: str | None = None

    def on_rows(self, rows: Array) -> Calls:
        return self if self.weights is None else replace(self, weights=self.weights[rows])

    def __call__(self, site: str, name: str, positional: list[Any], named: dict[str, Any]) -> Any:
        if name in self.functions:
            arguments: dict[Any, Any] = dict(enumerate(positional))
            return call_own(self.functions[name], arguments | named, self.zone)
        if name in BUILT_IN:
            ours = {_KEYWORDS.get((name, key), key): value for key, value in named.items()}
            if len(ours) < len(named):
                raise TypeError("an argument is given twice")
            return BUILT_IN[name](*positional, **ours)
        if name not in LEARNING:
            raise SSANOVAError(f"The formula cannot call {name}() here. Give its value instead.")
        if name in SUMMARISING and named.get("na.rm") is True:  # as they always do
            del named["na.rm"]
        if name == "quantile":
            return self._quantiles(site, *positional, **named)
        if len(positional) != 1 or named:
            raise TypeError(f"{name}() takes one argument")
        x = real(positional[0])
        if name in _SUMMARIES:
            return self._summary(site, name, x)
        centred, deviation = x - self._summary(site, "mean", x), _SCALINGS[name]
        return centred / self._summary(site, deviation, x) if deviation else centred

    def _quantiles(self, site: str, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1)) -> Any:
        x, shares = real(x), np.atleast_1d(real(probs))
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("quantile() takes shares from 0 to 1")
        keys = [f"quantile {share:g}{site}" for share in shares]
        if self.weights is not None:
            weights = self.weights[~np.isnan(x)]
            found = row_quantiles(
                *distinct(x[~np.isnan(x)], weights / min(weights.min(), 1)), shares
            )
            self.learnt.update(zip(keys, found.tolist(), strict=True))
        return tuple(map(self.learnt.__getitem__, keys)) if np.ndim(probs) else self.learnt[keys[0]]

    def _summary(self, site: str, name: str, x: Array) -> float:
        key = f"{name}{site}"
        if self.weights is not None:
            known = ~np.isnan(x)
            value = _SUMMARIES[name](x[known], self.weights[known]) if known.any() else np.nan
            self.learnt[key] = float(value)
        return self.learnt[key]
