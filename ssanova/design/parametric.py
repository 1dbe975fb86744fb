"""Parametric terms, with patsy's coding of factors and its column names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.design.contrasts import read_coding
from ssanova.design.kinds.fixed_bases import fixed_basis, within_term
from ssanova.design.products import Product, grid
from ssanova.errors import SSANOVAError, quoted
from ssanova.formula.formula import Term, term_name, variables_of
from ssanova.formula.terms import Variable
from ssanova.kernels.finite import Linear, coded
from ssanova.kernels.marginal import NULL, Marginal

# Parametric columns: a round limit, which mostly catches numbers that were read as text.
MOST_COLUMNS = 2000


@dataclass
class Parametric:
    """The marginals and products of the parametric terms, each with its columns' labels."""

    marginals: dict[str, Marginal] = field(default_factory=dict)
    inputs: dict[str, tuple[str, ...]] = field(default_factory=dict)
    products: dict[Product, list[str]] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        return [label for own in self.products.values() for label in own]


@dataclass(eq=False)
class _Example:
    """A patsy factor that stands for a variable by one value of it, and any `levels` in order."""

    label: str
    value: Any
    levels: Sequence[Any] = ()
    origin: None = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: dict[str, Any], environment: Any) -> int:
        return 0

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        return self.value


def _subterms(
    terms: Sequence[Term], schema: Schema, scope: Mapping[str, Any]
) -> list[tuple[Term, Any]]:
    """Return patsy's subterms, in its order, each with the term that it is part of."""
    import patsy
    from patsy.builtins import C

    examples = {}
    for variable in {factor for term in terms for factor in term if isinstance(factor, Variable)}:
        kind = schema.variables[variable.name]
        examples[variable.name] = _Example(variable.name, np.zeros(1))
        if kind.kind == "factor":
            if len(kind.levels) < 2:
                raise SSANOVAError(
                    f"{variable.name} is {quoted(kind.levels)} in every row used. Remove it."
                )
            levels, contrast = read_coding(variable, kind.levels, scope)
            value = C(pd.Series(levels[:1], dtype=object), contrast, levels)
            examples[variable.name] = _Example(variable.name, value, levels)
    ours = {patsy.Term([examples[factor.name] for factor in term]): term for term in terms}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(ours)], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:  # a caller's contrast may raise anything
        coded_variables = ", ".join(
            v.name for v in schema.formula.variables if v.coding and not v.basis
        )
        raise SSANOVAError(
            f"The contrast in {coded_variables} does not fit its levels ({error}). Correct it."
        ) from error
    return [(ours[term], part) for term, parts in info.term_codings.items() for part in parts]


def _check_size(terms: Sequence[Term], schema: Schema) -> None:
    """Count the columns: a term also holds each term of fewer factors that the formula lacks."""
    blocks: dict[frozenset[str], int] = {}
    for term in terms:
        levels = {factor.name: len(schema.variables[factor.name].levels) for factor in term}
        numeric = {n for n in levels if not levels[n]}
        factors = [n for n in levels if levels[n] > 1]
        cells = prod(levels[name] for name in factors)
        for count in range(len(factors) + 1 if cells <= MOST_COLUMNS else 0):
            for some in combinations(factors, count):
                blocks[frozenset({*numeric, *some})] = prod(levels[name] - 1 for name in some)
        if max(cells, sum(blocks.values())) > MOST_COLUMNS:
            raise SSANOVAError(
                f"With {term_name(term)}, the parametric terms pass the limit of {MOST_COLUMNS:,} "
                "columns. Write s(g) for a factor of many levels, and check that numbers were "
                "not read as text."
            )


def parametric_terms(terms: Sequence[Term], source: Source, scope: Mapping[str, Any]) -> Parametric:
    """Code the terms that have no smooth."""
    result = Parametric()
    if not terms:
        return result
    _check_size(terms, schema := source.schema)
    expanded = {item for term in terms for item in variables_of(term) if item.basis}
    bases = {item: fixed_basis(item, source, scope) for item in expanded}
    for term, subterm in _subterms(terms, schema, scope):
        keys, words = [], []
        for factor in reversed(subterm.factors):  # in patsy the first factor varies fastest
            variable = schema.variable(factor.label)
            marginal: Marginal = Linear((1, 0, 0), np.zeros(1))
            suffixes = [""]
            if (contrast := subterm.contrast_matrices.get(factor)) is not None:
                marginal = _contrasted(variable, contrast.matrix, factor.levels, schema)
                suffixes = contrast.column_suffixes
            elif variable.basis:
                marginal = within_term(bases[variable], variable, term, terms, schema)
                if marginal.sizes[NULL] > 1:
                    suffixes = [f"[{column}]" for column in range(marginal.sizes[NULL])]
            key = f"{factor.label} in {len(suffixes)} columns"
            result.marginals[key], result.inputs[key] = marginal, (factor.label,)
            keys.append(key)
            words.append([factor.label + suffix for suffix in suffixes])
        index, name = grid([len(item) for item in words]), term_name(term)
        made = Product(name, name, tuple(keys), (NULL,) * len(keys), index)
        result.products[made] = [":".join(cell[::-1]) or name for cell in product(*words)]
    return result


def _contrasted(
    variable: Variable, matrix: Array, levels: Sequence[Any], schema: Schema
) -> Marginal:
    """Return a contrast whose rows follow `levels`, for rows that are coded by the schema's."""
    if len(matrix) != len(levels):
        raise SSANOVAError(f"The contrast in {variable.name} needs a row for each of its levels.")
    position = {level: row for row, level in enumerate(levels)}
    return coded(matrix[[position[level] for level in schema.variables[variable.name].levels]])
