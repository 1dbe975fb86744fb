"""Claims of models with ar1(): python -m tests.studies.series"""

from functools import partial

import numpy as np
import pandas as pd

from tests.studies import dependence
from tests.studies.common import command, draw, replicate
from tests.studies.dependence import autoregression, excludes
from tests.support import fit


def diaries(strength, rng, family="binomial", people=60, days=30):
    """A symptom on most days of a month, and an exposure that persists but does nothing."""
    g, t = np.repeat(np.arange(people), days), np.tile(np.arange(days), people)
    x, noise = (np.hstack([autoregression(0.8, days, rng) for _ in range(people)]) for _ in "xe")
    eta = -0.5 + 0.7 * rng.standard_normal(people)[g] + strength * noise
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": draw(eta, family, rng)})

    def claims(results):
        return {
            "term": results.anova().at["s(t)", "p"] < 0.05,
            "coefficient": excludes(results, "x", 0),
        }

    return data[rng.uniform(size=len(g)) < 0.9], "x + s(t) + (1|g)", family, claims


# Each has its design, its term, and the coefficient whose interval is compared.
ALL = {
    "400 days": (dependence.days, "ar1(t)", "x"),
    "the same, uncorrelated": (partial(dependence.days, rho=0), "ar1(t)", "x"),
    "the same, strongly correlated": (partial(dependence.days, rho=0.92), "ar1(t)", "x"),
    "120 months": (dependence.months, "ar1(t)", "after"),
    "the same, with a straight trend": (
        partial(dependence.months, terms="t + C(month) + after"),
        "ar1(t)",
        "after",
    ),
    "six visits": (partial(dependence.trial, slopes=0, rho=0.6), "ar1(t|g)", "arm:t"),
    "binary diaries": (diaries, "ar1(t|g)", "x"),
}


def one_run(name, first_seed, seed):
    design, term, coefficient = ALL[name]
    data, terms, family, claims = design(
        1, np.random.default_rng([first_seed + seed, sum(name.encode())])
    )
    results = fit(f"y ~ {terms} + {term}", data, family)
    lower, upper = results.conf_int().loc[coefficient]
    found = {key: 100.0 * wrong for key, wrong in claims(results).items()}
    return found | {"estimate": results.params[coefficient], "width": upper - lower}


def main(runs, folder, names=(), first_seed=100_000):
    """Per cent of claims that are wrong, and an interval's width over 3.92 true deviations."""
    rows = {}
    for name in names or ALL:
        found = pd.DataFrame(replicate(partial(one_run, name, first_seed), runs))
        found["width"] /= 3.92 * found.pop("estimate").std()
        rows[name] = found.mean()
    return [pd.DataFrame(rows).T]


if __name__ == "__main__":
    command(main, 400, ALL)
