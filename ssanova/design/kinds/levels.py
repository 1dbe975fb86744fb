"""s(g) for a factor: levels shrunk to their mean, or to their neighbours if they have an order."""

import numpy as np

from ssanova.data.source import Source
from ssanova.design.kinds.s import WrittenAsS
from ssanova.design.smooths import Kind, Recipe
from ssanova.errors import SSANOVAError, quoted
from ssanova.kernels.finite import Levels, Nominal

# Of an ordered factor: a round limit, since its table of steps grows as their square (256 MB).
MOST_LEVELS = 4000


class ShrunkLevels(WrittenAsS, Kind):
    @property
    def applies(self) -> bool:
        return len(self.types) == 1 and self.types[0].kind == "factor"

    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        name, (kind,) = self.smooth.name, self.types
        count = len(kind.levels)
        self.require_constant(has_constant or not kind.ordered)
        if self.schema.family.has_scale and count >= source.info.totals.nobs:
            raise SSANOVAError(
                f"{name} has a level for every row, so it cannot be told from the noise. "
                "Remove the term."
            )
        self.refuse_options("order domain period k penalty", "a smooth of a factor")
        if count < 2 or (kind.ordered and count > MOST_LEVELS):
            raise SSANOVAError(
                f"{name} has {count:,} level{'s' * (count > 1)} ({quoted(kind.levels, 3)}), "
                f"and needs from 2 to {MOST_LEVELS:,}. Remove the term, or merge levels."
            )
        if not kind.ordered:
            return Recipe(self.smooth, Nominal((0, count, count * joint)))
        # The features are centred steps, so the penalty is the sum of squared differences.
        steps = np.triu(np.ones((count, count)))[1:]
        steps -= steps.mean(axis=1, keepdims=True)
        return Recipe(self.smooth, Levels((0, count - 1, count - 1), np.vstack([steps, steps])))

    @property
    def _column(self) -> str:
        return self.smooth.variables[0].expression.name

    def phrase(self) -> str:
        if self.types[0].ordered:
            return f"levels of {self.titles} shrunk towards their neighbours"
        return f"a random intercept for {self.schema.title(self._column)}"

    def notes(self) -> list[str]:
        if not self.types[0].ordered:
            return []
        levels = [str(level) for level in self.types[0].levels]
        order = " < ".join(levels if len(levels) < 7 else [*levels[:3], "...", levels[-1]])
        return [
            f"{self.smooth.name} is ordinal: it shrinks each level towards its neighbours in "
            f"{order}. If that order means nothing, write s(C({self._column}, ordered=False))."
        ]
