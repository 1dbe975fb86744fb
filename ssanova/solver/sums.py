"""Everything the fit needs from the data, as sums over blocks of rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ssanova.arrays import Array
from ssanova.families.family import Family, Local
from ssanova.parallel import add_up, in_order
from ssanova.solver.matrix import Matrix

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of a problem. Each stands for `count` observations of weight `precision`."""

    x: Matrix
    y: Array
    offset: Array
    count: Array
    precision: Array

    def local(self, family: Family, beta: Array) -> Local:
        return family.local(self.y, self.x.predict(beta) + self.offset)


class Rows(Protocol):
    """Blocks that can be summed over, wherever they are kept."""

    def sum(self, function: Callable[[Block], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class HeldRows:
    """Blocks held in memory."""

    blocks: Sequence[Block]

    def sum(self, function: Callable[[Block], T]) -> T:
        if len(self.blocks) == 1:
            return function(self.blocks[0])
        return add_up(in_order(function, self.blocks))


class Adjoint(NamedTuple):
    """A criterion's derivatives in the sums that move with beta, other than the loss."""

    gram: Array
    spread: float = 0.0
    pearson: float = 0.0


class Sums(NamedTuple):
    """Sums at one value of beta.

    `spread` is the sum of y (y - mu) in GACV. `hessian` is the observed information where it is
    not `gram`, X'WX.
    """

    loss: float
    pearson: float
    spread: float
    score: Array
    gram: Any
    hessian: Any


def block_sums(block: Block, family: Family, beta: Array, gram: bool = True) -> Sums:
    """Return one block's share of the sums; the loss is not finite if beta is not valid."""
    local, weight = block.local(family, beta), block.count * block.precision
    with np.errstate(all="ignore"):
        score = weight * local.score
        return Sums(
            float(weight @ local.loss),
            float(score @ local.standardised),
            float(score @ (block.precision * block.y)),
            block.x.project(score),
            block.x.gram(weight * local.weight) if gram else None,
            block.x.gram(weight * local.curvature) if gram and not family.canonical else None,
        )


def block_drift(block: Block, family: Family, beta: Array, adjoint: Adjoint) -> Array:
    """Return one block's share of the gradient in beta that an adjoint asks for."""
    local = block.local(family, beta)
    slope = local.weight * local.tilt * block.x.quadratic(adjoint.gram)
    if adjoint.spread:
        slope -= adjoint.spread * block.precision * block.y * local.weight
    if adjoint.pearson:
        # Less the part that moves as twice the loss, which the working model has already.
        excess = 2 * (local.curvature - local.weight) + local.score * local.tilt
        slope -= adjoint.pearson * local.standardised * excess
    return block.x.project(block.count * block.precision * slope)


def plain_gram(block: Block) -> Array:
    """Return X'X over the observations."""
    return block.x.gram(block.count)


def starting_sums(block: Block, family: Family, level: float) -> tuple[Array, Array]:
    """Return the normal equations of a regression of the linked outcome, pulled towards `level`."""
    eta = family.link((block.y + level) / 2)
    weight = block.count * block.precision * family.local(block.y, eta).weight
    return block.x.gram(weight), block.x.project(weight * (eta - block.offset))
