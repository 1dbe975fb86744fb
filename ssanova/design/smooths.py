"""What every kind of penalised term provides. The kinds themselves are in `kinds`."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import ClassVar, Self

import numpy as np

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, joined
from ssanova.formula.terms import Smooth, Syntax
from ssanova.kernels.curvature import Curvature
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.marginal import Expansion, Marginal

# The ratio of the widest bandwidth to the narrowest at which the local penalty and the uniform one
# are equally likely beforehand. It is tuned.
_BALANCED = 30


@dataclass(frozen=True, eq=False)
class Kind(Syntax):
    """A call in a formula, with the types of its variables: all that is known without the rows."""

    smooth: Smooth
    schema: Schema

    @property
    def applies(self) -> bool:
        """Whether the call means this kind, and not another that has the same function."""
        return True

    @abstractmethod
    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        """Check the call against the rows. `joint` says that it multiplies another smooth."""

    @abstractmethod
    def phrase(self) -> str:
        """Return what follows "The model had" in the methods section of a paper."""

    def notes(self) -> list[str]:
        """Return what a summary should add, if the term is easily misread."""
        return []

    @property
    def order(self) -> float:
        """The lowest derivative that is too rough to have an interval."""
        return inf

    @property
    def types(self) -> list[ColumnType]:
        return [self.schema.variables[name] for name in self.smooth.inputs]

    @property
    def titles(self) -> str:
        """The variables in words, with the user's labels."""
        return joined([self.schema.title(name) for name in self.smooth.inputs])

    def require_constant(self, has_constant: bool) -> None:
        if not has_constant:
            raise SSANOVAError(
                f"{self.smooth.name} is centred, so the model needs an intercept. Remove the - 1 "
                "or + 0."
            )

    def refuse_options(self, names: str, description: str) -> None:
        for name in names.split():
            if getattr(self.smooth, name) not in (None, "uniform"):
                raise SSANOVAError(
                    f"{self.smooth.name} is {description}, which has no {name}=. Leave it out."
                )

    def refuse_factors(self, remedy: str = "") -> None:
        for name in (name for name in self.smooth.inputs if self.schema.variables[name].levels):
            raise SSANOVAError(
                f"{self.smooth.name} takes numbers, but {name} is categorical. Write "
                f"{remedy or f's({name})'}."
            )


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to expand one smooth, as learnt from the rows.

    One with few functions is its `finite` marginal. Any other is a subclass that expands a kernel
    of some `order` over distinct `points` with their `weights`, and leaves `null_size` functions
    unpenalised beside the constant. It `is_curve` if the points are sorted values of one variable.
    If it `may_be_local`, a fit may choose whether it has the `local` penalty.
    """

    is_curve: ClassVar[bool] = False

    smooth: Smooth
    finite: Marginal | None = None
    joint: bool = False
    points: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    order: int = 1
    null_size: int = 0
    local: bool = False
    may_be_local: bool = False

    def expand(self, knots: int | Table) -> Expansion:
        """Expand on a number of knots, or with knots at the rows of a table."""
        assert self.finite is not None
        return Expansion(self.finite, {})

    def on_knots_of(self, rival: Expansion, most: int) -> Expansion:
        """Return the leading features, on the knots of an expansion under the other penalty."""
        assert rival.repenalised is not None
        return rival.repenalised(self.bandwidth if self.local else None, False, most)

    def curvature(self, marginal: Marginal, part: int) -> Curvature | None:
        """Return that of the features in one part of its marginal, if its penalty is on f''."""
        return None

    def other_priors(self) -> list[tuple[float, Array]]:
        """Return any priors of its own for the default to average over, with their log odds."""
        return []

    @property
    def local_odds(self) -> float:
        """The more uneven the data, the less likely is one smoothness in the variable's units."""
        return float(np.log(self.bandwidth.range / _BALANCED))

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.smooth.inputs

    @property
    def exchangeable(self) -> bool:
        """Whether its levels are groups, sampled from a population."""
        return self.finite is not None and self.finite.exchangeable

    @cached_property
    def bandwidth(self) -> Bandwidth:
        return Bandwidth.of(self.points, self.weights)

    def with_penalty(self, local: bool) -> Self:
        other = replace(self, local=local)
        vars(other)["bandwidth"] = self.bandwidth  # its points are the same
        return other
