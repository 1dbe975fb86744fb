"""Predictions, with and without their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from ssanova.errors import SSANOVAError, check_choice, unrepeated
from ssanova.inference.core.band import Band
from ssanova.inference.core.groups import group_variance
from ssanova.inference.core.labels import link_scale_name, mean_name
from ssanova.inference.core.posterior import Posterior, expected_mean
from ssanova.inference.core.predictive import observation_interval
from ssanova.inference.core.rubin import mean_by_row, pooling
from ssanova.inference.estimands.linear import at_rows, estimable, linear_pieces, warn_inestimable
from ssanova.inference.estimands.points import Points, axis_of, points_of
from ssanova.inference.fits.fitted import Fitted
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
        with unrepeated():
            parts = [predict(item, data, "linear", given) for item in members]
        eta = mean_by_row(parts).rename(which)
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
    posterior = fitted.posterior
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
    return replace(
        band,
        label=mean_name(fitted),
        link=family.link,
        average=partial(expected_mean, family.link)
        if posterior.averaged and posterior.random is None
        else None,
    )


def _between_groups(fitted: Fitted, points: Points) -> Array:
    """Return what a new observation's eta varies by, where its group is unknown."""
    result = np.zeros(len(points.index))
    result[slice(None) if points.keep is None else points.keep] = group_variance(
        fitted.posterior, fitted.record, points.table, True
    )
    return result


def _new_observation(
    fitted: Fitted, rows: Sequence[tuple[Fitted, Points]], eta: Array, se: Array, alpha: float
) -> Array:
    record, between = fitted.record, np.mean([_between_groups(*item) for item in rows], axis=0)
    return observation_interval(
        eta,
        np.sqrt(se**2 + between),
        alpha,
        family=fitted.posterior.family,
        scale=record.scale,
        df=record.df_resid if record.options.scale is None else None,
    )


def prediction(fitted: Fitted, data: Any, which: str, given: Mapping[str, Any]) -> Band:
    rows: list[tuple[Fitted, Points]] = []

    @pooling
    def of(one: Fitted) -> Band:
        points = points_of(one, data, "get_prediction()", offsets=True, given=given)
        rows.append((one, points))
        band = prediction_at(one, points, which)
        return replace(band, axis=axis_of(one, points, one.schema.variables))

    band = of(fitted)
    observed = partial(_new_observation, fitted, rows) if which == "mean" else None
    return replace(band, observed=observed)
