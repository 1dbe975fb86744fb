"""Noticing a spline through numbers that only identify groups."""

from __future__ import annotations

import re

import numpy as np

from ssanova.data.table import Table
from ssanova.errors import warn
from ssanova.formula.terms import Smooth

_NAMES = re.compile(
    r"(.*[._ ])?id|id[._ ].*|(subject|subj|patient|person|participant|site|cent(re|er)|clinic"
    r"|hospital|cluster|household|family)[._ ]?(id|no|nr|num|number|code)?",
    re.IGNORECASE,
)
_FEWEST_LEVELS = 10
_ROUGH = 4  # times what noise gives: the squared difference of neighbouring levels' means
_UNRELATED = 0.3  # the correlation of neighbouring levels' means


def warn_of_identifier(smooth: Smooth, table: Table) -> None:
    """Warn of repeated whole numbers that are named like an id, or whose order means nothing."""
    variable = smooth.variables[0]
    x = table.values[variable.name]
    if not variable.expression.is_column or (x[:_FEWEST_LEVELS] % 1).any():
        return
    values, codes = table.ties(variable.name)
    counts = np.bincount(codes)
    if 2 * len(values) > len(x) or (values % 1).any():
        return
    suspect = bool(_NAMES.fullmatch(variable.name))
    if (
        not suspect
        and len(values) >= _FEWEST_LEVELS
        and counts.min() > 1
        and counts.max() <= _ROUGH * counts.min()
    ):
        means = np.bincount(codes, table.y) / counts
        noise = np.sum((table.y - means[codes]) ** 2) / (len(x) - len(values)) * np.mean(1 / counts)
        steps, centred = np.mean(np.diff(means) ** 2) / 2, means - means.mean()
        suspect = (
            steps > _ROUGH * noise and centred[1:] @ centred[:-1] < _UNRELATED * centred @ centred
        )
    if suspect:
        warn(
            f"{smooth.name} is a curve through the numbers in {variable.name}, which look like ids "
            f"of {len(values):,} groups. For a random intercept write (1|{variable.name})."
        )
