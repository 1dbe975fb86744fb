"""Predictions, with and without their intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.frames import is_partitioned
from ssanova.data.partitioned import lazy_series
from ssanova.data.schema import Schema
from ssanova.data.source import map_blocks
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError, check_choice
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.labels import link_scale_name, mean_name
from ssanova.inference.core.posterior import Posterior, expected_mean
from ssanova.inference.core.predictive import observation_interval
from ssanova.inference.estimands.linear import (
    at_rows,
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
from ssanova.inference.groups.effects import group_variance
from ssanova.likelihoods.links import IDENTITY, Link


def _point_values(table: Table, posterior: Posterior, which: str) -> Array:
    values = posterior.mean(table) if which == "mean" else posterior.eta(table)
    return values + inestimable(posterior.design, table)


def predict(fitted: Inference, data: Any, which: str, given: Mapping[str, Any]) -> pd.Series:
    check_choice("which", which, ("mean", "linear"))
    if len(fitted.fits) == 1:
        return _predict(data, which, given, fitted.fits[0])
    # Several fits are averaged on the link scale, as their intervals are.
    eta = fitted.by_row(partial(_predict, data, "linear", given)).rename(which)
    link = fitted.family.link if which == "mean" else IDENTITY
    return eta.map_partitions(_inverse, link) if is_partitioned(eta) else _inverse(eta, link)


def _predict(data: Any, which: str, given: Mapping[str, Any], fitted: OneFit) -> pd.Series:
    function = partial(_point_values, posterior=fitted.posterior, which=which)
    if data is None:
        check_nothing_given(given)
        return fitted.rows("predict()").per_row(function, which, fitted.posterior.block_rows)
    if is_partitioned(data):
        for name, value in given.items():
            if not pd.api.types.is_scalar(value):
                raise SSANOVAError(
                    f"With a Dask frame, {name}= must be one number or the name of a column. "
                    "Assign it to one."
                )
        at_new = partial(_predict_rows, fitted.schema, fitted.posterior)
        return lazy_series(data, at_new, which, which=which, given=given)
    return _predict_rows(fitted.schema, fitted.posterior, data, which, given)


def _predict_rows(
    schema: Schema, posterior: Posterior, data: Any, which: str, given: Mapping[str, Any]
) -> pd.Series:
    function = partial(_point_values, posterior=posterior, which=which)
    points = new_points(schema, posterior, data, None, True, given)
    known = np.concatenate(list(map_blocks(points.table, function, posterior.block_rows)))
    warn_inestimable(known, posterior.design)
    values = np.full(len(points.index), np.nan)
    values[points.keep] = known
    return pd.Series(values, points.index, name=which)


def _inverse(eta: pd.Series, link: Link) -> pd.Series:
    return pd.Series(link.mean(eta.to_numpy()), eta.index, name=eta.name)


def prediction_at(fitted: OneFit, table: Table, which: str) -> Band:
    check_choice("which", which, ("mean", "linear"))
    posterior, rows = fitted.posterior, partial(at_rows, [(table, np.ones(len(table)), None)])
    band = linear_band(fitted, rows, table.offset, link_scale_name(fitted))
    if which == "linear":
        return band
    link = posterior.family.link
    average = partial(expected_mean, link) if posterior.averages_means else None
    return replace(band, label=mean_name(fitted), link=link, average=average)


def _between_groups(fitted: OneFit, points: Points) -> Array:
    """Return what a new observation's eta varies by, where its group is unknown."""
    result = np.zeros(len(points.index))
    result[slice(None) if points.keep is None else points.keep] = group_variance(
        fitted.posterior, fitted.record, points.table, True
    )
    return result


def _new_observation(
    fitted: Inference, rows: Sequence[tuple[OneFit, Points]], eta: Array, se: Array, alpha: float
) -> Array:
    se = np.sqrt(se**2 + np.mean([_between_groups(*item) for item in rows], axis=0))
    scale, df = fitted.record.scale, fitted.df.dispersion
    return observation_interval(eta, se, alpha, family=fitted.family, scale=scale, df=df)


def prediction(fitted: Inference, data: Any, which: str, given: Mapping[str, Any]) -> Band:
    rows: list[tuple[OneFit, Points]] = []

    def of(one: OneFit) -> Band:
        points = points_of(one, data, "get_prediction()", offsets=True, given=given)
        rows.append((one, points))
        band = prediction_at(one, points.table, which)
        axis = axis_of(one, points, one.schema.variables)
        return replace(band, index=points.index, keep=points.keep, axis=axis)

    band = fitted.estimate(of)
    observed = partial(_new_observation, fitted, rows) if which == "mean" else None
    return replace(band, observed=observed)
