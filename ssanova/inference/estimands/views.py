"""Asking about one level, or about each, of a model that has several linear predictors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, check_choice, unrepeated
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.posterior import View
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam


def check_no_level(family: Likelihood, level: Any) -> None:
    if level is not None:
        raise SSANOVAError(
            f"level={level!r} names a level of an ordinal or multinomial outcome, and this model "
            f"is {family.name}. Leave it out; for the coverage of an interval write alpha=."
        )


@seam
def views_of(family: Likelihood, fitted: Inference, which: str, level: Any) -> dict[Any, View]:
    """Return by label what `which` and `level` ask for; or nothing, if there is one predictor."""
    check_choice("which", which, ("mean", "linear"))
    check_no_level(family, level)
    return {}


def level_index(fitted: Inference, views: Mapping[Any, View]) -> pd.Index:
    return pd.Index(list(views), name=fitted.schema.outcome_name)


def each_level(fitted: Inference, which: str, level: Any = None) -> dict[Any, Inference]:
    """Return the model as each level sees it; under None, if it has only one such view."""
    views = views_of(fitted.family, fitted, which, level)
    if len(views) < 2:
        return {None: fitted.viewed(*views.values()) if views else fitted}
    return {label: each_level(fitted, which, label)[None] for label in views}


def one_level(fitted: Inference, which: str, level: Any, purpose: str) -> Inference:
    """Return the model's one view, or refuse if it has one for each level."""
    found = each_level(fitted, which, level)
    if None not in found:
        raise SSANOVAError(
            f"{purpose} is for one level of {fitted.schema.outcome_name} at a time. Name it, as "
            f"in level={list(found)[-1]!r}."
        )
    return found[None]


def by_level(fitted: Inference, which: str, level: Any, ask: Callable[[Inference], Band]) -> Band:
    """Estimate something at a level; or if none is named, at each."""
    views = views_of(fitted.family, fitted, which, level)
    with unrepeated():
        bands = [ask(fitted.viewed(view)) for view in views.values()] or [ask(fitted)]
    return stacked(level_index(fitted, views), bands) if len(bands) > 1 else bands[0]


def _redrawn(labels: pd.Index, bands: Sequence[Band], x: Array) -> Band:
    return stacked(labels, [band.redraw(x) for band in bands if band.redraw])


def stacked(labels: pd.Index, bands: Sequence[Band]) -> Band:
    """Join some bands of one index, with their labels before it, and as curves of their own."""
    first, *others = bands
    rows = pd.Series(0, first.index)
    index = pd.concat([rows] * len(bands), keys=labels, names=[labels.name]).index
    if axis := first.axis:
        own = [""] * len(axis.values) if axis.curve_names is None else axis.curve_names
        names = np.array([f"{label}{', ' * bool(name)}{name}" for label in labels for name in own])
        axis = replace(axis, values=np.tile(axis.values, len(bands)), curve_names=names)
    redraw = partial(_redrawn, labels, bands) if first.redraw else None
    return replace(first.joined(others), index=index, axis=axis, redraw=redraw)
