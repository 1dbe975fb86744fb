"""Predictions, with and without their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.frames import is_partitioned
from ssanova.data.partitioned import lazy_series
from ssanova.data.source import map_blocks
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError, check_choice, muted
from ssanova.inference.band import Band
from ssanova.inference.fitted import Fitted
from ssanova.inference.groups import group_variance
from ssanova.inference.labels import link_scale_name, mean_name
from ssanova.inference.linear import at_rows, estimable, linear_pieces, warn_inestimable
from ssanova.inference.points import Points, axis_of, points_of
from ssanova.inference.posterior import Posterior, expected_mean
from ssanova.inference.predictive import observation_interval
from ssanova.inference.rubin import pooling
from ssanova.likelihoods.links import IDENTITY, Link


def _raw_rows(design: Design, table: Table, span: slice) -> Array:
    return design.raw(table[span])


def _point_values(table: Table, posterior: Posterior, which: str) -> Array:
    values = posterior.mean(table) if which == "mean" else posterior.eta(table)
    design = posterior.design
    return (
        values if design.aliasing.kept.all() else values + estimable(design, design.raw_null(table))
    )


def predict(fitted: Fitted, data: Any, which: str, given: Mapping[str, Any]) -> pd.Series:
    check_choice("which", which, ("mean", "linear"))
    if members := fitted.members:
        with muted():
            others = [predict(item, data, "linear", given) for item in members[1:]]
        eta = (sum(others, predict(members[0], data, "linear", given)) / len(members)).rename(which)
        link = fitted.posterior.family.link if which == "mean" else IDENTITY
        return eta.map_partitions(_inverse, link) if is_partitioned(eta) else _inverse(eta, link)
    function = partial(_point_values, posterior=fitted.posterior, which=which)
    if data is None and not given:
        return fitted.rows("predict()").per_row(function, which, fitted.posterior.block_rows)
    if is_partitioned(data):
        for name, value in given.items():
            if not pd.api.types.is_scalar(value):
                raise SSANOVAError(
                    f"With a Dask frame, {name}= must be one number or the name of a column. "
                    "Assign it to one."
                )
        bare = Fitted(fitted.schema, fitted.posterior, fitted.record, None)
        return lazy_series(data, partial(_predict_partition, bare), which, which=which, given=given)
    points = points_of(fitted, data, "predict()", offsets=True, given=given)
    known = np.concatenate(list(map_blocks(points.table, function, fitted.posterior.block_rows)))
    if not fitted.design.aliasing.kept.all():
        warn_inestimable(int(np.isnan(known).sum()), fitted.design)
    values = np.full(len(points.index), np.nan)
    values[points.keep] = known
    return pd.Series(values, points.index, name=which)


def _inverse(eta: pd.Series, link: Link) -> pd.Series:
    return pd.Series(link.mean(eta.to_numpy()), eta.index, name=eta.name)


def _predict_partition(
    fitted: Fitted, frame: pd.DataFrame, which: str, given: Mapping[str, Any]
) -> pd.Series:
    return predict(fitted, frame, which, given)


def prediction_at(fitted: Fitted, points: Points, which: str) -> Band:
    check_choice("which", which, ("mean", "linear"))
    posterior, record = fitted.posterior, fitted.record
    pieces = linear_pieces(
        posterior,
        partial(_raw_rows, fitted.design, points.table),
        points.table.offset,
        groups=partial(at_rows, [(points.table, 1.0)], None),
    )
    band = Band(pieces, points.index, link_scale_name(fitted), IDENTITY, posterior.df, points.keep)
    if which == "linear":
        return band
    family = posterior.family
    df = record.df_resid if record.options.scale is None else None
    return replace(
        band,
        label=mean_name(fitted),
        link=family.link,
        average=partial(expected_mean, family.link)
        if posterior.averaged and posterior.random is None
        else None,
        observed=partial(_new_observation, fitted, points, df),
    )


def _new_observation(
    fitted: Fitted, points: Points, df: float | None, eta: Array, se: Array, alpha: float
) -> Array:
    """A new observation in an unknown group varies with the groups too."""
    between = np.zeros(len(eta))
    between[slice(None) if points.keep is None else points.keep] = group_variance(
        fitted.posterior, fitted.record, points.table, True
    )
    family, scale = fitted.posterior.family, fitted.record.scale
    return observation_interval(
        eta, np.sqrt(se**2 + between), alpha, family=family, scale=scale, df=df
    )


@pooling
def prediction(fitted: Fitted, data: Any, which: str, given: Mapping[str, Any]) -> Band:
    points = points_of(fitted, data, "get_prediction()", offsets=True, given=given)
    band = prediction_at(fitted, points, which)
    return replace(band, axis=axis_of(fitted, points, fitted.schema.variables))
