"""poly, bs, cr and cc as formulaic makes them, and ns and rcs with R's and Harrell's knots."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssanova.arrays import Array, distinct
from ssanova.data.source import Source
from ssanova.errors import SSANOVAError, check_count, quoted
from ssanova.formula.functions import Calls, row_quantiles
from ssanova.formula.terms import Variable
from ssanova.kernels.fixed import FixedBasis, tabulated

_MOST_DEGREE, _MOST_COLUMNS = 10, 200
_MOST_ROWS = 2e6
_FEW_ROWS = 100  # below this Harrell's outer knots are the fifth value from each end


@dataclass(frozen=True, eq=False)
class _Sample:
    """Sorted distinct values, and the number of rows at each."""

    values: Array
    counts: Array

    def quantiles(self, shares: Any) -> Array:
        return row_quantiles(self.values, self.counts, np.asarray(shares))

    def rows(self) -> Array:
        """Return each value as often as it occurs, or in proportion if the rows are many."""
        share = min(1, _MOST_ROWS / self.counts.sum())
        return np.repeat(self.values, np.ceil(self.counts * share).astype(int))

    def inner(self, count: int, low: float, high: float) -> Array:
        inside = (self.values >= low) & (self.values <= high)
        return _Sample(self.values[inside], self.counts[inside]).quantiles(
            np.linspace(0, 1, count + 2)[1:-1]
        )


def _from_formulaic(name: str, x: Array, **arguments: Any) -> tuple[Callable[[Array], Array], Any]:
    """Let a transform learn from x; return it as a function, with what it learnt."""
    from formulaic.transforms import TRANSFORMS

    state: dict[str, Any] = {}

    def function(points: Array) -> Array:
        found = TRANSFORMS[name](points, _state=state, **arguments)
        return (
            np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
        )

    function(x)
    return function, state


def _size(name: str, value: Any, least: int, most: int = _MOST_COLUMNS) -> int:
    check_count(name, value, least)
    if value > most:
        raise ValueError(f"{name} is at most {most}")
    return int(value)


def poly(sample: _Sample, degree: int = 1, raw: bool = False) -> FixedBasis:
    degree = _size("degree", degree, 1, min(_MOST_DEGREE, len(sample.values) - 1))
    function = _from_formulaic("poly", sample.rows(), degree=degree, raw=bool(raw))[0]
    return tabulated(function, sample.values[[0, -1]], degree, degree)


def bs(
    sample: _Sample,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> FixedBasis:
    degree, (low, high) = _size("degree", degree, 1, _MOST_DEGREE), sample.values[[0, -1]]
    low, high = (
        low if lower_bound is None else lower_bound,
        high if upper_bound is None else upper_bound,
    )
    if knots is None:
        least = degree + bool(include_intercept)
        knots = sample.inner(_size("df", df or least, least) - least, low, high)
    given = {"knots": np.sort(np.atleast_1d(knots)).tolist(), "degree": degree}
    function = _from_formulaic(
        "bs", np.array([low, high]), include_intercept=include_intercept, **given
    )[0]
    return tabulated(function, _with_ends(knots, low, high), degree, degree)


def _with_ends(knots: Any, low: float, high: float) -> Array:
    knots = np.concatenate([[low], np.sort(np.atleast_1d(knots)), [high]])
    if not (np.diff(knots) > 0).all():
        raise ValueError(f"its knots, {quoted(knots, 9)}, must rise strictly from end to end")
    return knots


def _regression_spline(name: str) -> Callable[..., FixedBasis]:
    def make(sample: _Sample, df: int | None = None, **arguments: Any) -> FixedBasis:
        df = None if df is None else _size("df", df, 1)
        x = sample.rows() if "constraints" in arguments else sample.values
        function, state = _from_formulaic(name, x, df=df, **arguments)
        return tabulated(function, np.asarray(state["knots"]), 3, 1 if name == "cr" else None)

    return make


def ns(
    sample: _Sample, df: int | None = None, knots: Any = None, boundary: Any = None
) -> FixedBasis:
    """B-splines less the first, turned so that they have no curvature at the ends."""
    from scipy.interpolate import BSpline

    low, high = sample.values[[0, -1]] if boundary is None else boundary
    if knots is None:
        knots = sample.inner(_size("df", df or 1, 1) - 1, low, high)
    knots = _with_ends(knots, low, high)
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 1:], 3)
    straight = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]
    return tabulated(lambda x: splines(x) @ straight, knots, 3, 1)


def rcs(sample: _Sample, parms: Any = 5) -> FixedBasis:
    """x, and truncated cubics that are linear beyond the outer knots (Harrell 2015, 2.4.5)."""
    knots = np.sort(np.atleast_1d(parms)).astype(float)
    if len(knots) == 1:
        count = _size("The number of knots", parms, 3)
        outer, rows = 0.1 if count == 3 else 0.05 if count < 7 else 0.025, sample.counts.sum()
        knots = sample.quantiles(np.linspace(outer, 1 - outer, count))
        if rows < _FEW_ROWS:
            knots[[0, -1]] = sample.quantiles(np.array([4, rows - 5]) / (rows - 1))
    *inner, before, last = _with_ends(knots[1:-1], *knots[[0, -1]])

    def function(x: Array) -> Array:
        cubes = np.maximum(x[:, None] - knots, 0) ** 3 / (last - knots[0]) ** 2
        ends = np.array([np.subtract(inner, last), np.subtract(before, inner)]) / (last - before)
        return np.column_stack([x, cubes[:, :-2] + cubes[:, -2:] @ ends])

    return tabulated(function, np.append(knots, sample.values[[0, -1]]), 3, 1)


_MAKERS: dict[str, Callable[..., FixedBasis]] = {
    "poly": poly,
    "bs": bs,
    "cr": _regression_spline("cr"),
    "cc": _regression_spline("cc"),
    "ns": ns,
    "rcs": rcs,
}
_SPELLINGS = {
    "Boundary.knots": "boundary",
    "intercept": "include_intercept",
    "nk": "parms",
    "knots": "parms",
}


def fixed_basis(variable: Variable, source: Source, scope: Mapping[str, Any]) -> FixedBasis:
    """Learn a variable's basis from the rows. Beside an intercept it leaves out the constant."""
    schema, table, kind = source.schema, source.whole.overview, variable.basis or ""
    if schema.variables[variable.name].kind == "factor":
        raise SSANOVAError(f"{variable.name} takes numbers, but got levels. Leave out {kind}().")
    given: dict[str, Any] = {}
    for key, item in variable.coding:
        if absent := [name for name in item.columns if name not in scope]:
            raise SSANOVAError(
                f"In {variable.name}, {absent[0]} is not defined. Write out its value."
            )
        value = item.evaluate({name: scope[name] for name in item.columns}, Calls())
        key = _SPELLINGS.get(key, key) if key != "knots" or kind == "rcs" else key
        given[key] = (
            int(value)
            if np.ndim(value) == 0 and not isinstance(value, str) and value % 1 == 0
            else value
        )
    if kind == "bs" and "boundary" in given:
        given["lower_bound"], given["upper_bound"] = given.pop("boundary")
    counts = np.ones(len(table)) if schema.survey else np.asarray(table.freq)
    try:
        basis = _MAKERS[kind](_Sample(*distinct(table.values[variable.name], counts)), **given)
    except (ValueError, TypeError, IndexError) as error:
        raise SSANOVAError(
            f"{variable.name} cannot be made ({str(error).rstrip('.')}). Change its arguments, or "
            f"write s({variable.expression.name})."
        ) from error
    if () in schema.formula.terms and np.allclose(
        basis.table[1:-1].sum(axis=2), np.eye(basis.table.shape[1])[0]
    ):
        return replace(basis, sizes=(basis.sizes[0] - 1, 0, 0), table=basis.table[:, :, 1:].copy())
    return basis
