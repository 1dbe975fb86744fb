"""The marginal that a call of s() or ridge() means, given the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array, distinct
from ssanova.control import DEFAULT
from ssanova.data.columns import ColumnType, check_values, read_like
from ssanova.data.sampling import spaced_rows, thin
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.identifiers import warn_of_identifier
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.terms import Smooth
from ssanova.kernels.finite import Linear, Nominal, ordinal
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.marginal import Expansion, Marginal
from ssanova.kernels.spline_space import expand_spline
from ssanova.kernels.thin_plate import expand_thin_plate, polynomials

MOST_LEVELS = 4000
_SPLINE_ROWS = 60_000
_THIN_PLATE_ROWS = 6000


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to expand one smooth: `finite` if it has few functions, or else from distinct points."""

    smooth: Smooth
    joint: bool
    finite: Marginal | None = None
    points: Any = None
    weights: Any = None
    order: int = 1
    domain: tuple[float, float] = (0.0, 1.0)
    local: bool = False
    learnt: Bandwidth | None = None

    @cached_property
    def bandwidth(self) -> Bandwidth:
        return self.learnt or Bandwidth.of(self.points, self.weights)

    def with_penalty(self, local: bool) -> Recipe:
        return replace(self, local=local, learnt=self.bandwidth)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.smooth.variables)

    @property
    def is_curve(self) -> bool:
        return self.finite is None and len(self.inputs) == 1

    @property
    def null_size(self) -> int:
        if self.finite is not None or self.smooth.period:
            return 0
        return comb(self.order + len(self.inputs) - 1, len(self.inputs)) - 1

    def expand(self, knots: int | Table) -> Expansion:
        """Expand on a number of knots, or with knots at the rows of a table."""
        if self.finite is not None:
            return Expansion(self.finite, {})
        places: Any = knots
        if isinstance(knots, Table):
            places = np.unique([_wrapped(knots.values[name], self) for name in self.inputs], axis=1)
        if len(self.inputs) > 1:
            if isinstance(knots, Table) and places.shape[1] <= self.null_size + 1:
                places = 2 * self.null_size + 2
            return expand_thin_plate(
                self.points, self.weights, order=self.order, knots=places, joint=self.joint
            )
        return expand_spline(
            self.points,
            self.weights,
            domain=self.domain,
            order=self.order,
            periodic=bool(self.smooth.period),
            knots=places if isinstance(places, int) else places[0],
            joint=self.joint,
            bandwidth=self.bandwidth if self.local else None,
        )


def _wrapped(x: Array, recipe: Recipe) -> Array:
    period = recipe.smooth.period
    return recipe.domain[0] + (x - recipe.domain[0]) % period if period else x


def _refuse_options(smooth: Smooth, names: tuple[str, ...], kind: str) -> None:
    for name in names:
        if getattr(smooth, name) not in (None, "uniform"):
            raise SSANOVAError(f"{smooth.name} is {kind}, which has no {name}=. Leave it out.")


def make_recipe(smooth: Smooth, source: Source, joint: bool, has_constant: bool) -> Recipe:
    """Check a smooth against the data. `joint` says that it multiplies another smooth."""
    table, schema = source.overview, source.schema
    kinds = [schema.variables[variable.name] for variable in smooth.variables]
    factors = [
        variable.name
        for variable, kind in zip(smooth.variables, kinds, strict=True)
        if kind.kind == "factor"
    ]
    if factors and smooth.kind == "ridge":
        raise SSANOVAError(
            f"{smooth.name} takes numbers, but {factors[0]} is categorical. Write s({factors[0]})."
        )
    if factors and len(kinds) > 1:
        ours = "*".join(f"s({variable.name})" for variable in smooth.variables)
        raise SSANOVAError(
            f"{smooth.name} takes numbers, but {factors[0]} is categorical. Write {ours}."
        )
    if smooth.kind == "ridge":
        count, size = table.count, len(kinds)
        centre = [
            np.average(table.values[item.name], weights=count) * has_constant
            for item in smooth.variables
        ]
        return Recipe(smooth, joint, Linear((0, size, size * joint), np.array(centre)))
    if not has_constant and (not factors or kinds[0].ordered):
        raise SSANOVAError(
            f"{smooth.name} is centred, so the model needs an intercept. Remove the - 1 or + 0."
        )
    if factors and schema.family.has_scale and len(kinds[0].levels) >= source.info.totals.nobs:
        raise SSANOVAError(
            f"{smooth.name} has a level for every row, so it cannot be told from the noise. "
            "Remove the term."
        )
    if factors:
        return Recipe(smooth, joint, _shrunk_levels(smooth, kinds[0], joint))
    if (
        len(kinds) == 1
        and kinds[0].kind == "number"
        and not (smooth.period or schema.formula.is_timed((smooth,)))
    ):
        warn_of_identifier(smooth, table)
    return (
        _spline(smooth, table, kinds[0], joint)
        if len(kinds) == 1
        else _thin_plate(smooth, table, schema, joint)
    )


