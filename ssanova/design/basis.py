"""How many features and knots each subspace gets, and when it needs more.

Feature z of subspace j carries information ``sum w z^2 / (n lambda_j)``. A feature is kept if that
is large enough to move the fit, and the information left out of a subspace is kept small beside
its degrees of freedom, because that ratio is the relative error of the posterior variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Control
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.data.titles import as_written
from ssanova.design.design import Design
from ssanova.design.null_space import learn_null_space
from ssanova.design.products import Product
from ssanova.design.ranking import Ranking, rank_products, rank_sections
from ssanova.design.structure import Structure, Subspace
from ssanova.errors import SSANOVAError
from ssanova.kernels.marginal import JOINT, SOLO, Expansion

# Round limits on the work, which grows as the cube of the number of features: in the model, and in
# one subspace of the default basis.
MOST_FEATURES, MOST_IN_SUBSPACE = 6000, 1200
# Of a curve and of a surface: round limits, since an expansion costs the cube of its knots.
_MOST_KNOTS = (600, 1200)
# Groups beyond which their indicators are summed by level, and not held as columns. It is a round
# number that affects only speed.
_SPARSE_LEVELS = 40
# The information at which a basis of representers keeps a feature. That basis is the check on the
# default, so it is over a thousand times stricter.
_EXACT_THRESHOLD = 1e-6
# The information that dropped features may hold, over one plus the edf. With the 0.01 that may be
# lost between knots, it keeps the error of a posterior variance under 3%.
_LEFT_OUT = 0.017
# A basis that grows aims for this share of each limit, so that a small move in lambda does not
# make it grow again. It is a rule of thumb.
_HEADROOM = 0.7


@dataclass(frozen=True, eq=False)
class Demand:
    """For each subspace: the trace of its X'WX over its penalty, and its degrees of freedom."""

    information: Array
    edf: Array


class Patience(NamedTuple):
    """The multiples of their limits at which a feature left out, and sparse knots, cause growth."""

    feature: float = 1
    knots: float = 1


_STRICT = Patience()


class _Ask(NamedTuple):
    """A subspace's information for a unit of strength, its edf, and its most features."""

    unit: float
    edf: float
    ceiling: float


