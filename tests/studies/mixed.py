"""The size of tests in mixed models: python -m tests.studies.mixed"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import ssanova
from tests.studies.common import command, draw, replicate

VISITS = 6


def panel(groups, rng):
    """Subjects with their own levels, slopes and curves, and a fifth of their visits missed."""
    g, visit = np.repeat(np.arange(groups), VISITS), np.tile(np.arange(VISITS), groups)
    t = visit + rng.uniform(-0.3, 0.3, len(g))
    level, slope, bend, wave = rng.standard_normal((4, groups))[:, g]
    columns = {"g": g, "t": t, "z": rng.lognormal(0, 0.5, groups)[g], "level": level}
    columns["line"] = level + 0.3 * (slope + 0.3 * level) * (t - 2.5)
    columns["curve"] = columns["line"] + 0.5 * bend * np.cos(t * 1.2) + 0.2 * wave * np.sin(t * 2)
    return pd.DataFrame(columns)[(rng.uniform(size=len(g)) < 0.8) | (visit == 0)]


# Each has the part of eta that varies between subjects, its terms, and the term with no effect.
CASES = {
    "mean slope": ("line", "t + (t|g)", "t"),
    "mean slope, t*s(g)": ("line", "t*s(C(g))", "t"),
    "s(t) under subject curves": ("curve", "s(t)*s(C(g))", "s(t)"),
    "group-level z": ("level", "z + (1|g)", "z"),
    "group-level s(z)": ("level", "s(z) + (1|g)", "s(z)"),
}


def one_run(name, family, groups, seed):
    rng, (part, terms, tested) = np.random.default_rng([seed, groups, 12]), CASES[name]
    data = panel(groups, rng)
    data["y"] = draw(data[part].to_numpy(), family, rng)
    results = ssanova.SSANOVA(f"y ~ {terms}", data, family).fit()
    p = (
        results.pvalues[tested]
        if tested in results.params
        else results._fitted.column_test(tested[2:-1])[1]
    )
    column = tested.removeprefix("s(").removesuffix(")")
    quartiles = data[column].quantile([0.25, 0.75]).tolist()
    width = np.ptp(results.effect_curve(column, quartiles[0], values=quartiles[1:]).conf_int())
    return p, results.converged, width


def main(runs, folder):
    """Per cent of true nulls rejected at 5%, the width of an interquartile effect, and failures."""
    cells = [(name, "gaussian") for name in CASES] + [
        ("group-level z", "binomial"),
        ("mean slope", "binomial"),
    ]
    rows = {}
    for (name, family), groups in product(cells, (20, 200)):
        p, converged, width = np.transpose(replicate(partial(one_run, name, family, groups), runs))
        rows[name, family, groups] = {
            "rejected": 100 * np.mean(p < 0.05),
            "width": width.mean(),
            "failed": runs - converged.sum(),
        }
    return [pd.DataFrame(rows).T.unstack()]


if __name__ == "__main__":
    command(main, 1000)
