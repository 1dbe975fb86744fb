"""ridge(a, b, c): slopes that are shrunk to zero with one lambda."""

import numpy as np

from ssanova.data.source import Source
from ssanova.design.smooths import Kind, Recipe
from ssanova.formula.terms import Smooth, read_variables
from ssanova.formula.tokens import Token
from ssanova.kernels.finite import Linear


class Ridge(Kind):
    functions = ("ridge",)

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Smooth:
        return Smooth("ridge", read_variables(tokens, columns, "ridge(a, b, c)"))

    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        self.refuse_factors()
        table, names = source.overview, self.smooth.inputs
        means = np.array([np.average(table.values[name], weights=table.count) for name in names])
        sizes = (0, len(names), len(names) * joint)
        return Recipe(self.smooth, Linear(sizes, means * has_constant))

    def phrase(self) -> str:
        return f"a ridge penalty on {self.titles}"
