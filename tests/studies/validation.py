"""Intervals for a model's skill: python -m tests.studies.validation [DESIGN ...]

The truth is the skill of the fitted model in 40,000 new people, none of them censored.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.studies.common import command, replicate
from tests.support import fit

HORIZON, NOISE = 5.0, [f"n{j}" for j in range(25)]
SIGNAL = "s(age) + s(marker) + smoker"
MODELS = {
    "binary": (f"sick ~ {SIGNAL}", "binomial", {}),
    "rates": (f"visits ~ {SIGNAL}", "quasipoisson", {"exposure": "years"}),
    "survival": (f"Surv(time, ended) ~ {SIGNAL}", "cox", {}),
    "competing": (f"Surv(time, cause) ~ {SIGNAL}", "cox", {"event": 1}),
    "noise": (f"coin ~ {' + '.join(NOISE)}", "binomial", {}),
    "mostly noise": (f"sick ~ {SIGNAL} + {' + '.join(NOISE)}", "binomial", {}),
}


def cohort(size, rng, centres=0, censored=True):
    """A third are censored by the horizon. Any centres differ in their people and their risks."""
    centre = np.arange(size) % max(centres, 1)
    older, sicker = bool(centres) * rng.normal(0, 0.5, (2, max(centres, 1)))[:, centre]
    age, marker = 60 + 9 * (older + rng.normal(size=size)), rng.lognormal(0, 0.6, size)
    smoker, years = rng.binomial(1, 0.3, size), rng.uniform(0.5, 3, size)
    eta = 0.06 * (age - 60) + 0.8 * np.log(marker) + 0.6 * smoker + sicker
    first, other = rng.exponential([14 * np.exp(-eta), 15 * np.exp(-0.04 * (age - 60))])
    lost = rng.exponential(12, size) if censored else np.full(size, 2 * HORIZON)
    cause = np.where(lost < np.minimum(first, other), 0, 1 + (other < first))
    columns = {"age": age, "marker": marker, "smoker": smoker, "centre": centre, "years": years}
    columns |= {"sick": rng.binomial(1, expit(eta - 1.6)), "coin": rng.binomial(1, 0.3, size)}
    columns["visits"] = rng.poisson(years * np.exp(0.5 * eta) * rng.gamma(3, 1 / 3, size))
    columns |= {"time": np.min([first, other, lost], axis=0), "cause": cause, "ended": cause > 0}
    return pd.DataFrame(columns | dict(zip(NOISE, rng.normal(size=(25, size)), strict=True)))


@cache
def population(clustered):
    return cohort(40_000, np.random.default_rng(0), 8000 * clustered, censored=False)


def one_run(kind, size, centres, plan, first_seed, seed):
    """Without a `plan` for resampling, the model is judged on as many new people."""
    rng, (formula, family, options) = np.random.default_rng(first_seed + seed), MODELS[kind]
    results = fit(formula, cohort(size, rng, centres), family, **options)
    asked = {"time": HORIZON} if family == "cox" else {}
    truth = results.evaluate(population(bool(centres)), **asked).summary_frame()["value"]
    asked |= {"groups": "centre"} if centres else {}
    if plan:
        found = results.validate(**plan, **asked).summary_frame()
    else:
        found = results.evaluate(cohort(size, rng, centres), **asked).summary_frame()
    wrong = ~((found["lower"] <= truth) & (truth <= found["upper"]))
    width, error = found["upper"] - found["lower"], found["value"] - truth
    return pd.DataFrame({"wrong": 100.0 * wrong, "width": width, "error": error})


FOLDS, BOOTSTRAP = {"folds": 10}, {"bootstrap": 50}
DESIGNS = {
    "new rows: binary": ("binary", 600, 0, None),
    "new rows: 30 centres": ("binary", 1500, 30, None),
    "new rows: rates": ("rates", 600, 0, None),
    "new rows: survival": ("survival", 600, 0, None),
    "new rows: competing": ("competing", 600, 0, None),
    "folds: binary": ("binary", 600, 0, FOLDS),
    "folds: 30 centres": ("binary", 1500, 30, FOLDS),
    "folds: survival": ("survival", 600, 0, FOLDS),
    "folds: mostly noise": ("mostly noise", 400, 0, FOLDS),
    "folds: noise": ("noise", 200, 0, FOLDS),
    "bootstrap: binary": ("binary", 600, 0, BOOTSTRAP),
    "bootstrap: mostly noise": ("mostly noise", 400, 0, BOOTSTRAP),
    "bootstrap: noise": ("noise", 200, 0, BOOTSTRAP),
}


def main(runs, folder, names=()):
    """Per cent wrong where 5 is claimed; the mean width; and the mean error."""
    rows = {}
    for name in names or DESIGNS:
        first_seed = (
            200_000 if DESIGNS[name][-1] is BOOTSTRAP else 100_000
        )  # the other was for tuning
        found = replicate(partial(one_run, *DESIGNS[name], first_seed), runs)
        rows[name] = sum(found) / runs
    table = pd.concat(rows).unstack(sort=False)
    return [table[name] for name in ("wrong", "width", "error")]


if __name__ == "__main__":
    command(main, 200, DESIGNS)
