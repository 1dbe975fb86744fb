"""Study designs that R fits with other packages than mgcv's `gam`. Times include the summary."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssanova import Survey
from tests.studies.common import draw


@dataclass
class Comparison:
    """Our model, and for each peer its R package and its call on the frame `d`."""

    data: pd.DataFrame
    ours: str
    family: str
    calls: dict
    arguments: dict = field(default_factory=dict)

    def loss(self, eta):
        return np.nan


def repeated_measures(groups, family="gaussian"):
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(groups), 5), np.tile(np.arange(5.0), groups)
    x, (level, slope) = rng.standard_normal(len(g)), rng.standard_normal((2, groups))[:, g]
    eta, effects, call = np.sin(x) + 0.2 * t + level, "(1|g)", "glmer"
    if family == "gaussian":
        eta, effects, call = eta + 0.3 * (slope + 0.3 * level) * t, "(t|g)", "lmer"
    data = pd.DataFrame({"y": draw(eta, family, rng), "x": x, "t": t, "g": g})
    theirs = f"{call}(y ~ splines::ns(x, 5) + t + {effects}, d{', binomial' * (call == 'glmer')})"
    return Comparison(data, f"y ~ s(x) + t + {effects}", family, {call: ("lme4", theirs)})


def _three_curves(size, rng):
    data = pd.DataFrame(rng.standard_normal((size, 3)), columns=["a", "b", "c"])
    return data, 0.5 * np.sin(1.5 * data["a"]) + 0.2 * data["b"] ** 2 + 0.3 * data["c"]


def time_to_event(size, tied=True):
    rng = np.random.default_rng(0)
    data, eta = _three_curves(size, rng)
    death, lost = rng.exponential(8000 * np.exp(-eta)), rng.uniform(0, 5000, size)
    time = np.minimum(death, lost)
    data = data.assign(time=np.ceil(time) if tied else time, event=death < lost)
    theirs = 'gam(time ~ s(a, bs="cr") + s(b, bs="cr") + s(c, bs="cr"), cox.ph, d, weights = event)'
    calls = {"cox.ph": ("mgcv", theirs)} if size <= 100_000 and tied else {}
    return Comparison(data, "Surv(time, event) ~ s(a) + s(b) + s(c)", "cox", calls)


def frailties(groups, modelled=True):
    """Five rows in each group; or the same rows with no frailty in the model."""
    rng = np.random.default_rng(0)
    data, eta = _three_curves(5 * groups, rng)
    g = np.arange(len(data)) // 5
    death = rng.exponential(3000 * np.exp(-eta - 0.6 * rng.standard_normal(groups)[g]))
    lost = rng.uniform(0, 5000, len(data))
    data = data.assign(time=np.ceil(np.minimum(death, lost)), event=death < lost, g=g)
    ours = "Surv(time, event) ~ s(a) + s(b) + s(c)" + " + (1|g)" * modelled
    return Comparison(data, ours, "cox", {})


def matched_sets(size):
    rng = np.random.default_rng(0)
    data, eta = _three_curves(size, rng)
    case = (eta + rng.gumbel(size=size)).to_numpy().reshape(-1, 5)
    data = data.assign(
        y=(case == case.max(axis=1, keepdims=True)).ravel(), set=np.arange(size) // 5
    )
    return Comparison(data, "y ~ s(a) + s(b) + s(c) + strata(set)", "conditional_logistic", {})


def survey(size, replicates=None):
    """The same rows with no design, with 80 PSUs in 40 strata, or with Fay's replicates."""
    rng = np.random.default_rng(0)
    data, eta = _three_curves(size, rng)
    unit, weight = rng.integers(0, 80, size), rng.lognormal(0, 0.6, size)
    data = data.assign(y=draw(eta - 1, "binomial", rng), w=weight, stratum=unit // 2, psu=unit % 2)
    design = None if replicates is None else Survey("w", "stratum", "psu")
    if replicates:
        signs = rng.choice([-0.5, 0.5], (replicates, 40))[:, unit // 2] * (2 * (unit % 2) - 1)
        columns = pd.DataFrame(((1 + signs) * weight).T).add_prefix("w")
        data = data.join(columns)
        design = Survey("w", replicates=list(columns), replicate_type="fay", rho=0.5)
    return Comparison(data, "y ~ s(a) + s(b) + s(c)", "binomial", {}, {"survey": design})


DESIGNS = {
    "plain-10k": lambda: survey(10_000),
    "survey-10k": lambda: survey(10_000, 0),
    "replicates-10k": lambda: survey(10_000, 80),
    "plain-100k": lambda: survey(100_000),
    "survey-100k": lambda: survey(100_000, 0),
    "replicates-100k": lambda: survey(100_000, 80),
    "cox-100k": lambda: time_to_event(100_000),
    "cox-1m": lambda: time_to_event(1_000_000),
    "distinct-100k": lambda: time_to_event(100_000, False),
    "distinct-1m": lambda: time_to_event(1_000_000, False),
    "unfrail-2k": lambda: frailties(2000, False),
    "frailties-2k": lambda: frailties(2000),
    "unfrail-20k": lambda: frailties(20_000, False),
    "frailties-20k": lambda: frailties(20_000),
    "matched-100k": lambda: matched_sets(100_000),
    "matched-1m": lambda: matched_sets(1_000_000),
    "slopes-10k": lambda: repeated_measures(10_000),
    "slopes-100k": lambda: repeated_measures(100_000),
    "binary-2k": lambda: repeated_measures(2000, "binomial"),
}
