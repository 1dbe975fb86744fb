"""Claims of a Cox model with many frailties: python -m tests.studies.frailties"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from tests.studies.claims import interval
from tests.studies.common import command, replicate
from tests.support import fit
from tests.survival.test_frailties import patients

DESIGNS = {
    "150 groups of 3": (150, 3, 0.7),
    "600 of 3": (600, 3, 0.7),
    "400 of 8": (400, 8, 0.5),
    "No frailty": (600, 3, 0),
}


def one_run(groups, each, deviation, seed):
    data, rng = patients(groups, each, deviation, 100_000 + seed), np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit("Surv(t, died) ~ s(x) + s(z) + arm + (1|g)", data, "cox")
    rejected, new = results.anova()["p"] < 0.05, {"x": [0.0], "z": 0.0, "arm": 0}
    risk = 1 - np.mean(np.exp(-3 / 5 * np.exp(deviation * rng.normal(size=100_000))))
    spread = results.variance_components.iloc[0]
    return {
        "term": (rejected["s(z)"], rejected["s(x)"]),
        "frailty": (np.nan, rejected["s(C(g))"]) if deviation else (rejected["s(C(g))"], np.nan),
        "coefficient": interval(*results.conf_int().loc["arm"], 0.4),
        "deviation": interval(spread["lower"], spread["upper"], deviation),
        "risk": interval(*results.standardize("arm", [0], time=3, data=new).conf_int()[0], risk),
        "hazards": (results.test_proportional_hazards().at["arm", "p"] < 0.05, np.nan),
        "warned": (any("events each" in str(item.message) for item in caught), np.nan),
        "estimate": (np.nan, spread["estimate"]),
    }


def main(runs, folder):
    """Per cent wrong where 5 is claimed; then the power, the width, or the mean deviation."""
    found = {name: replicate(partial(one_run, *design), runs) for name, design in DESIGNS.items()}
    means = {
        name: {key: np.mean([item[key] for item in own], axis=0) for key in own[0]}
        for name, own in found.items()
    }
    table = pd.DataFrame(means).T
    return [table.map(lambda pair: 100 * pair[0]), table.map(lambda pair: pair[1])]


if __name__ == "__main__":
    command(main, 200)
