"""A few seeded runs of each paper's study: python -m tests.studies.findings records them."""

import json
import warnings
from pathlib import Path

import numpy as np

import ssanova
from tests.studies import lin_2000, osullivan_1986, wahba_1976, wahba_1993, xiang_wahba_1996

RECORD = Path(__file__).with_suffix(".json")
# Each maps a seed to a row of its study's table, and has its number of runs.
RUNS = {
    "wahba_1976": (lambda seed: wahba_1976.inefficiencies(*LAPLACE, 1e-8, seed), 15),
    "osullivan_1986": (lambda seed: osullivan_1986.one_run("binomial", seed)[:4], 7),
    "wahba_1993": (lambda seed: wahba_1993.held_out_losses(seed).to_numpy().ravel(), 1),
    "xiang_wahba_1996": (lambda seed: xiang_wahba_1996.efficiencies("2 sin(10x)", seed), 15),
    "lin_2000": (lambda seed: lin_2000.against_ubr(lin_2000.DESIGNS[1], seed), 5),
}
LAPLACE = wahba_1976.laplace("even")


def table(name):
    function, runs = RUNS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
        return np.array([function(seed) for seed in range(runs)], dtype=float)


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: table(name).round(6).tolist() for name in RUNS}))
