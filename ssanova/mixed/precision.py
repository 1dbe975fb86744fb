"""M, the precision of the standardised random effects: ``Lambda' Z'WZ Lambda + I``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.linalg.bordered import BorderedMatrix, own_blocks
from ssanova.linalg.elimination import (
    DenseTail,
    Elimination,
    GroupedMatrix,
    block_diagonal,
    by_grouping,
    split,
)


def _halves(blocks: Array, root: Array) -> Array:
    """Return Lambda' times each level's block, one below another."""
    right = (blocks.reshape(-1, len(root)) @ root).reshape(blocks.shape)
    return right.swapaxes(1, 2).reshape(-1, len(root))


@dataclass(frozen=True, eq=False)
class Precision:
    """M, at some weights and some Lambda, given Z'WZ."""

    gram: GroupedMatrix
    roots: list[Array]

    @staticmethod
    def of(gram: GroupedMatrix, roots: list[Array]) -> Precision:
        return (_Bordered if isinstance(gram, BorderedMatrix) else Precision)(gram, roots)

    def scaled(self, right: Array, transposed: bool = False) -> Array:
        """Multiply by Lambda, or by its transpose."""
        roots = [root.T for root in self.roots] if transposed else self.roots
        return by_grouping(roots, self.gram.shapes, right)

    @cached_property
    def _sparse_root(self) -> sparse.csr_array:
        pairs = zip(self.roots, self.gram.blocks, strict=True)
        repeated = (np.broadcast_to(root, own.shape) for root, own in pairs)
        whole = [block_diagonal(np.ascontiguousarray(blocks)) for blocks in repeated]
        return sparse.csr_array(sparse.block_diag(whole, format="csr"))

    @cached_property
    def _half(self) -> sparse.csr_array:
        """The entries between groupings, times Lambda."""
        return sparse.csr_array(self.gram.between @ self._sparse_root)

    def _between(self) -> sparse.csr_array:
        return self._sparse_root.T @ self._half

    @cached_property
    def factor(self) -> Elimination | DenseTail:
        blocks = tuple(
            (_halves(own, root) @ root).reshape(own.shape) + np.eye(len(root))
            for root, own in zip(self.roots, self.gram.blocks, strict=True)
        )
        between = None if self.gram.between is None else self._between()
        return type(self.gram)(blocks, between).eliminated()

    @property
    def sparse_factor(self) -> Elimination | DenseTail:
        """The factor in the form that a model keeps."""
        factor = self.factor
        if isinstance(factor, DenseTail) or factor.gain is None:
            return factor
        return replace(factor, gain=sparse.csr_array(factor.gain))

    @cached_property
    def inverse(self) -> GroupedMatrix:
        return self.gram.selected_inverse(self.factor)

    def logdet_gradient(self) -> list[Array]:
        """Return the gradient of half the log determinant in each Lambda."""
        parts = zip(self.gram.blocks, self.roots, self.inverse.blocks, strict=True)
        result = [
            _halves(own, root).T @ inverse.reshape(-1, len(root)) for own, root, inverse in parts
        ]
        if self.gram.between is None:
            return result
        return list(map(np.add, result, self._between_gradient()))

    def _between_gradient(self) -> list[Array]:
        left, right, result = self._half, self.inverse.between, []
        shapes = self.gram.shapes
        for rows, (_, size) in zip(split(np.arange(left.shape[0]), shapes), shapes, strict=True):
            lefts, rights = ([side[rows[j::size]] for j in range(size)] for side in (left, right))
            result.append(np.array([[a.multiply(b).sum() for b in rights] for a in lefts]))
        return result


class _Bordered(Precision):
    gram: BorderedMatrix

    @cached_property
    def _half(self) -> Array:
        roots = [root.T for root in self.roots[1:]]
        return by_grouping(roots, self.gram.shapes[1:], self.gram.between.T).T

    def _between(self) -> Array:
        return self.scaled(self._half, transposed=True)

    def _between_gradient(self) -> list[Array]:
        (levels, width), *others = self.gram.shapes
        inverse, size = self.inverse.between, self.gram.size
        left, right = (item[:size].reshape(levels, width, -1) for item in (self._half, inverse))
        later = self.scaled(self.gram.between, transposed=True).T @ inverse
        first = (left @ right.swapaxes(1, 2)).sum(axis=0)
        return [first, *(blocks.sum(axis=0) for blocks in own_blocks(later, others))]
