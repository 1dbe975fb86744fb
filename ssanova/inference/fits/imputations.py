"""What must agree between fits to imputed data, if they are to be pooled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.interface import OneFit


def learnt_levels(members: Sequence[OneFit]) -> dict[str, tuple[str, ...]]:
    """Name by position the levels that differ because they come from each fit's own quantiles."""
    first, result = members[0].schema, {}
    for variable in first.formula.variables:
        levels = {item.schema.variables[variable.name].levels for item in members}
        sizes, differ = set(map(len, levels)), any(i.schema.learnt != first.learnt for i in members)
        is_cut = "cut" in variable.expression.functions
        if len(levels) > 1 and len(sizes) == 1 and differ and is_cut:
            (size,) = sizes
            result[variable.name] = tuple(f"{k} of {size}" for k in range(1, size + 1))
    return result


def _facts(fitted: OneFit, positional: Sequence[str]) -> dict[str, Any]:
    schema, options, design = fitted.schema, fitted.record.options, fitted.design
    family = schema.family
    return {
        "formulas": replace(schema.formula, text=""),
        "families": (family.name, family.link, schema.labels, schema.causes),
        "ties or shapes": (family.shape, family.estimate_shape),
        "offsets or weights": schema.arguments,
        "covariances": fitted.variance.identity(fitted.record.info),
        "scales": options.scale,
        "levels": (
            {name: kind for name, kind in schema.variables.items() if name not in positional},
            design.parametric.tolist(),
            [] if positional else fitted.parameter_names,
        ),
    }


def _same_people(one: OneFit, other: OneFit) -> bool:
    """Whether two fits come from one set of rows, though a subset may have chosen others."""
    first, second = infos = one.record.info, other.record.info
    if len({item.totals.rows + item.dropped + item.outside for item in infos}) > 1:
        return False
    gaps = [{name: item.missing.get(name) for name in one.schema.columns} for item in infos]
    if gaps[0] != gaps[1] and not (first.outside or second.outside):
        return False
    if not (one.in_memory and other.in_memory):
        return True
    left, right = one.in_memory[0], other.in_memory[0]
    assert left.offered is not None
    return left.offered.equals(right.offered) and bool(left.index.isin(right.index).any())


def check_imputations(members: Sequence[OneFit]) -> None:
    """Refuse fits of different things, and warn of fits to the same data."""
    first = members[0]
    alike = all(item.schema.variables.keys() == first.schema.variables.keys() for item in members)
    positional = list(learnt_levels(members)) if alike else []
    facts = _facts(first, positional)
    for number, item in enumerate(members[1:], 2):
        differing = [name for name, it in _facts(item, positional).items() if it != facts.get(name)]
        if differing or not _same_people(first, item):
            sizes = (
                f"{fit.schema.formula.text!r} on {fit.record.info.totals.rows:,} rows"
                for fit in (first, item)
            )
            raise SSANOVAError(
                f"Fits 1 and {number} have different {(*differing, 'rows')[0]} "
                f"({'; '.join(sizes)}). Fit one model to the whole of each imputation, with the "
                "same index, as reset_index(drop=True) gives. Choose a subgroup with subset=."
            )
    for message in cautions(members)[0]:
        warn(message)


def cautions(members: Sequence[OneFit]) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes that a pool has beyond those of its members."""
    first, notes = members[0], []
    for name in learnt_levels(members):
        notes.append(f"{name} has other cut points in each imputation, and is pooled by position.")
    for key, basis in first.design.marginals.items():
        own, others = basis.learnt_basis(), (item.design.marginals.get(key) for item in members)
        if own is not None and not all(_same(own, it and it.learnt_basis()) for it in others):
            notes.append(
                f"{first.design.inputs[key][0]} has another basis in each imputation, so its "
                "coefficients do not pool, and their test is too cautious. Its curves do pool. "
                "To fix the basis, give all its knots."
            )
    identical = all(_same(item.posterior.beta, first.posterior.beta) for item in members)
    warning = (
        f"The {len(members)} imputations do not differ in any variable of the model, so the "
        "standard errors allow for no missing data. Check that the imputer draws its values, with "
        "another seed each time. If none of them was missing, report one fit."
    )
    return [warning] * identical, list(dict.fromkeys(notes))


def _same(one: Any, other: Any) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, 1e-10, 0)
