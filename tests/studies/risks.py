"""Intervals of a Cox model's risks, from clusters and surveys: python -m tests.studies.risks"""

from functools import partial

import numpy as np
import pandas as pd

import ssanova
from tests.studies.common import command, replicate
from tests.support import fit

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
SURVEY = {"survey": ssanova.Survey("w", "layer", "g")}
CASES = {
    "60 clusters": (60, "z + a", CLUSTER),
    "30 clusters, a smooth": (30, "s(z) + a", CLUSTER),
    "30 PSUs": (30, "z + a", SURVEY),
    "60 PSUs, a smooth, two strata": (60, "s(z) + a + strata(k)", SURVEY),
}
SIZE, MEAN, FRAILTY = 1200, 8, 0.5


def survival(times):
    """No covariate has an effect, so this is the frailties' average."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return weights @ np.exp(-np.outer(np.exp(FRAILTY * nodes), times) / MEAN) / weights.sum()


def one_run(name, seed):
    (count, terms, options), rng = CASES[name], np.random.default_rng([seed, 33])
    g = np.arange(SIZE) * count // SIZE
    t = rng.exponential(MEAN * np.exp(-rng.normal(0, FRAILTY, count)[g]))
    data = {"t": np.minimum(t, 6), "e": t < 6, "g": g, "layer": g // 3}
    data |= {"z": rng.normal(size=SIZE), "a": rng.integers(0, 2, count)[g]}
    data |= {"k": rng.integers(0, 2, SIZE), "w": rng.uniform(1, 4, count)[g]}
    results = fit(f"Surv(t, e) ~ {terms}", data, "cox", **options)
    found = {
        "survival": (results.survival({"z": 0, "a": 0, "k": 0}, [5]), survival([5])[0]),
        "risk": (results.standardize("a", [0], time=5), 1 - survival([5])[0]),
        "rmst": (
            results.standardize("a", [0], time=5, measure="rmst"),
            5 * survival(np.arange(0.005, 5, 0.01)).mean(),
        ),
    }
    row = {}
    for key, (estimate, truth) in found.items():
        lower, upper = estimate.conf_int()[0]
        row |= {f"{key} missed": 100 * (not lower <= truth <= upper), f"{key} width": upper - lower}
    return row


def main(runs, folder):
    """Per cent of 95% intervals that missed, and their mean width."""
    rows = {name: pd.DataFrame(replicate(partial(one_run, name), runs)).mean() for name in CASES}
    return [pd.DataFrame(rows.values(), list(rows))]


if __name__ == "__main__":
    command(main, 1000)