@dataclass(frozen=True, eq=False)
class Basis:
    """Expansions of the marginals, and the rank of each subspace.

    `representers` are the rows whose kernel sections span the basis; None for the eigenbasis.
    `reach` is the greatest length of a row's unpenalised features.
    """

    structure: Structure
    frame: Design
    expansions: dict[str, Expansion]
    rankings: tuple[Ranking, ...]
    ranks: tuple[int, ...]
    subspaces: tuple[Subspace, ...]
    knots: dict[str, int]
    representers: Table | None
    reach: float
    control: Control

    @classmethod
    def first(
        cls,
        structure: Structure,
        source: Source,
        control: Control,
        representers: Table | None = None,
    ) -> Basis:
        """Return a modest basis to start from."""
        size = source.info.totals.observations
        spline_knots = 32 if size < 1000 else 44 if size < 20_000 else 56
        knots = {
            key: spline_knots * (1 + 3 * (len(recipe.inputs) > 1))
            for key, recipe in structure.recipes.items()
        }
        expansions = {key: Expansion(marginal, {}) for key, marginal in structure.fixed.items()}
        for key, recipe in structure.recipes.items():
            expansions[key] = recipe.expand(knots[key] if representers is None else representers)
        subspaces = tuple(
            sorted(structure.subspaces, key=lambda subspace: _is_sparse(subspace, expansions))
        )
        for subspace in subspaces:
            sizes = [
                expansions[key].marginal.sizes[part]
                for key, part in subspace.part_of.items()
                if part not in expansions[key].spectra and key not in subspace.levels
            ]
            if np.prod(sizes, dtype=float) > MOST_FEATURES:
                raise _too_large(subspace.name, source)
        if representers is None:  # counted before the null space is decomposed, which is slow
            caps = feature_caps(structure)
            rankings = tuple(
                rank_products(item, expansions, caps, MOST_IN_SUBSPACE) for item in subspaces
            )
            _first_ranks(structure, subspaces, rankings, source)
        frame, reach = learn_null_space(structure, expansions, source)
        basis = cls(
            structure, frame, expansions, (), (), subspaces, knots, representers, reach, control
        )
        if representers is not None:
            rankings = tuple(basis._ranking(subspace, source.sample) for subspace in subspaces)
        ranks = _first_ranks(structure, subspaces, rankings, source)
        return replace(basis, rankings=rankings, ranks=ranks)

    def _ranking(self, subspace: Subspace, sample: Table | None = None) -> Ranking:
        expansions, anchors = self.expansions, self.representers
        truncated = any(part in expansions[key].spectra for key, part in subspace.part_of.items())
        if anchors is not None and sample is not None and JOINT in subspace.parts and truncated:
            return rank_sections(subspace, expansions, self.frame.inputs, anchors, sample)
        most = MOST_IN_SUBSPACE if anchors is None else MOST_FEATURES
        return rank_products(subspace, expansions, feature_caps(self.structure), most)

    def _size(self, ranks: Sequence[int]) -> int:
        return len(self.frame.labels) + sum(
            rank * item.copies for rank, item in zip(ranks, self.rankings, strict=True)
        )

    @cached_property
    def _leading(self) -> list[tuple[Product, Array]]:
        return [
            ranking.leading(rank) for ranking, rank in zip(self.rankings, self.ranks, strict=True)
        ]

    @cached_property
    def design(self) -> Design:
        products = tuple(product for product, _ in self._leading)
        used = {key: [0, 0, 0] for key in self.expansions}
        for product in products:
            sizes = [anchor.shape[1] for anchor in product.anchors] or (
                product.index.max(axis=0) + 1
            ).tolist()
            for key, part, size in zip(product.keys, product.parts, sizes, strict=True):
                used[key][part] = max(used[key][part], size)
        marginals = {
            key: item.truncated(used[key][SOLO], used[key][JOINT])
            for key, item in self.expansions.items()
        }
        sparse_count = sum(_is_sparse(subspace, self.expansions) for subspace in self.subspaces)
        return replace(
            self.frame, marginals=marginals, penalised=products, sparse_count=sparse_count
        )

    def _units(self, demand: Demand) -> list[float]:
        """Return each subspace's information for a unit of strength."""
        kept = [ranking.kept[rank] for ranking, rank in zip(self.rankings, self.ranks, strict=True)]
        return (np.maximum(demand.information, 1e-100) / np.maximum(kept, 1e-200)).tolist()

    @cached_property
    def _thresholds(self) -> list[float]:
        """The information at which each subspace keeps a feature."""
        if self.representers is not None:
            return [_EXACT_THRESHOLD] * len(self.subspaces)
        control, result = self.control, []
        for first, *others in map(self.structure.smooths, self.subspaces):
            is_curve = not others and first.is_curve and first.order > 1
            result.append(control.curve_information if is_curve else control.feature_information)
        return result

    def _needed(self, j: int, ask: _Ask, slack: float, patience: Patience = _STRICT) -> int:
        ranking, share = self.rankings[j], _LEFT_OUT * (1 if self.representers is None else 0.01)
        unit, edf, ceiling = ask
        least = slack * patience.feature * self._thresholds[j] * ranking.copies / unit
        strong = _above(ranking.best_left, least)
        heavy = _above(ranking.tail, slack * share * (edf + 1) / unit)
        # The ceiling follows the edf, so without headroom the basis would creep up with it.
        return int(min(max(strong, heavy), len(ranking), ceiling / slack**0.5))

    def _more_knots(self, asks: list[_Ask], patience: float) -> dict[str, int]:
        """Return a new number of knots for each marginal that loses too much between them."""
        knots: dict[str, int] = {}
        for ranking, (unit, edf, ceiling) in zip(self.rankings, asks, strict=True):
            for key, lost in ranking.lost.items():
                recipe, present = self.structure.recipes[key], self.knots[key]
                excess = lost * unit / (self.control.between_knots * (edf + 1))
                capped = recipe.is_curve and present > ceiling / 2
                capped |= present >= 3 * (recipe.smooth.k or np.inf)
                if excess > patience and not capped:
                    dimension = len(recipe.inputs)
                    power = dimension / (2 * recipe.order - dimension)
                    factor = np.clip((2 * excess) ** power, 1.4, 4)
                    count = min(int(present * factor), _MOST_KNOTS[dimension > 1])
                    if count > knots.get(key, present):
                        knots[key] = count
        return knots

    def _with_knots(self, knots: dict[str, int]) -> Basis:
        fresh = {key: self.structure.recipes[key].expand(count) for key, count in knots.items()}
        return replace(self, knots=self.knots | knots)._with_expansions(fresh)

    def _with_expansions(self, fresh: dict[str, Expansion], sample: Table | None = None) -> Basis:
        basis = replace(self, expansions=self.expansions | fresh)
        rankings = tuple(
            basis._ranking(subspace, sample) if fresh.keys() & subspace.keys else old
            for subspace, old in zip(self.subspaces, self.rankings, strict=True)
        )
        return replace(basis, rankings=rankings)

    def with_structure(
        self, structure: Structure, fresh: dict[str, Expansion], source: Source
    ) -> Basis:
        """Return a basis of the same size, where some splines have other recipes and expansions."""
        frame, reach = learn_null_space(structure, self.expansions | fresh, source)
        basis = replace(self, structure=structure, frame=frame, reach=reach)._with_expansions(
            fresh, source.sample
        )
        return replace(basis, ranks=tuple(map(min, self.ranks, map(len, basis.rankings))))

    def grown(
        self, demand: Demand, patience: Patience = _STRICT, ceilings: Array | float = np.inf
    ) -> Basis | None:
        """Return a larger basis if this one is too small for a fit and can grow.

        `ceilings` limit each subspace's rank, and the knots of its curves.
        """
        limits = np.broadcast_to(ceilings, len(demand.edf)).tolist()
        asks = list(map(_Ask, self._units(demand), demand.edf.tolist(), limits))
        knots = self._more_knots(asks, patience.knots) if self.representers is None else {}
        states = list(enumerate(zip(self.ranks, asks, strict=True)))
        if not knots and all(
            self._needed(j, ask, 1, patience) <= rank for j, (rank, ask) in states
        ):
            return None
        basis, ranks = self._with_knots(knots) if knots else self, []
        for j, (rank, ask) in states:
            needed = basis._needed(j, ask, _HEADROOM / (2 if rank < 14 else 1))
            ranks.append(min(max(rank, needed), 10 * rank, len(basis.rankings[j])))
        return None if basis._size(ranks) > MOST_FEATURES else replace(basis, ranks=tuple(ranks))

    def shortfalls(self, demand: Demand) -> Array:
        """Estimate the share of each subspace's standard error that its basis leaves out."""
        result = []
        for ranking, rank, unit in zip(self.rankings, self.ranks, self._units(demand), strict=True):
            left = np.minimum(ranking.spectrum.priority[rank:] * unit, ranking.copies).sum()
            lost = sum(ranking.lost.values()) if self.representers is None else 0
            result.append(left + unit * (ranking.unlisted + lost))
        return 1 - (1 + np.array(result) / (demand.edf + 1)) ** -0.5

    def carried(self, old: Basis, beta: Array) -> Array:
        """Return the coefficients of a smaller basis with the same expansions, in this one."""
        parts = [beta[old.design.subspace_of < 0]]
        for j, ((_, order), (_, old_order)) in enumerate(
            zip(self._leading, old._leading, strict=True)
        ):
            by_candidate = np.zeros(len(order))
            by_candidate[old_order] = beta[old.design.subspace_of == j]
            parts.append(by_candidate[order])
        return np.concatenate(parts)


