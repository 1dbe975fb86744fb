"""The functions that a formula may call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ssanova.arrays import Array, distinct, quantiles
from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.own_functions import call_own
from ssanova.formula.values import choose, is_absent, real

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


def _log(x: Any, base: float = np.e) -> Array:
    return np.log(real(x)) / np.log(base)


_ROWWISE: dict[str, Callable[..., Any]] = {
    **{name: _numeric(getattr(np, name), 1) for name in _UNARY.split()},
    **{name: _numeric(getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    "clip": _numeric(np.clip, 3),
    "where": choose,
    "round": _round,
}
_BUILT_IN: dict[str, Callable[..., Any]] = {
    **_ROWWISE,
    **{f"{module}.{name}": item for module in ("np", "numpy") for name, item in _ROWWISE.items()},
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "log": _log,
    "exp10": _numeric(special.exp10, 1),
    "logit": _numeric(special.logit, 1),
    "expit": _numeric(special.expit, 1),
    "pmin": _ROWWISE["minimum"],
    "pmax": _ROWWISE["maximum"],
    "ifelse": choose,
    "is.na": is_absent,
    "as.numeric": _numeric(np.asarray, 1),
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
LEARNING = (*_SUMMARIES, *_SCALINGS)

# NumPy's row-wise functions need no import, which a worker process would lack.
_MODULES = {"np": np, "numpy": np}

_ADVICE = {
    **dict.fromkeys(
        ("bs", "ns", "cr", "cc", "rcs"), "Write s(x): its smoothness is chosen for you."
    ),
    "poly": "Write s(x), or x + I(x**2).",
    **dict.fromkeys(
        ("s", "ridge", "offset", "C", "factor", "cbind"), "It cannot stand inside another call."
    ),
}


def find_functions(names: Iterable[str], scope: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """Look up, in the caller's scope, each function that is not built in."""
    found = {}
    for name in names:
        if is_built_in(name):
            continue
        head, *attributes = name.split(".")
        item = scope.get(head, _MODULES.get(head))
        for attribute in attributes:
            item = None if attribute.startswith("_") else getattr(item, attribute, None)
        item = scope.get(name, item)
        if head not in scope and name not in scope and not isinstance(item, np.ufunc):
            item = None
        if not callable(item) or name in _ADVICE:
            advice = _ADVICE.get(name) or (
                f"If it is your own, pass it as functions={{{name!r}: ...}}. "
                + nearest(name, [*_BUILT_IN, *LEARNING])
            )
            raise SSANOVAError(f"The formula cannot call {name}() here. {advice}")
        found[name] = item
    return found


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN or name in LEARNING


@dataclass(frozen=True, eq=False)
class Calls:
    """Carries out a formula's calls. With `weights` it learns summaries, else recalls them.

    `zone` is that of any date that a function returns without one.
    """

    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    learnt: dict[str, float] = field(default_factory=dict)
    weights: Array | None = None
    zone: str | None = None

    def __call__(self, site: str, name: str, positional: list[Any], named: dict[str, Any]) -> Any:
        if name in _BUILT_IN:
            return _BUILT_IN[name](*positional, **named)
        if name not in LEARNING:
            if name not in self.functions:
                raise SSANOVAError(
                    f"The formula cannot call {name}() here. Give its value instead."
                )
            arguments: dict[Any, Any] = dict(enumerate(positional))
            return call_own(self.functions[name], arguments | named, self.zone)
        if len(positional) != 1 or named:
            raise TypeError(f"{name}() takes one argument")
        x = real(positional[0])
        if name in _SUMMARIES:
            return self._summary(site, name, x)
        deviation = _SCALINGS[name]
        return (x - self._summary(site, "mean", x)) / (
            self._summary(site, deviation, x) if deviation else 1
        )

    def _summary(self, site: str, name: str, x: Array) -> float:
        key = f"{name}{site}"
        if self.weights is not None:
            known = ~np.isnan(x)
            value = _SUMMARIES[name](x[known], self.weights[known]) if known.any() else np.nan
            self.learnt[key] = float(value)
        return self.learnt[key]