def _shrunk_levels(smooth: Smooth, kind: ColumnType, joint: bool) -> Marginal:
    _refuse_options(smooth, ("order", "domain", "period", "k", "penalty"), "a smooth of a factor")
    count = len(kind.levels)
    if not 2 <= count <= (MOST_LEVELS if kind.ordered else count):
        raise SSANOVAError(
            f"{smooth.name} has {count:,} level{'s' * (count > 1)} ({quoted(kind.levels, 3)}), "
            f"and needs from 2 to {MOST_LEVELS:,}. Remove the term, or merge levels."
        )
    return ordinal(count) if kind.ordered else Nominal((0, count, count * joint))


def _distinct_values(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return sorted values to place knots by; of very many, a sample with all of both tails."""
    if len(x) > 4 * _SPLINE_ROWS:
        low, high = np.quantile(
            x[spaced_rows(len(x), _SPLINE_ROWS, np.zeros(0, int))[0]], [0.002, 0.998]
        )
        rows, factor = spaced_rows(len(x), _SPLINE_ROWS, np.flatnonzero((x <= low) | (x >= high)))
        values, totals = distinct(x[rows], weights[rows] * factor)
        if len(values) > _SPLINE_ROWS / 10:
            return values, totals
    return distinct(x, weights)


def _spline(smooth: Smooth, table: Table, kind: ColumnType, joint: bool) -> Recipe:
    name, order = smooth.arguments, smooth.order or 2
    x = table.values[name]
    if order > 3:
        raise SSANOVAError(
            f"{smooth.name} has order={order}. Use 1 (linear), 2 (cubic) or 3 (quintic)."
        )
    domain = None
    if smooth.period:
        _refuse_options(smooth, ("domain", "penalty"), "periodic")
        domain, x = (0.0, smooth.period), x % smooth.period
    elif smooth.domain:
        low, high = read_like(pd.Series(smooth.domain), f"the domain of {smooth.name}", kind)
        if not -np.inf < low < high < np.inf:
            raise SSANOVAError(
                f"{smooth.name} has domain={smooth.domain}. Give the lower end, then the upper."
            )
        check_values(
            name, x, (x < low) | (x > high), f"That is outside domain={smooth.domain}: widen it."
        )
        domain = (float(low), float(high))
    if smooth.period or len(x) > DEFAULT.large_rows:
        values, weights = _distinct_values(x, table.count)
    else:
        values, codes = table.ties(name)  # which a fit without bins will want too
        weights = np.bincount(codes, table.count)
    if len(values) < 3:
        raise SSANOVAError(
            f"{smooth.name} needs at least 3 distinct values, but {name} has only "
            f"{quoted(values)}. "
            + (f"Write {name} without s()." if len(values) == 2 else "Remove the term.")
        )
    domain = domain or (float(values[0]), float(values[-1]))
    width = domain[1] - domain[0]
    if not 1e-140 < width < 1e140:
        raise SSANOVAError(
            f"{name} spans {width:g}, beyond what can be computed with. Change its units."
        )
    bulk = values[3 * (len(values) - 1) // 4] - values[(len(values) - 1) // 4]
    if (bulk / width) ** (order - 0.5) < 3e-12:
        warn(
            f"{name} runs from {values[0]:g} to {values[-1]:g}, but half of its values lie within "
            f"{bulk:g}. {smooth.name} cannot resolve a curve among those. Check for outliers, or "
            "transform it."
        )
    return Recipe(smooth, joint, None, values, weights, order, domain, smooth.penalty == "local")


def _thin_plate(smooth: Smooth, table: Table, schema: Schema, joint: bool) -> Recipe:
    _refuse_options(smooth, ("domain", "period", "penalty"), "a thin-plate spline")
    dimension = len(smooth.variables)
    order = smooth.order or dimension // 2 + 1
    separate = "*".join(f"s({variable.name})" for variable in smooth.variables)
    if dimension > 4 or not dimension < 2 * order <= 8:
        raise SSANOVAError(
            f"{smooth.name} has {dimension} variables and order {order}. A thin-plate spline "
            "takes at most 4, and an order above half their number, up to 4. Change it, or write "
            f"{separate}."
        )
    table = thin(table, schema, _THIN_PLATE_ROWS)
    cell = np.zeros(len(table), dtype=np.intp)
    for values, codes in (table.ties(item.name) for item in smooth.variables):
        cell = cell * len(values) + codes
    _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
    points = np.array([table.values[item.name][first] for item in smooth.variables])
    deviations = points.std(axis=1)
    scaled = (points - points.mean(axis=1, keepdims=True)) / np.where(
        deviations > 0, deviations, 1
    )[:, None]
    null = polynomials(scaled, order)
    if points.shape[1] <= len(null) or np.linalg.matrix_rank(
        null, 1e-7 * np.sqrt(len(table))
    ) < len(null):
        raise SSANOVAError(
            f"{smooth.name} has {points.shape[1]} distinct points, too few or too nearly on a "
            f"line for a surface of order {order}. Smooth each variable by itself, or use them "
            "without s()."
        )
    if deviations.max() > 100 * deviations.min():
        warn(
            f"{smooth.name} treats a unit of each variable alike, but their standard deviations "
            f"are {', '.join(f'{value:.3g}' for value in deviations)}. For variables in different "
            f"units write {separate}."
        )
    return Recipe(smooth, joint, None, points, np.bincount(cell, table.count), order)
