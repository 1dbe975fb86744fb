"""The arguments of C(): the order of levels, and patsy's or formulaic's contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssanova.data.schema import Schema
from ssanova.errors import SSANOVAError, quoted, warn
from ssanova.formula.formula import Formula
from ssanova.formula.functions import combine
from ssanova.formula.terms import Variable
from ssanova.formula.values import whole

_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix")
_NAMES = tuple(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff"))


@dataclass(frozen=True)
class Contrast:
    """A contrast of formulaic's, which can be called again with its arguments."""

    name: str
    arguments: tuple[Any, Any] = ((), {})

    def __call__(self, *positional: Any, **named: Any) -> Contrast:
        # patsy calls any contrast that it can, with no arguments.
        return Contrast(self.name, (positional, named)) if positional or named else self

    @property
    def has_base(self) -> bool:
        return self.name in ("contr.treatment", "contr.SAS") and any(self.arguments)

    def _coded(self, levels: Any, reduced: bool) -> Any:
        import patsy
        from formulaic.transforms import TRANSFORMS

        theirs = getattr(TRANSFORMS["contr"], self.name.removeprefix("contr."))
        theirs = theirs(*self.arguments[0], **self.arguments[1])
        matrix = theirs.get_coding_matrix(list(levels), reduced)
        form = theirs.get_factor_format(list(levels), reduced)
        return patsy.ContrastMatrix(
            np.asarray(matrix), [form.format(name="", field=item) for item in matrix.columns]
        )

    def code_with_intercept(self, levels: Any) -> Any:
        return self._coded(levels, False)

    def code_without_intercept(self, levels: Any) -> Any:
        return self._coded(levels, True)


def coding_names(formula: Formula) -> set[str]:
    """Return the names that C() arguments may take from the caller's scope."""
    expressions = [item for variable in formula.all_variables for _, item in variable.coding]
    return {name for item in expressions for name in (*item.columns, *item.functions)}


def read_coding(
    variable: Variable, levels: Sequence[Any], scope: Mapping[str, Any]
) -> tuple[list[Any], Any]:
    """Return a factor's levels in the order asked for, and its patsy contrast."""
    import patsy

    known = {**scope, **{name: getattr(patsy, name) for name in _CONTRASTS}}
    known |= {name: Contrast(name) for name in _NAMES} | {"c": combine}

    def lookup(name: str) -> Any:
        short = name.rpartition(".")[2]
        if name not in known and short not in _CONTRASTS:
            raise SSANOVAError(
                f"In {variable.name}, {name} is not a contrast. Use {quoted(_CONTRASTS[:5])}."
            )
        return known.get(name, known.get(short))

    def call(site: str, name: str, positional: list[Any], named: dict[str, Any]) -> Any:
        return lookup(name)(
            *map(whole, positional), **{key: whole(value) for key, value in named.items()}
        )

    pairs = [
        (key, item.evaluate({name: lookup(name) for name in item.columns}, call))
        for key, item in variable.coding
    ]
    given, levels = dict(pairs), list(levels)
    if "second" in given:  # of factor(), which in R is its levels
        given["levels" if np.ndim(given["second"]) == 1 else "contrast"] = given["second"]
    if "levels" in given:
        asked = list(given["levels"]) if np.ndim(given["levels"]) == 1 else []
        if absent := [level for level in levels if level not in asked]:
            raise SSANOVAError(f"{variable.name} does not list the level {quoted(absent)}. Add it.")
        levels.sort(key=asked.index)
    contrast = given.get("contrast")
    for ref in (whole(value) for key, value in pairs if key == "ref"):
        names = [str(level) for level in levels]
        if str(ref) not in names and ref not in range(1, len(levels) + 1):
            raise SSANOVAError(
                f"In {variable.name}, {ref!r} is not a level. Choose from {quoted(levels)}."
            )
        levels.insert(0, levels.pop(names.index(str(ref)) if str(ref) in names else ref - 1))
    reference = getattr(contrast, "reference", None)
    has_base = isinstance(contrast, Contrast) and contrast.has_base
    if (reference is not None or has_base) and "ref" in given:
        raise SSANOVAError(f"{variable.name} names two reference levels. Remove one.")
    # patsy would read a number that is not a level as a position.
    positional = isinstance(reference, int) and all(isinstance(level, str) for level in levels)
    if reference is not None and reference not in levels and not positional:
        raise SSANOVAError(
            f"In {variable.name}, {reference!r} is not a level. Choose from {quoted(levels)}."
        )
    return levels, contrast


def check_codings(schema: Schema, scope: Mapping[str, Any]) -> None:
    """Answer for the arguments of C() wherever a factor is not coded as a parametric term."""
    formula = schema.formula
    terms = (*formula.all_terms, *(term for item in formula.random for term in item.terms))
    coded = {factor for term in terms for factor in term}
    for variable in formula.all_variables:
        given = {key for key, _ in variable.coding} - {"ordered"}
        if variable in coded or not given:
            continue
        kind = schema.variables.get(variable.name)
        levels: Sequence[Any] = ()
        if variable in formula.outcome:
            levels = schema.labels[:2] or (0, 1) * schema.family.events
        elif kind and kind.ordered:
            levels = kind.levels
        asked, contrast = read_coding(variable, levels, scope) if levels else (list(levels), None)
        if asked != list(levels):
            raise SSANOVAError(
                f"{variable.name} cannot choose the event. Write {variable.expression.name} alone, "
                f"and pass event={asked[-1]!r}."
                if variable in formula.outcome
                else f"{variable.name} cannot change the order of a smooth's levels. Reorder the "
                "column's categories."
            )
        if not levels or contrast is not None:
            warn(
                f"The arguments of {variable.name} have no effect: they code a parametric term. "
                f"Write C({variable.expression.name}); for an order of levels, make the column an "
                "ordered pandas.Categorical."
            )
