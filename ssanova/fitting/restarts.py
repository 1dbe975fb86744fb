"""Other starts for a criterion, which on few rows can have several minima."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.fitting.state import FitState
from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.criteria import Criterion
from ssanova.smoothing.problem import VANISHED
from ssanova.smoothing.working import Point, WorkingModel

# In rho, from where the subspaces have one edf together: from a fiftieth of that to some hundreds.
_SHIFTS = np.arange(4.0, -26, -1.5)
_VANISHED_EDF = 0.1  # with fewer, a criterion is too flat for a search to bring the subspace back
_ROUGHER = -5.5  # in rho: about four times the usual start's edf


def other_minima(state: FitState, criterion: Criterion) -> list[Array]:
    """Return the rho of each lower minimum that the working model has, the lowest first."""
    fit, control = state.fit, state.task.control
    model = WorkingModel(fit, criterion.adapted(fit))
    bounds = fit.problem.bounds(fit.sums.gram, state.lower_bound)
    present = model.at(fit.rho)
    found: list[Point] = []
    with suppress(BreakdownError):  # a start too rough to solve; the rest are rougher
        for start in _starts(model, present, *bounds):
            point = model.minimise(start, *bounds, control.restart_gain**2)[0]
            if all(point.value < other.value - control.restart_gain for other in (present, *found)):
                found.append(point)
    return [point.rho for point in reversed(found)]


def _starts(model: WorkingModel, present: Point, lower: Array, upper: Array) -> Iterator[Point]:
    problem = model.fit.problem

    def best_along(rho: Array) -> Point:
        """Move all the penalties together, by the shift that is best."""
        rho = rho - np.min(rho - (upper - np.log(VANISHED)), where=problem.chosen, initial=np.inf)
        points = []
        with suppress(BreakdownError):
            for shift in _SHIFTS:
                points.append(model.at(np.clip(rho + shift, lower, upper)))
        return min(points, key=lambda point: point.value, default=present)

    # Gu and Wahba (1991), algorithm 3.2: equal traces, and then each subspace by its norm.
    yield (even := best_along(upper))
    yield best_along(-np.log(even.beta**2 @ problem.members + TINY))
    # A criterion is flat where a subspace has vanished, so a search cannot bring it back.
    edf, usual = present.edf @ problem.members, problem.start(model.fit.sums.gram)
    for j in np.flatnonzero(problem.chosen):
        for other in (usual if edf[j] < _VANISHED_EDF else upper, usual + _ROUGHER):
            rho = np.where(np.arange(len(edf)) == j, other, present.rho)
            yield model.at(np.clip(rho, lower, upper))
