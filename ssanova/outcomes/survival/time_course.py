"""How each hazard ratio varies over follow-up: scaled Schoenfeld residuals, averaged in periods."""

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.design.rows import StreamedRows
from ssanova.inference.core.interface import OneFit
from ssanova.inference.diagnostics.assumptions import TimeCourses, time_courses
from ssanova.outcomes.survival.cox import Cox
from ssanova.outcomes.survival.frailty_errors import with_frailties
from ssanova.outcomes.survival.proportional import constant_directions
from ssanova.outcomes.survival.times import time_summary

_PERIODS, _EVENTS = 8, 15  # the most periods, and the fewest events in one: a choice of display


@time_courses.register
def _of_hazards(family: Cox, fitted: OneFit) -> TimeCourses | None:
    source, design = fitted.pieces("plot_proportional_hazards()", "Fit it again."), fitted.design
    beta, timeline = fitted.posterior.beta, family.timeline
    rows = StreamedRows(with_frailties(source, fitted.posterior), design.block, design.block_rows)
    sets = family.risk_sets(rows, beta)
    score, information, _, _ = sets.sums(rows, True)
    owners = design.null_terms[design.aliasing.kept]
    coefficients = beta[: len(owners)] @ design.aliasing.transform[:, design.aliasing.kept]
    found: dict[int | str, tuple[Array, float]] = {}
    for name, own in constant_directions(source, fitted.posterior).items():
        term, lines = design.term_named[name], coefficients[owners == name]
        if term.smooths or any(fitted.schema.variable(item).basis for item in term.variables):
            curve = np.append(lines, np.ones(len(own) - len(lines))) @ own
            size = np.sqrt(curve @ information @ curve / timeline.weight.sum()) + TINY
            found[name] = curve / size, size
        else:
            places = np.flatnonzero(fitted.parameter_terms == name).tolist()
            found |= {j: (row, fitted.parameters[0][j]) for j, row in zip(places, own, strict=True)}
    if not found:
        return None
    directions, average = map(np.array, zip(*found.values(), strict=True))
    inverse = np.linalg.pinv(directions @ information @ directions.T, hermitian=True)
    # The fit's own errors are the larger under a robust covariance, and the smaller for a curve.
    errors = inverse @ directions @ information @ fitted.posterior.root
    se = np.sqrt(np.maximum(inverse.diagonal(), np.square(errors).sum(axis=1)))

    moment = np.searchsorted(timeline.times, timeline.time)
    events = np.bincount(moment, timeline.events)
    count = np.clip(events.sum() // _EVENTS, 2, _PERIODS)
    period = ((np.cumsum(events) - events / 2) / events.sum() * count // 1)[moment]
    periods = 1.0 * (period == np.unique(period)[:, None])
    shares = periods @ timeline.weight / timeline.weight.sum()
    scores = np.array([sets.emphasised(own).sums(rows, False)[0] for own in periods]).T
    steps = inverse @ directions @ (scores / shares - score[:, None])
    times = periods @ (timeline.weight * timeline.time) / (periods @ timeline.weight)
    values, se = average[:, None] + steps, se[:, None] / np.sqrt(shares)
    return TimeCourses(list(found), time_summary(fitted), times, values, se, average)
