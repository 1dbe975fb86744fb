"""Learning the unpenalised part of a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.aliasing import Aliasing, find_aliasing
from ssanova.design.design import Design, SideConditions
from ssanova.design.products import Product, grid
from ssanova.design.structure import Structure
from ssanova.errors import SSANOVAError
from ssanova.kernels.marginal import NULL, Expansion, triangle
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam

# A column is constant within strata if they leave this share of its standard deviation, which is
# well above the rounding error of subtracting their means.
_CONSTANT = 1e-9


class Root:
    """A triangular factor; adding two gives the factor of both sets of rows."""

    def __init__(self, rows: Array) -> None:
        self.value = triangle(rows)

    def __add__(self, other: Root) -> Root:
        return Root(np.vstack([self.value, other.value]))


def _factor(columns: Array, design: Design) -> Array:
    """Return the triangular factor of the unpenalised columns; each predictor's stand apart."""
    of = design.raw_predictors[: len(columns)] if len(columns) else np.zeros(0)
    result = np.zeros((len(columns),) * 2)
    for own in (np.flatnonzero(of == k) for k in np.unique(of)):
        result[own[:, None], own] = triangle(columns[own].T)
    return result


def null_root(table: Table, design: Design, shift: Array) -> Root:
    return Root(_factor((design.raw_null(table) - shift[:, None]) * np.sqrt(table.count), design))


@seam
def visible_root(
    family: Likelihood, source: Source, design: Design, shift: Array, rank: int
) -> Array | None:
    """Return the factor of what a likelihood sees of the columns; None if it sees all `rank`."""
    return None


def _aliasing_of(raw: Array, share: Array, design: Design) -> Aliasing:
    shift = np.zeros(len(raw))
    if design.unpenalised and not design.unpenalised[0].keys:
        shift[1:] = raw[1:] @ share * (design.raw_predictors[1 : len(raw)] == 0)
    return find_aliasing(_factor((raw - shift[:, None]) * np.sqrt(share), design), shift)


def reconditioned(centres: SideConditions, design: Design, sample: Table) -> SideConditions:
    """Make the centred unpenalised columns orthonormal, if the sample shows them all.

    Under the fit's own transform, a product beside a far outlier is collinear to rounding error.
    """
    raw = design.raw_null(sample, centres) * design.aliasing.kept[:, None]
    found = _aliasing_of(raw, sample.count / sample.count.sum(), design)
    shown = (found.kept == design.aliasing.kept).all()
    return centres._replace(aliasing=found) if shown else centres


def learn_null_space(
    structure: Structure, expansions: Mapping[str, Expansion], source: Source
) -> tuple[Design, float]:
    """Return the design without its penalised features, and the greatest length of its rows."""
    products = tuple(structure.unpenalised)
    labels = tuple(label for own in structure.unpenalised.values() for label in own)
    flags = (structure.curved.get(item, [False] * len(item)) for item in products)
    curved = np.array([flag for own in flags for flag in own], dtype=bool)
    marginals = structure.fixed | {
        key: expansions[key].marginal.truncated(0, 0) for key in structure.recipes
    }
    terms, unknown = tuple(structure.terms), find_aliasing(np.zeros((0, 0)), np.zeros(0))
    design = Design(terms, marginals, structure.inputs, products, (), labels, curved, unknown, {})

    sample, totals = source.sample, source.info.totals
    if len(labels) > totals.observations:
        raise _too_few_rows(products, totals.observations)
    with np.errstate(over="ignore", invalid="ignore"):
        raw, share = design.raw_null(sample), sample.count / sample.count.sum()
    for label, size in zip(labels, np.abs(raw).max(axis=1, initial=0), strict=True):
        if not size < 1e140 or 0 < size < 1e-140:
            raise SSANOVAError(
                f"{label} reaches {size:g}, beyond what can be computed with. Change its units."
            )
    aliasing = _aliasing_of(raw, share, design)
    shift, reach = aliasing.shift, np.linalg.norm(aliasing.apply(raw), axis=0).max()
    if not aliasing.kept.all() and len(sample) < totals.rows:
        # Columns that are aliased in a sample may differ in a few other rows.
        root = source.sum(partial(null_root, design=design, shift=shift)).value
        aliasing = find_aliasing(root / np.sqrt(totals.observations), shift)
        reach = np.sqrt(totals.observations)  # that of a row with a column to itself
    within = visible_root(source.schema.family, source, design, shift, int(aliasing.kept.sum()))
    if within is not None:
        total = np.sqrt(np.square(raw - shift[:, None]) @ share)
        within[:, np.linalg.norm(within, axis=0) < _CONSTANT * total] = 0
        aliasing = replace(find_aliasing(within, shift), absorbed=True)
        reach = np.linalg.norm(aliasing.apply(raw), axis=0).max()
    rank = int(aliasing.kept.sum())
    if rank >= totals.observations:
        raise _too_few_rows(products, totals.observations)
    if not rank and not structure.subspaces:
        raise SSANOVAError(
            f"{labels[0]} is zero in every row, so there is nothing to fit. Add a term."
        )
    design = replace(design, aliasing=aliasing)
    return replace(design, homes=_homes(design, structure, sample, raw)), float(reach)


def _too_few_rows(products: Sequence[Product], rows: float) -> SSANOVAError:
    widest = max(products, key=len)
    return SSANOVAError(
        f"The model has {sum(map(len, products))} unpenalised columns ({len(widest)} in "
        f"{widest.term}), and needs more rows than that, but has {rows:g}. Remove terms, or shrink "
        "them with ridge() or s(g)."
    )


def _homes(
    design: Design, structure: Structure, sample: Table, raw: Array
) -> dict[tuple[str, ...], Array]:
    """Write each product of multipliers, the empty one included, in the parametric columns."""
    homes: dict[tuple[str, ...], Array] = {}
    columns = design.parametric
    if not len(columns):
        return homes
    shift = design.aliasing.shift[columns]
    shifted = raw[columns] - shift[:, None]
    scale = np.abs(shifted).max(axis=1) + TINY
    for keys in {
        tuple(sorted(key for key in subspace.keys if key in structure.fixed))
        for subspace in structure.subspaces
    }:
        if not keys and not design.unpenalised[0].keys:
            homes[keys] = np.eye(len(columns))[:, :1]
            continue
        index = grid([design.marginals[key].sizes[NULL] for key in keys])
        product = Product("", "", keys, (NULL,) * len(keys), index)
        wanted = product.columns(design.marginals, design.evaluate(sample, keys), len(sample))
        weights, of = np.zeros((len(columns), len(wanted))), design.predictors_of(product)
        for k in np.unique(of):
            own = design.raw_predictors[columns] == k
            found = np.linalg.lstsq(shifted[own].T / scale[own], wanted[of == k].T, rcond=None)[0]
            weights[np.ix_(own, of == k)] = found / scale[own, None]
        if np.abs(weights.T @ shifted - wanted).max() <= 1e-6 * np.abs(wanted).max():
            weights[0] -= shift @ weights
            homes[keys] = weights
    return homes
