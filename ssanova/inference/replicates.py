"""The covariance of an unpenalised fit, by refitting with each of a survey's replicate weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.control import Tolerance
from ssanova.errors import warn
from ssanova.fitting.state import FitState
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.lookup import weighted_gram
from ssanova.linalg.rows import HeldRows
from ssanova.smoothing.pirls import Status, pirls
from ssanova.smoothing.problem import Fit

# An event that a replicate leaves out keeps its place among the ties. A likelihood has no room for
# a negative weight, so that row is left out too, as in R's survey.
_LEAST_RATIO = 1e-10
_CLOSE = Tolerance(1e-4)  # the last step is then taken, which squares this


def replicate_covariance(state: FitState) -> Array:
    source, fit = state.task.source, state.fit
    design, table = source.whole.design, source.overview.single_trials()
    block, estimates, failed = state.basis.design.block(table), [], 0
    for ratios in design.ratios:
        own = replace(block, count=block.count * np.maximum(ratios, _LEAST_RATIO)[table.groups])
        family: Any = fit.family
        if family.partial:
            events = np.bincount(own.follow_up.exit, own.count * own.precision * own.y)
            family = replace(
                family, timeline=family.timeline.with_weight(events[: len(family.timeline)])
            )
        try:
            problem = replace(fit.problem, rows=HeldRows([own]))
            found, status = pirls(Fit.at(problem, family, state.beta, fit.rho), _CLOSE)
            estimates.append(found.beta + found.step * (status is Status.CONVERGED))
            failed += status is not Status.CONVERGED
        except BreakdownError:
            estimates.append(state.beta)
            failed += 1
    if failed:
        warn(
            f"The fit did not converge with {failed} of the replicate weights, so the standard "
            "errors are not reliable. Merge sparse levels, or remove terms."
        )
    return weighted_gram(design.centred(np.array(estimates), state.beta).T, design.scale)
