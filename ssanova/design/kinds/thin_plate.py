"""s(x, y): a thin-plate spline, which treats a unit of each variable alike."""

import numpy as np

from ssanova.arrays import Array
from ssanova.data.sampling import thin
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.kinds.s import WrittenAsS
from ssanova.design.smooths import Kind, Recipe
from ssanova.errors import SSANOVAError, warn
from ssanova.kernels.marginal import Expansion
from ssanova.kernels.thin_plate import expand_thin_plate, polynomials

# The rows over which the kernel is expanded, at a cost of rows times knots squared. It is a round
# number that leaves five rows to each knot at their most.
_SAMPLE_ROWS = 6000


class _Surface(Recipe):
    def expand(self, knots: int | Table) -> Expansion:
        places: int | Array
        if isinstance(knots, int):
            places = knots
        else:
            rows = np.unique(knots.of_each(self.inputs), axis=1)
            places = rows if rows.shape[1] > self.null_size + 1 else 2 * self.null_size + 2
        return expand_thin_plate(
            self.points, self.weights, order=self.order, knots=places, joint=self.joint
        )


class ThinPlateSpline(WrittenAsS, Kind):
    @property
    def applies(self) -> bool:
        return len(self.types) > 1

    @property
    def order(self) -> int:
        return self.smooth.order or len(self.types) // 2 + 1

    def phrase(self) -> str:
        return f"a thin-plate spline in {self.titles}"

    def recipe(self, source: Source, joint: bool, has_constant: bool) -> Recipe:
        smooth, names, order = self.smooth, self.smooth.inputs, self.order
        separate = "*".join(f"s({name})" for name in names)
        self.refuse_factors(separate)
        self.require_constant(has_constant)
        self.refuse_options("domain period penalty", "a thin-plate spline")
        if len(names) > 4 or not len(names) < 2 * order <= 8:
            raise SSANOVAError(
                f"{smooth.name} has {len(names)} variables and order {order}. A thin-plate spline "
                "takes at most 4, and an order above half their number, up to 4. Change it, or "
                f"write {separate}."
            )
        table = thin(source.overview, self.schema, _SAMPLE_ROWS)
        cell = np.zeros(len(table), dtype=np.intp)
        for values, codes in map(table.ties, names):
            cell = cell * len(values) + codes
        _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
        points = np.array([table.values[name][first] for name in names])
        deviations, centred = points.std(axis=1), points - points.mean(axis=1, keepdims=True)
        null = polynomials(centred / np.where(deviations > 0, deviations, 1)[:, None], order)
        rank = np.linalg.matrix_rank(null, 1e-7 * np.sqrt(len(table)))
        if len(first) <= len(null) or rank < len(null):
            raise SSANOVAError(
                f"{smooth.name} has {len(first)} distinct points, too few or too nearly on a "
                f"line for a surface of order {order}. Smooth each variable by itself, or use them "
                "without s()."
            )
        if deviations.max() > 100 * deviations.min():
            warn(
                f"{smooth.name} treats a unit of each variable alike, but their standard "
                f"deviations are {', '.join(f'{value:.3g}' for value in deviations)}. For "
                f"variables in different units write {separate}."
            )
        weights = np.bincount(cell, table.count)
        return _Surface(smooth, None, joint, points, weights, order, len(null) - 1)
