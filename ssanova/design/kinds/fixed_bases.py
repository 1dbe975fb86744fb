"""poly, bs, cr and cc as formulaic makes them, and ns and rcs with R's and Harrell's knots."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssanova.arrays import Array, distinct
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.design.knots import Sample, harrells_knots, warn_of_ties, with_ends
from ssanova.errors import SSANOVAError, quoted
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Term
from ssanova.formula.functions import Calls
from ssanova.formula.terms import Syntax, Variable, not_understood, read_expression
from ssanova.formula.tokens import Token, arguments, bind, called, spelled
from ssanova.formula.values import whole
from ssanova.kernels.fixed import FixedBasis, tabulated
from ssanova.kernels.marginal import Marginal

# Round limits on one basis. It is kept as powers of x, which lose digits as the degree rises.
_MOST_DEGREE, _MOST_COLUMNS = 10, 200


def _from_formulaic(name: str, x: Array, **given: Any) -> tuple[Callable[[Array], Array], Any]:
    """Let a transform learn from x; return it as a function, with what it learnt."""
    from formulaic.transforms import TRANSFORMS

    state: dict[str, Any] = {}

    def function(points: Array) -> Array:
        found = TRANSFORMS[name](points, _state=state, **given)
        return (
            np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
        )

    function(x)
    return function, state


def _size(name: str, value: Any, least: int, most: int = _MOST_COLUMNS) -> int:
    if not isinstance(value, int) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return value


def _beyond(extrapolation: str, extended: int | None) -> int | None:
    """Return the degree with which a basis goes on beyond its ends."""
    if extrapolation not in ("extend", "clip", "raise"):
        raise ValueError(
            f"extrapolation={extrapolation!r} is not available: write 'extend' or 'clip', with "
            "which values outside the fitted range are warned of, or 'raise'"
        )
    return 0 if extrapolation == "clip" else extended


def _inner_knots(
    sample: Sample, df: int | None, knots: Any, least: int, ends: tuple[float, float]
) -> Array:
    """Return the knots given, or one for each column beyond the `least` number."""
    count = 0 if df is None else _size("df", df, least) - least
    if knots is None:
        return sample.inner(count, *ends)
    if df is not None and count != np.size(knots):
        raise ValueError(
            f"df={df} needs {count} knots, not {np.size(knots)}: give one or the other"
        )
    return knots


def poly(sample: Sample, degree: int = 1, raw: bool = False) -> FixedBasis:
    degree = _size("degree", degree, 1, min(_MOST_DEGREE, len(sample.values) - 1))
    function = _from_formulaic("poly", sample.rows(), degree=degree, raw=bool(raw))[0]
    return tabulated(function, sample.values[[0, -1]], degree, degree)


def bs(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
) -> FixedBasis:
    degree, ends = _size("degree", degree, 1, _MOST_DEGREE), sample.ends(lower_bound, upper_bound)
    inner = _inner_knots(sample, df, knots, degree + bool(include_intercept), ends)
    knots = with_ends(inner, *ends, degree, sample.name)
    given = {"knots": knots[1:-1].tolist(), "include_intercept": include_intercept}
    function, _ = _from_formulaic("bs", np.array(ends), degree=degree, **given)
    return tabulated(function, knots, degree, _beyond(extrapolation, degree))


def cr(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> FixedBasis:
    beyond = _beyond(extrapolation, None if cyclic else 1)
    function, state = _from_formulaic(
        "cc" if cyclic else "cr",
        sample.values if constraints is None else sample.rows(),
        df=None if df is None else _size("df", df, 1),
        knots=None if knots is None else np.atleast_1d(knots),
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        constraints=constraints,
        extrapolation=extrapolation,
    )
    return tabulated(function, np.asarray(state["knots"]), 3, beyond)


def ns(
    sample: Sample,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> FixedBasis:
    """B-splines less the first, turned so that they have no curvature at the ends."""
    from scipy.interpolate import BSpline

    ends = sample.ends(lower_bound, upper_bound)
    knots = with_ends(_inner_knots(sample, df, knots, 1, ends), *ends, 3, sample.name)
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 1:], 3)
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return tabulated(lambda x: splines(x) @ straight, knots, 3, 1)


def rcs(sample: Sample, parms: Any = 5) -> FixedBasis:
    """x, and truncated cubics that are linear beyond the outer knots (Harrell 2015, 2.4.5)."""
    if np.size(parms) == 1:
        count = _size("The number of knots", parms, 3)
        knots = np.unique(harrells_knots(sample, count))
    else:
        count, knots = len(parms), np.unique(np.asarray(parms, dtype=float))
    if len(knots) < min(count, 3):
        raise ValueError(
            f"ties leave only the knots {quoted(knots)}: give three or more of your own"
        )
    if len(knots) < count:
        warn_of_ties(sample.name, knots)
    *inner, before, last = knots

    def function(x: Array) -> Array:
        cubes = np.maximum(x[:, None] - knots, 0) ** 3 / (last - knots[0]) ** 2
        ends = np.array([np.subtract(inner, last), np.subtract(before, inner)]) / (last - before)
        return np.column_stack([x, cubes[:, :-2] + cubes[:, -2:] @ ends])

    return tabulated(function, np.append(knots, sample.values[[0, -1]]), 3, 1)


# Each with the arguments that may follow x without a name.
_BASES: dict[str, tuple[Callable[..., FixedBasis], str]] = {
    "poly": (poly, "degree"),
    "bs": (bs, "df knots degree"),
    "cr": (cr, "df knots"),
    "cc": (partial(cr, cyclic=True), "df knots"),
    "ns": (ns, "df knots"),
    "rcs": (rcs, "parms"),
}
_SPELLINGS = {"intercept": "include_intercept", "nk": "parms"}
_TEXTS = ("constraints", "extrapolation")


class FixedBases(Syntax):
    functions = tuple(_BASES)
    reserved = False

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Variable:
        kind, text, positional = called(tokens), spelled(tokens), arguments(tokens)[0]
        others = [spelled(item) for item in positional[1:] if spelled(item) in columns]
        if kind == "poly" and others:
            x, z = spelled(positional[0]), others[0]
            raise SSANOVAError(
                f"{text} takes one variable, but {z} is a column too. For a quadratic surface "
                f"write poly({x}, 2) + poly({z}, 2) + {x}:{z}, or for a smooth one s({x})*s({z})."
            )
        given = bind(tokens, ("x", *_BASES[kind][1].split()))
        if "x" not in given:
            raise not_understood(tokens, f"{kind}(x, 4)")
        expression = read_expression(given.pop("x"), columns)
        coding = tuple((key, Expression.read(value)) for key, value in given.items())
        for key, item in coding:
            for name in item.summarised.difference(expression.columns):
                raise SSANOVAError(
                    f"In {text}, {key}= can summarise {expression.name}, but not {name}. Write "
                    "out its value."
                )
        return Variable(text, expression, False, coding, kind)


def _arguments(
    variable: Variable, source: Source, scope: Mapping[str, Any], counts: Array
) -> dict[str, Any]:
    """Compute a basis's arguments, under the names that its maker has for them."""
    given: dict[str, Any] = {}
    for key, item in variable.coding:
        known = {name: source.overview.columns[name] for name in item.summarised}
        if known:
            source.in_memory(f"{key}={item.name}")
        if absent := [name for name in item.columns if name not in known and name not in scope]:
            raise SSANOVAError(
                f"In {variable.name}, {absent[0]} is not defined. Write out its value."
            )
        known |= {name: _plain(scope[name]) for name in item.columns if name not in known}
        value = item.evaluate(known, Calls(weights=counts))
        if isinstance(value, str) and key not in _TEXTS:
            raise ValueError(f"{key}= is the text {value!r}")
        if key in ("Boundary.knots", "boundary"):
            pairs = list(zip(("lower_bound", "upper_bound"), np.sort(value), strict=True))
        else:
            is_parms = (variable.basis, key) == ("rcs", "knots")
            pairs = [("parms" if is_parms else _SPELLINGS.get(key, key), value)]
        for name, part in pairs:
            if name in given:
                raise ValueError(f"{key}= repeats another argument")
            given[name] = whole(part)
    return given


