"""What it costs that the mean and the dispersion are each estimated as if the other were known."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.design.design import Design
from ssanova.design.rows import HeldEta
from ssanova.fitting.state import FitState
from ssanova.inference.groups.variance_components import Groups, read_groups
from ssanova.inference.hypotheses.score_tests import steadied_information
from ssanova.linalg.cholesky import Factor
from ssanova.outcomes.predictors.distributions import Distributional


def _widening(design: Design, edf: Array, count: float) -> Array:
    """Return the factor on each coefficient's standard error, to first order in 1 / n.

    Weights whose logarithms have a variance v make an estimate v more variable, and its estimated
    variance v less (Kenward and Roger 1997); a common factor does neither. And a residual of
    leverage h has (1 - h)^2 of the information on its dispersion.
    """
    assert design.predictor_of is not None
    first, second = np.bincount(design.predictor_of, edf)[:2]
    of_the_first = np.sqrt(1 + 4 * max(second - 1, 0) / count)
    return np.where(design.predictor_of, count / max(count - first, 1), of_the_first)


@steadied_information.register
def _for_tests(family: Distributional, source: Source, build: HeldEta, factor: Factor) -> Array:
    widening = _widening(build.design, factor.edf, source.info.totals.observations)
    return factor.gram * widening * widening[:, None]


@read_groups.register
def _estimated_spread(
    family: Distributional, state: FitState, scale: float, edf: dict[str, float]
) -> Groups:
    """An error in the dispersion moves the covariance of beta, and so costs degrees of freedom."""
    fit, design = state.fit, state.basis.design
    found = Groups(replace(family, estimate_shape=False, restriction=None), (), edf)
    if state.options.variance.is_empirical or not state.converged:
        return found
    inverse, own = fit.factor.inverse, design.predictor_of == 0
    free = (design.predictor_of == 1) & (design.subspace_of < 0)
    moves = np.zeros((free.sum(), len(free)))
    moves[:, free] = np.linalg.cholesky(inverse[free][:, free]).T
    changes = fit.problem.rows.sum(partial(family.weight_changes, beta=fit.beta, moves=moves))
    widening = _widening(design, (state.mixture or fit).edf, fit.problem.count)
    return found._replace(changes=-inverse[:, own] @ changes @ inverse[own], widening=widening)
