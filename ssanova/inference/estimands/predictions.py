"""Predictions, with and without their intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.frames import is_partitioned, labelled
from ssanova.data.partitioned import lazy_series
from ssanova.data.schema import Schema
from ssanova.data.source import map_blocks
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import link_scale_name, mean_name
from ssanova.inference.core.posterior import Posterior, View, expected_mean
from ssanova.inference.core.predictive import observation_interval
from ssanova.inference.estimands.linear import (
    at_rows,
    function_band,
    inestimable,
    linear_band,
    warn_inestimable,
)
from ssanova.inference.estimands.points import (
    Points,
    axis_of,
    check_nothing_given,
    new_points,
    points_of,
)
from ssanova.inference.estimands.views import by_level, level_index, views_of
from ssanova.inference.groups.effects import group_variance
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import Link
from ssanova.seams import seam


def _point_values(table: Table, posteriors: Sequence[Posterior], which: str) -> Array:
    values = np.array([it.mean(table) if which == "mean" else it.eta(table) for it in posteriors])
    values = values + inestimable(posteriors[0].design, table)
    return values.T if len(values) > 1 else values[0]


def predict(fitted: Inference, data: Any, which: str, level: Any, given: Mapping[str, Any]) -> Any:
    views = views_of(fitted.family, fitted, which, level)
    name = level_index(fitted, views) if len(views) > 1 else which
    first, scale = next(iter(views.values()), None), "linear" if which == "linear" else "mean"
    of_one = partial(_predict, data, given, list(views.values()), name)
    if len(fitted.fits) == 1 or (first and first.function):
        return fitted.by_row(partial(of_one, scale))
    # Several fits are averaged on the link scale, as their intervals are.
    eta = fitted.by_row(partial(of_one, "linear"))
    if scale == "linear":
        return eta
    link = first.link if first else fitted.family.link
    return eta.map_partitions(_inverse, link) if is_partitioned(eta) else _inverse(eta, link)


def _predict(
    data: Any, given: Mapping[str, Any], views: list[View], name: Any, which: str, fitted: OneFit
) -> Any:
    posteriors = [fitted.viewed(view).posterior for view in views] or [fitted.posterior]
    function = partial(_point_values, posteriors=posteriors, which=which)
    if data is None:
        check_nothing_given(given)
        return fitted.rows("predict()").per_row(function, name, fitted.posterior.block_rows)
    at_new = partial(at_new_rows, fitted.schema, fitted.posterior, function, name, given)
    if not is_partitioned(data):
        return at_new(data)
    for role, value in given.items():
        if not pd.api.types.is_scalar(value):
            raise SSANOVAError(
                f"With a Dask frame, {role}= must be one number or the name of a column. "
                "Assign it to one."
            )
    return lazy_series(data, at_new, name)


def at_new_rows(
    schema: Schema,
    posterior: Posterior,
    function: Callable[[Table], Array],
    name: Any,
    given: Mapping[str, Any],
    data: Any,
) -> Any:
    """Return a function of some rows, with NaN for those that are not complete."""
    points = new_points(schema, posterior, data, None, True, given)
    known = np.concatenate(list(map_blocks(points.table, function, posterior.block_rows)))
    warn_inestimable(known, posterior.design)
    values = np.full((len(points.index), *known.shape[1:]), np.nan)
    values[points.keep] = known
    return labelled(values, points.index, name)


def _inverse(eta: pd.Series, link: Link) -> pd.Series:
    return pd.Series(link.mean(eta.to_numpy()), eta.index, name=eta.name)


def prediction_at(fitted: OneFit, table: Table, which: str) -> Band:
    posterior, rows = fitted.posterior, partial(at_rows, [(table, np.ones(len(table)), None)])
    if posterior.function:
        band = function_band(fitted, posterior.function, table)
    else:
        offset = table.offset * posterior.loadings(0)
        band = linear_band(fitted, rows, offset, link_scale_name(fitted))
    if which == "linear":
        return band
    average = partial(expected_mean, posterior.link) if posterior.averages_means else None
    return replace(band, label=mean_name(fitted), link=posterior.link, average=average)


def _between_groups(fitted: OneFit, points: Points) -> Array:
    """Return what a new observation's eta varies by, where its group is unknown."""
    result = np.zeros(len(points.index))
    result[slice(None) if points.keep is None else points.keep] = group_variance(
        fitted.posterior, fitted.record, points.table, True
    )
    return result


@seam
def new_observation(
    family: Likelihood,
    fitted: Inference,
    rows: Sequence[tuple[OneFit, Points]],
    eta: Array,
    se: Array,
    alpha: float,
) -> Array:
    """Return intervals for new observations at each fit's rows, given the estimates of eta."""
    se = np.sqrt(se**2 + np.mean([_between_groups(*item) for item in rows], axis=0))
    scale, df = fitted.record.scale, fitted.df.dispersion
    return observation_interval(eta, se, alpha, family=family, scale=scale, df=df)


def predicted_band(data: Any, which: str, given: Mapping[str, Any], fitted: Inference) -> Band:
    """Estimate whatever a model is viewed as, at some rows."""
    rows: list[tuple[OneFit, Points]] = []

    def of(one: OneFit) -> Band:
        points = points_of(one, data, "get_prediction()", offsets=True, given=given)
        rows.append((one, points))
        band = prediction_at(one, points.table, which)
        axis = axis_of(one, points, one.schema.variables)
        return replace(band, index=points.index, keep=points.keep, axis=axis)

    band, observed = fitted.estimate(of), partial(new_observation, fitted.family, fitted, rows)
    return replace(band, observed=observed if which == "mean" and not fitted.view else None)


def prediction(
    fitted: Inference, data: Any, which: str, level: Any, given: Mapping[str, Any]
) -> Band:
    return by_level(fitted, which, level, partial(predicted_band, data, which, given))
