"""Centiles, z-scores and intervals for new observations, for any family that has a density."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import TINY, Array
from ssanova.data.source import map_blocks
from ssanova.data.table import Table, contiguous
from ssanova.errors import SSANOVAError, muted, quoted, unrepeated, warn
from ssanova.inference.core.band import Band
from ssanova.inference.core.degrees import critical_value
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import Function, View
from ssanova.inference.estimands.linear import function_band, inestimable
from ssanova.inference.estimands.points import (
    Points,
    points_of,
    warn_outside,
)
from ssanova.inference.estimands.predictions import new_observation, predicted_band
from ssanova.inference.estimands.views import stacked
from ssanova.inference.groups.effects import group_variance
from ssanova.likelihoods.links import IDENTITY, LOG, Link
from ssanova.outcomes.predictors.dispersion import Dispersed
from ssanova.outcomes.predictors.distributions import Distributional

CENTILES = (3, 10, 25, 50, 75, 90, 97)  # as on most growth charts
# A centile is doubted if the share of the fitted rows beyond it is off by this factor, and by this
# many standard errors, which chance exceeds once in 2,000.
_MATERIAL, _CLEAR = 1.25, 3.5
_IN_Z = 1e-3  # the step of a difference in the z-score


def has_centiles(fitted: Inference) -> bool:
    return isinstance(fitted.family, Distributional) or fitted.family.has_density


def distribution_of(fitted: Inference, purpose: str) -> Distributional:
    family = fitted.family
    if not has_centiles(fitted):
        raise SSANOVAError(
            f"{purpose} needs a continuous distribution, and this model is {family.name}. Use "
            "family='gaussian', 'gamma', 'inverse_gaussian' or 'lms'."
        )
    return family if isinstance(family, Distributional) else Dispersed(base=family)


def _block_parameters(fit: OneFit, table: Table) -> Array:
    eta = fit.posterior.predictors(table) + inestimable(fit.design, table)
    if eta.ndim > 1:
        return eta
    between = group_variance(fit.posterior, fit.record, table, True)
    if between.any() and not fit.family.quadratic:
        raise SSANOVAError(
            f"Across groups, a {fit.family.name} outcome has no such distribution. Give each "
            "row's group, or use get_prediction(data).conf_int(obs=True)."
        )
    return np.array([eta, np.log(fit.record.scale + between)])


def parameters(fit: OneFit, table: Table) -> Array:
    """Return the predictors; for a family with one, beside the log of its dispersion."""
    parts = map_blocks(table, partial(_block_parameters, fit), fit.posterior.block_rows)
    return np.hstack(list(parts))


def read_centiles(given: Any) -> tuple[pd.Index, Array]:
    """Return some centiles as labels, and as z-scores."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
    if not len(values) or not ((numbers > 0) & (numbers < 100)).all():
        raise SSANOVAError(f"centiles={given!r} must lie between 0 and 100, as in [3, 50, 97].")
    if numbers.max() < 1 and numbers.max() >= 0.5:
        warn(
            f"Centiles are per cent, so {quoted(values)} are all in the lowest 1%. Multiply by 100."
        )
    return pd.Index(values, name="centile"), special.ndtri(numbers / 100)


def check_shares(fit: OneFit, family: Distributional, labels: pd.Index, z: Array) -> None:
    """Warn if plainly too many of the fitted rows lie beyond a centile, or too few."""
    if fit.source is None or fit.schema.groupings:
        return
    rows = fit.source.sample
    scores = family.zscore(rows.y, parameters(fit, rows), contiguous(rows.weight))
    weights = rows.freq / rows.freq.sum()
    people = fit.schema.repeats(rows) if len(rows) == fit.record.info.totals.rows else 1
    side, nominal = np.where(z > 0, -1, 1)[:, None], special.ndtr(-np.abs(z))
    found = (side * scores < side * z[:, None]) @ weights
    error = np.sqrt(np.sum(weights**2 / people))
    # The arcsine gives a share of rare events a constant variance.
    distance = 2 * np.abs(np.arcsin(np.sqrt(found.clip(0, 1))) - np.arcsin(np.sqrt(nominal)))
    wrong = (distance > _CLEAR * error) & (
        np.abs(np.log(found / nominal + TINY)) > np.log(_MATERIAL)
    )
    if wrong.any():
        k = int(np.argmax(distance * wrong))
        remedy = "transform the outcome" if len(family.formulas) > 1 else "try family='lms'"
        warn(
            f"{found[k]:.1%} of the fitted rows lie {'above' if z[k] > 0 else 'below'} centile "
            f"{labels[k]}, where {nominal[k]:.1%} should, so the distribution does not fit. See "
            f"plot_worms(), and {remedy}."
        )