def _plain(value: Any) -> Any:
    """Return a vector as a list, which c() can join to others, and a number as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def fixed_basis(variable: Variable, source: Source, scope: Mapping[str, Any]) -> FixedBasis:
    """Learn a variable's basis from the rows."""
    schema, table, kind = source.schema, source.whole.overview, variable.basis or ""
    if schema.variables[variable.name].kind == "factor":
        raise SSANOVAError(f"{variable.name} takes numbers, but got levels. Leave out {kind}().")
    counts = np.asarray(schema.repeats(table))
    sample = Sample(variable.name, *distinct(table.values[variable.name], counts))
    try:
        return _BASES[kind][0](sample, **_arguments(variable, source.whole, scope, counts))
    except SSANOVAError:
        raise
    except (ValueError, TypeError, IndexError) as error:
        raise SSANOVAError(
            f"{variable.name} cannot be made ({str(error).rstrip('.')}). Change its arguments, or "
            f"write s({variable.expression.name})."
        ) from error


def refuses_extrapolation(variable: Variable) -> bool:
    return any(key == "extrapolation" and "raise" in item.source for key, item in variable.coding)


def stated_knots(variable: Variable, marginals: Iterable[Marginal]) -> Array:
    """Return the knots that a report gives for a variable, from the marginals that read it."""
    basis = next((item for item in marginals if isinstance(item, FixedBasis)), None)
    if basis is None or variable.basis == "poly":
        return np.zeros(0)
    knots = basis.lower + basis.width * basis.breaks
    if variable.basis != "rcs":
        return knots
    # Its table also has the ends of the data, where the third derivative does not jump.
    third = np.pad(basis.table[1:-1, 3] / np.diff(basis.breaks)[:, None] ** 3, ((1, 1), (0, 0)))
    jumps = np.abs(np.diff(third, axis=0)).max(axis=1)
    return knots[jumps > 1e-5 * jumps.max()]


def within_term(
    basis: FixedBasis, variable: Variable, term: Term, terms: Sequence[Term], schema: Schema
) -> FixedBasis:
    """Leave out the first column of a basis that sums to one, if the rest of its term stands in.

    As for a factor's first level, the model must hold that rest: for a main effect, the intercept.
    """
    rest = frozenset(term) - {variable}

    def holds_rest(other: Term) -> bool:
        return rest <= set(other) and all(
            isinstance(item, Variable) and schema.variables[item.name].kind == "factor"
            for item in set(other) - rest
        )

    stands_in = any(map(holds_rest, terms)) or schema.formula.is_timed(tuple(rest))
    sums_to_one = np.allclose(basis.table[1:-1].sum(axis=2), np.eye(basis.table.shape[1])[0])
    if () in terms and stands_in and sums_to_one:
        return replace(basis, sizes=(basis.sizes[0] - 1, 0, 0), table=basis.table[:, :, 1:].copy())
    return basis
