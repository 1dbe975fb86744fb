"""A subspace's candidate features, in order of the information that the data have on them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.products import Product, grid
from ssanova.design.structure import Subspace
from ssanova.kernels.marginal import Expansion, Spectrum, principal_axes


@dataclass(frozen=True, eq=False)
class Ranking:
    """Candidates, best first. Each stands for `copies` columns, from marginals kept whole.

    `product` has them all. `unlisted` is the strength beyond the list, and `lost` the strength
    that each marginal's knots miss.
    """

    product: Product
    spectrum: Spectrum
    copies: int
    unlisted: float
    lost: dict[str, float]

    def __len__(self) -> int:
        return len(self.spectrum.strength)

    @cached_property
    def kept(self) -> Array:
        """The strength of the first r candidates, for r from 0."""
        return np.concatenate([[0.0], np.cumsum(self.spectrum.strength)])

    @cached_property
    def tail(self) -> Array:
        """The priority of all but the first r candidates, for r from 0."""
        return np.append(np.cumsum(self.spectrum.priority[::-1])[::-1], 0.0) + self.unlisted

    @cached_property
    def best_left(self) -> Array:
        """The highest priority among all but the first r candidates, for r from 0."""
        return np.append(np.maximum.accumulate(self.spectrum.priority[::-1])[::-1], 0.0)

    def leading(self, rank: int) -> tuple[Product, Array]:
        """Return the first candidates as columns, and the place of each column's candidate."""
        if self.product.mixing is not None:
            return replace(self.product, mixing=self.product.mixing[:rank]), np.arange(rank)
        index = self.product.index[: rank * self.copies]
        if index.shape[1] == 1:
            return replace(self.product, index=index), np.arange(len(index))
        # Long runs along the last marginal make the columns cheap to fill.
        axes = np.argsort(np.ptp(index, axis=0), kind="stable")
        order = np.lexsort(index[:, axes[::-1]].T)
        keys, parts = (
            tuple(items[axis] for axis in axes) for items in (self.product.keys, self.product.parts)
        )
        return replace(self.product, keys=keys, parts=parts, index=index[order][:, axes]), order


def rank_products(
    subspace: Subspace, expansions: Mapping[str, Expansion], caps: Mapping[str, int], most: int
) -> Ranking:
    """Rank products of features by the product of their strengths, up to `most` columns."""
    parts = subspace.part_of
    offered = {key: expansions[key].spectra for key in parts}
    spectra = {key: offered[key][part] for key, part in parts.items() if part in offered[key]}
    whole = [key for key in parts if key not in spectra]
    sizes = {key: expansions[key].marginal.sizes[parts[key]] for key in whole}
    others = grid([1 if key in subspace.levels else sizes[key] for key in whole])
    others = others + np.array([subspace.levels.get(key, 0) for key in whole], dtype=np.intp)
    most = max(most // len(others), 6)

    index, strength, priority = grid([]), np.ones(1), np.ones(1)
    for key, spectrum in spectra.items():
        size = min(len(spectrum.strength), caps.get(key, most))
        # The product of the i-th and the j-th best has at least i j - 1 products above it.
        counts = np.minimum(most // np.arange(1, len(strength) + 1), size)
        left = np.repeat(np.arange(len(strength)), counts)
        right = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
        strength = strength[left] * spectrum.strength[right]
        priority = priority[left] * spectrum.priority[right]
        order = np.argsort(-priority, kind="stable")[:most] if index.size else np.arange(len(left))
        index = np.column_stack([index[left], right])[order]
        strength = strength[order]
        priority = priority[order]
    totals = {key: spectrum.priority.sum() for key, spectrum in spectra.items()}
    total = float(np.prod(list(totals.values())))
    cut = len(spectra) > 1 or any(
        len(spectrum.strength) > len(strength) for spectrum in spectra.values()
    )
    unlisted = max(total * (1 - 1e-12) - priority.sum(), 0.0) if cut else 0.0
    lost = {key: expansions[key].lost * total / totals[key] for key in spectra}

    keys = (*spectra, *whole)
    columns = np.hstack([np.repeat(index, len(others), axis=0), np.tile(others, (len(index), 1))])
    product = Product(
        subspace.name, subspace.term, keys, tuple(parts[key] for key in keys), columns
    )
    return Ranking(product, Spectrum(strength, priority), len(others), unlisted, lost)


def rank_sections(
    subspace: Subspace,
    expansions: Mapping[str, Expansion],
    inputs: Mapping[str, tuple[str, ...]],
    representers: Table,
    sample: Table,
) -> Ranking:
    """Rank the eigenfunctions of the span of the product kernel's sections at some rows."""
    marginals, anchors = {key: expansions[key].marginal for key in subspace.keys}, []
    for key, part in subspace.part_of.items():
        own = slice(marginals[key].start(part), marginals[key].start(part + 1))
        anchor = marginals[key].evaluate(*representers.of_each(inputs[key]))[own].T
        if key in subspace.levels:
            anchor = anchor * (np.arange(anchor.shape[1]) == subspace.levels[key])
        anchors.append(anchor)
    values, vectors = np.linalg.eigh(np.prod([anchor @ anchor.T for anchor in anchors], axis=0))
    kept = values > 1e-13 * values[-1]
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T
    product = Product(subspace.name, subspace.term, subspace.keys, subspace.parts, grid([]))
    product = replace(product, anchors=tuple(anchors), mixing=mixing)
    at_data = {key: item.evaluate(*sample.of_each(inputs[key])) for key, item in marginals.items()}
    features = product.columns(marginals, at_data, len(sample))
    strength, rotation = principal_axes((features * np.sqrt(sample.count / sample.count.sum())).T)
    product = replace(product, mixing=rotation.T @ mixing)
    return Ranking(product, Spectrum(strength, strength), 1, 0.0, {})
