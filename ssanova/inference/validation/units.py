"""Which rows belong together: they share a fold, and count as one in a standard error."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ssanova.arrays import Array
from ssanova.data.cleaning import read_groups
from ssanova.data.source import MemorySource
from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import OneFit
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam
from ssanova.variances.spread import Spread


class Units(NamedTuple):
    """The unit of each row, and what the units are called. Without `codes`, each row is one.

    A survey's units have its own `spread` and `df`. A `doubt` is said beside any interval.
    """

    codes: Array | None = None
    name: str = "rows"
    spread: Spread | None = None
    df: float | None = None
    doubt: str = ""


@seam
def matched_sets(family: Likelihood, source: MemorySource) -> Array | None:
    """Return the set of each row, if outcomes mean something only within whole sets."""
    return None


@seam
def check_divisible(family: Likelihood, source: MemorySource) -> None:
    """Warn if the outcome itself shows that people have several rows."""


def _coded(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _named(source: MemorySource, groups: Any) -> Units:
    codes = read_groups(groups, source.frame).codes[source.read[source.kept]]
    name = groups if isinstance(groups, str) else "groups="
    if (codes < 0).any():
        raise SSANOVAError(
            f"{name} is missing in {(codes < 0).sum():,} of the rows. Give each a group, or drop "
            "them."
        )
    if np.ptp(codes) == 0:
        raise SSANOVAError(f"{name} has one group, and intervals need several. Leave out groups=.")
    return Units(_coded(codes), f"groups of {name}" if isinstance(groups, str) else "groups")


def _groupings(source: MemorySource) -> Iterator[Units]:
    for name in source.schema.grouping_columns:
        if name in source.overview.columns:
            yield _named(source, name) if source.column(name).nunique() > 1 else Units(name="")


def units_of(fitted: OneFit, source: MemorySource, groups: Any, least: int) -> Units:
    """Return those named; or the fit's clusters, its sets, or its coarsest grouping of `least`."""
    if groups is not None:
        return _named(source, groups)
    variance, codes, info = fitted.variance, source.overview.groups, source.info
    if codes is not None and variance.is_chosen:
        return Units(_coded(codes), "clusters")
    if codes is not None:
        spread = variance.spread(source, codes.max() + 1, 0.0)
        return Units(codes, "sampling units", spread, variance.df(info, codes.max() + 1))
    if (sets := matched_sets(fitted.family, source)) is not None:
        return Units(_coded(sets), "matched sets")
    counted = {it.codes.max() + 1: it for it in _groupings(source) if it.codes is not None}
    if enough := [count for count in counted if count >= least]:
        return counted[min(enough)]
    schema = fitted.schema
    if variance.is_clustered or schema.formula.correlation or (schema.groupings and not counted):
        return Units(
            doubt="The model allows for rows that are related, but these intervals take them as "
            "independent, and may be too narrow. Name the clusters or subjects with groups=."
        )
    return Units()