def _placed(values: Array, index: pd.Index, keep: Array | None) -> pd.DataFrame:
    result = np.full((len(index), len(values)), np.nan)
    result[slice(None) if keep is None else keep] = values.T
    return pd.DataFrame(result, index)


def centiles(fitted: Inference, data: Any, wanted: Any, given: Mapping[str, Any]) -> pd.DataFrame:
    family, (labels, z) = distribution_of(fitted, "centiles()"), read_centiles(wanted)

    def of(fit: OneFit) -> pd.DataFrame:
        points = points_of(fit, data, "centiles()", offsets=True, given=given)
        eta = parameters(fit, points.table)
        check_shares(fit, family, labels, z)
        return _placed(np.array([family.centile(eta, own) for own in z]), points.index, points.keep)

    return fitted.by_row(of).set_axis(labels, axis=1)


def scored_rows(
    fit: OneFit, data: Any, purpose: str, given: Mapping[str, Any]
) -> tuple[Points, Array]:
    """Return some rows that have their outcome, or the fitted ones, and their z-scores."""
    family = distribution_of(fit, purpose)
    if data is None:
        points = points_of(fit, None, purpose, given=given)
    else:
        frame = fit.schema.frame(data, given)
        table, keep, _ = fit.schema.encode(frame, outcome=True, roles=["var_weights"], given=given)
        warn_outside(fit, table)
        points = Points(table, frame.index, keep)
    table = points.table
    return points, family.zscore(table.y, parameters(fit, table), contiguous(table.weight))


def zscores(fitted: Inference, data: Any, given: Mapping[str, Any]) -> pd.Series:
    def of(fit: OneFit) -> pd.Series:
        points, scores = scored_rows(fit, data, "zscores()", given)
        return _placed(scores[None], points.index, points.keep)[0]

    return fitted.by_row(of).rename("zscore")


def _scale(family: Distributional) -> Link:
    return LOG if family.positive else IDENTITY


def _linked_centile(
    family: Distributional, z: float, moving: Array, eta: Array
) -> tuple[Array, Array]:
    """Return a centile on the scale of its interval, and its slopes in the `moving` predictors."""

    def at(point: Array) -> Array:
        return _scale(family)(family.centile(point, z))

    with np.errstate(all="ignore"):
        steps = family.steps(family.link.mean(eta[0]), eta)
        slopes = [(at(eta + step) - at(eta - step)) / (2 * step[k]) for k, step in enumerate(steps)]
        return at(eta), moving[:, None] * slopes


def centile_band(fitted: Inference, data: Any, wanted: Any, given: Mapping[str, Any]) -> Band:
    family, (labels, z) = distribution_of(fitted, "get_centiles()"), read_centiles(wanted)
    if family is not fitted.family:
        raise SSANOVAError(
            "The interval of a centile needs the error of the dispersion too. Fit the model with "
            "dispersion='~ 1', or with terms in it."
        )
    every, bands = np.ones(1 + len(family.formulas)), []
    text = "centiles" if len(z) > 1 else f"centile {labels[0]}"
    with unrepeated():
        for fit in fitted.fits:
            check_shares(fit, family, labels, z)
        for own in z:
            view = View(every, _scale(family), text, partial(_linked_centile, family, own, every))
            bands.append(predicted_band(data, "mean", given, fitted.viewed(view)))
    return stacked(labels, bands) if len(bands) > 1 else bands[0]


def _predictor(k: int, eta: Array) -> tuple[Array, Array]:
    return eta[k], np.broadcast_to(np.eye(len(eta))[k, :, None], eta.shape)


@new_observation.register
def _following_the_spread(
    family: Distributional,
    fitted: Inference,
    rows: Sequence[tuple[OneFit, Points]],
    eta: Array,
    se: Array,
    alpha: float,
) -> Array:
    """Take a centile further out: by Student's t for the dispersion's error, and by the others'."""

    def moments(function: Function) -> Array:
        def of(fit: OneFit) -> Band:
            points = dict(rows)[fit]
            return replace(function_band(fit, function, points.table), keep=points.keep)

        with muted():  # the prediction has said it all
            return fitted.estimate(of).moments

    places = np.arange(1 + len(family.formulas))
    eta, errors = np.stack([moments(partial(_predictor, k)) for k in places.tolist()], axis=1)
    t, ends = critical_value(alpha, 2 / (family.power * errors[1]) ** 2), []
    for side in (-1, 1):
        z = side * float(critical_value(alpha, None))
        with np.errstate(all="ignore"):
            low, high = (_scale(family)(family.centile(eta, z + step)) for step in (0, _IN_Z))
            error = moments(partial(_linked_centile, family, z, places != 1))[1]
            error = np.nan_to_num(error * _IN_Z / (high - low))
        ends.append(family.centile(eta, side * t * np.sqrt(1 + error**2)))
    return np.column_stack(ends)
