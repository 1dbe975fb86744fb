"""Checks of what only some likelihoods assume, in a form that a report can show of any."""

from typing import NamedTuple

import pandas as pd

from ssanova.arrays import Array
from ssanova.data.profile import ColumnSummary
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam


class Assumption(NamedTuple):
    """Its name, a sentence on how it was tested, and a chi-square test for each term."""

    name: str
    method: str
    tests: pd.DataFrame


class TimeCourses(NamedTuple):
    """Some effects (rows) at some `times`: `values` with their `se`, and the `average` of each.

    An effect is a parameter, by its position, or the whole curve of a term, by its name.
    """

    effects: list[int | str]
    clock: ColumnSummary
    times: Array
    values: Array
    se: Array
    average: Array


@seam
def assumption_of(family: Likelihood, fitted: Inference) -> Assumption | None:
    return None


@seam
def time_courses(family: Likelihood, fitted: OneFit) -> TimeCourses | None:
    """Return how the effects that the model takes to be constant vary over follow-up."""
    return None