def _above(falling: Array, limit: float) -> int:
    return len(falling) - int(falling[::-1].searchsorted(limit, "right"))


def _is_sparse(subspace: Subspace, expansions: dict[str, Expansion]) -> bool:
    first, *others = (expansions[key].marginal for key in subspace.keys)
    return not others and first.exchangeable and first.sizes[SOLO] > _SPARSE_LEVELS


def feature_caps(structure: Structure) -> dict[str, int]:
    """Return the most features that k= allows each marginal."""
    sizes = ((key, item.smooth.k, item.null_size) for key, item in structure.recipes.items())
    return {key: max(k - 1 - null_size, 1) for key, k, null_size in sizes if k}


def _first_ranks(
    structure: Structure, subspaces: Sequence[Subspace], rankings: Sequence[Ranking], source: Source
) -> tuple[int, ...]:
    size = source.info.totals.observations
    ranks = tuple(
        min(len(ranking), _first_rank(subspace, structure, ranking.copies, size))
        for subspace, ranking in zip(subspaces, rankings, strict=True)
    )
    sizes = [rank * ranking.copies for rank, ranking in zip(ranks, rankings, strict=True)]
    sizes += map(len, structure.unpenalised)
    if sum(sizes) > MOST_FEATURES:
        names = [item.name for item in subspaces] + [item.term for item in structure.unpenalised]
        raise _too_large(names[int(np.argmax(sizes))], source)
    return ranks


def _first_rank(subspace: Subspace, structure: Structure, copies: int, size: float) -> int:
    smooths = structure.smooths(subspace)
    surfaces = any(len(recipe.inputs) > 1 for recipe in smooths)
    if copies > 20:
        return 6
    if len(smooths) == 1:
        rank = 20 if len(structure.subspaces) < 3 else 15
        rank = max(rank, *(structure.least_ranks.get(key, 0) for key in subspace.keys))
    elif JOINT in subspace.parts:
        rank = 16
    else:  # a curve times a linear part
        rank = 7 if size < 20_000 else 13
    return 3 * rank if surfaces else rank


def _too_large(name: str, source: Source) -> SSANOVAError:
    schema = source.schema
    remedy = "Remove interactions, merge levels, or write groups as (1|g)."
    if not schema.family.by_row:  # where (1|g) is no cheaper
        remedy = "Remove interactions, or merge levels."
    for smooth in schema.formula.smooths:
        group = smooth.variables[0]
        if not schema.family.by_row and smooth.name == name and group in schema.groupings:
            remedy = (
                "In a Cox or matched model each level of a random effect is a feature, and "
                f"{group.expression.name} has {len(schema.variables[group.name].levels):,}. Leave "
                "the term out, and allow for the groups with fit(cov_type='cluster', "
                f"cov_kwds={{'groups': {group.expression.columns[0]!r}}})."
            )
    return SSANOVAError(
        f"The model needs more than {MOST_FEATURES:,} features, which is the limit; "
        f"{as_written(name, schema.formula)} has the most. {remedy}"
    )
