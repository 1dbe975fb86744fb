"""Changes to a study that must change none of some outputs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import ssanova
from tests.grid.outputs import (
    BY_ROW,
    CENTRED,
    COEFFICIENTS,
    COMPARISONS,
    LIKELIHOOD,
    NUMBERS,
    SPREAD,
    SURVEYS,
    TIMED,
)

DESIGN_BASED = ("robust", "clustered", *SURVEYS)
IN_TIME = ("serial", "lagged")  # a series has one row for each time
FIXED = {"method": "reml", "lambdas": {"s(x)": 2e-5}, "use_t": True}


class Identity(NamedTuple):
    """`studies` gives two that agree in some `outputs`, or None where the identity has no meaning.

    The `tolerance` is in standard errors for an estimate, and otherwise relative. Labels that match
    `ignored` differ by definition.
    """

    studies: Callable
    outputs: object
    tolerance: float
    ignored: str = "^$"


def shuffled(study):
    """The order of the rows, the terms and the imputations."""
    changed = replace(study, change=lambda data: data.sample(frac=1, random_state=0))
    return study, replace(changed, terms=study.terms[::-1], imputations=(2, 0, 1))


def recoded(study):
    """The units of a variable, of time and of a survey's weights, and the reference level."""

    def change(data):
        scaled = {name: data[name] * 365 for name in data.filter(regex="^(x|t|w|r[0-9]+)$")}
        return data.assign(**scaled, g=pd.Categorical(data["g"], list("cab")))

    return study, replace(study, change=change, stretch=365)


def _split(study, at):
    is_by_row = study.has("robust") or (study.has("fine_gray") and not study.has(*DESIGN_BASED))
    if not study.has(*TIMED) or study.has(*IN_TIME) or is_by_row:  # HC0 takes each row for a person
        return None

    def change(data):
        cut = at(data["t"])
        ended = {name: data[name] * (data["t"] <= cut) for name in ("died", "status")}
        early = data.assign(t=np.minimum(data["t"], cut), **ended)
        return pd.concat([early, data.assign(start=cut)[data["t"] > cut]])

    outcome = study.outcome.replace("(", "(start, ")
    return study, replace(study, change=change, outcome=outcome, combine="sum")


def halved(study):
    """With replicates a row's leverage is its own, so halving it is only nearly the same."""
    return None if study.has("replicates") else _split(study, lambda t: t / 2)


def split_at_a_time(study):
    """Only some rows are split, which moves the knots and the centre."""
    return _split(study, lambda t: 3.0)


def split_exposure(study):
    if not study.has("poisson", "conditional_poisson") or study.has(*IN_TIME):
        return None

    def change(data):
        first = data.assign(years=data["years"] / 4, count=data["count"] // 3)
        rest = {name: data[name] - first[name] for name in ("years", "count")}
        return pd.concat([first, data.assign(**rest)])

    return study, replace(study, change=change)


def repeated(study):
    """Frequency weights; a survey has its own, and a matched set cannot repeat one row."""
    if study.has("conditional_logistic", *SURVEYS, *IN_TIME):
        return None
    rows = replace(study, change=lambda data: data.loc[data.index.repeat(data["repeats"])])
    return rows, study.but(freq_weights="repeats")


def duplicated(study, strata=False):
    """Each row twice in its cluster. A matched set is copied as a new set.

    A modelled dispersion counts rows, as `scale` does, and it weights the estimates.
    """
    if not study.has(*DESIGN_BASED) or study.has(*IN_TIME, *SPREAD):
        return None
    if study.has("conditional_poisson") != strata:
        return None
    twice = replace(study, change=lambda data: pd.concat([data, data.assign(set=-1 - data["set"])]))
    if study.has("robust"):
        twice = twice.but(cov_type="cluster", cov_kwds={"groups": "person"})
    return study.but(**FIXED), twice.but(**FIXED)


def surveyed(design, study):
    """A survey with equal weights, whose PSUs are the rows or the clusters.

    HC0 uses the observed information and a survey the expected, which differ for a dispersion.
    """
    if not study.has(design) or (study.has("robust") and study.has(*SPREAD)):
        return None
    survey = ssanova.Survey("one", psu="group" if study.has("clustered") else None)
    other = replace(
        study.but(cov_type=None, cov_kwds=None, survey=survey), kind=f"{study.kind} survey"
    )
    return (study, other) if study.has("clustered") else (study.but(**FIXED), other.but(**FIXED))


ESTIMATES = COEFFICIENTS | COMPARISONS
RATES = ["contrast", "derivative", "effect_curve", "ratio_curve", "standardize a rate", "params"]
IDENTITIES = {
    "order": Identity(shuffled, NUMBERS, 1e-4),
    "units": Identity(recoded, NUMBERS, 1e-4, r"Intercept|\d\|\d|g\[|lambdas"),
    # Those two count rows: to adjust an R squared, and to choose the smoothness of a residual.
    "halved follow-up": Identity(
        halved, ESTIMATES | CENTRED | LIKELIHOOD, 1e-2, "concurvity|debiased"
    ),
    "split follow-up": Identity(split_at_a_time, ESTIMATES, 0.05),
    "split exposure": Identity(split_exposure, [*RATES, "anova", "get_prediction"], 0.02),
    "frequency weights": Identity(repeated, NUMBERS, 1e-2),
    # The loss of a partial likelihood grows with the size of its risk sets.
    "duplicated rows": Identity(duplicated, ESTIMATES | CENTRED | BY_ROW, 0.03, "evaluate loss"),
    # A stratum's own level has the model's variance, as the summary says.
    "duplicated rows in strata": Identity(
        partial(duplicated, strata=True), ["params", "anova", *RATES[:4]], 0.03
    ),
    # A survey follows svypredmeans in the covariance of its rows' sampling with its coefficients.
    "rows as PSUs": Identity(
        partial(surveyed, "robust"), ESTIMATES | CENTRED | BY_ROW, 0.02, "sampled"
    ),
    # That score does not sum to zero, and only a survey centres the clusters' totals.
    "clusters as PSUs": Identity(
        partial(surveyed, "clustered"),
        ESTIMATES | CENTRED | BY_ROW,
        0.02,
        "proportional|sampled",
    ),
}
