"""Tests of several coefficients from few clusters: python -m tests.studies.joint_tests"""

from functools import partial

import numpy as np
import pandas as pd

from tests.studies.common import command, replicate
from tests.studies.designs import DESIGNS, HELD_BACK, clustered

CASES = {
    "40 clusters": DESIGNS["40 clusters"],
    "25 unequal clusters": HELD_BACK["25 unequal clusters"],
    "survey": DESIGNS["survey"],
    "survey, Cox": HELD_BACK["survey, Cox"],
    "40 clusters, Cox": partial(clustered, "U", [25] * 40, "cox", 0.3),
    "300 pairs, Cox": partial(clustered, "U", [2] * 300, "cox", 0.8),
}


def one_run(name, seed):
    rng = np.random.default_rng([seed, 32])
    study = CASES[name](rng)
    units = study.data["psu" if "psu" in study.data else "g"].to_numpy()
    for column, size in (("five", 5), ("nine", 9)):  # factors whose mix differs by cluster
        liking = 0.5 * rng.standard_normal((units.max() + 1, size))[units]
        study.data[column] = (liking + rng.gumbel(size=liking.shape)).argmax(axis=1).astype(str)
    results = study.fit("s(x) + w + a + five + nine")
    p = {f"{column} levels": results.anova().at[column, "p"] for column in ("five", "nine")}
    p["power: a and w"] = results.wald_test("a = 0, w = 0").pvalue
    if study.family == "cox":
        tests = study.fit("s(x) + w + a").test_proportional_hazards()["p"]
        p |= {f"hazards: {term}": tests[term] for term in ("s(x)", "a", "GLOBAL")}
    return p


def main(runs, folder):
    """Per cent of true nulls rejected at 5%, and of a false one about two coefficients."""
    rows = {
        name: 100 * (pd.DataFrame(replicate(partial(one_run, name), runs)) < 0.05).mean()
        for name in CASES
    }
    return [pd.DataFrame(rows.values(), list(rows))]


if __name__ == "__main__":
    command(main, 500)
