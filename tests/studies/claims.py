"""How often each p-value and interval is wrong: python -m tests.studies.claims [DESIGN ...]

Every design has an exposure `x` with a curve, a noise variable `z`, a variable `w` with a straight
line, and a binary or numeric `a`. A claim counts as wrong only if the output did not warn.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import ssanova
from tests.studies.common import command, replicate
from tests.studies.designs import DESIGNS, HELD_BACK

ALL = DESIGNS | HELD_BACK
TESTS = ("term", "non-linearity", "interaction")
_STEP = 1e-4


def misses(estimate, truth, simultaneous=False):
    low, high = estimate.conf_int(simultaneous=simultaneous).T
    slack = 1e-9 * np.abs(truth) + 1e-12
    return (truth < low - slack) | (truth > high + slack)


def claims(study, results):
    """Whether each claim of one fit is wrong; for a ratio or a slope, the share of places."""
    data, curve = study.data, study.curve
    x, tests, wrong = data["x"], results.anova(), {}
    wrong["term"] = tests.at["s(z)", "p"] < 0.05
    wrong["non-linearity"] = tests.at["s(w)", "p_nonlinear"] < 0.05
    low, high = results.conf_int().loc["a"]
    wrong["coefficient"] = not low <= study.slope <= high

    def against_median(values):
        rows = data.iloc[[0] * len(values)].assign(w=1.0, z=1.0, a=0.0)
        return results.contrast(rows.assign(x=values), rows[:1].assign(x=x.median()))

    ends, grid = (
        np.quantile(x.dropna(), [0.1, 0.9]),
        np.quantile(x.dropna(), np.linspace(0.01, 0.99, 30)),
    )
    truth = curve(ends) - curve(x.median())
    wrong["ratio"] = misses(against_median(ends), truth).mean()
    grid = np.union1d(grid, np.linspace(grid[0], grid[-1], 30))
    band = against_median(grid)
    wrong["band"] = misses(band, curve(grid) - curve(x.median()), True).any()
    inner = np.quantile(x.dropna(), [0.25, 0.5, 0.75, 0.9])
    slopes = (curve(inner + _STEP) - curve(inner - _STEP)) / (2 * _STEP)
    wrong["slope"] = misses(results.derivative("x", {"x": inner}), slopes).mean()
    if study.lowest is not None:
        found = results.get_component("s(x)", {"x": grid}).minimum()
        wrong["minimum"] = not found.lower <= study.lowest <= found.upper
    if study.family != "conditional_logistic":
        risks = results.standardize("x", ends, time=1 if study.family == "cox" else None)
        wrong["standardised"] = misses(risks, study.standardised(ends)).mean()
    if study.family == "cox" and "survey" not in study.options:
        wrong["hazards"] = results.test_proportional_hazards().at["GLOBAL", "p"] < 0.05
    return wrong


def one_run(name, first_seed, seed):
    study = ALL[name](np.random.default_rng([first_seed + seed, sum(name.encode())]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        results = study.fit("s(x) + s(z) + s(w) + a")
        notes = results.summary().extra_txt or ""
        warned = bool(caught) or "Warning" in notes
        wrong = claims(study, results)
        wrong["interaction"] = study.fit("s(x)*s(w) + a").anova().at["s(x):s(w)", "p"] < 0.05
    flagged = "debiased()" in notes
    if flagged:  # the note is about the coefficient and the curve that it follows
        wrong |= {key: False for key in wrong if key not in TESTS}
    low, high = results.debiased().loc["a", ["lower", "upper"]]
    wrong["debiased"] = not low <= study.slope <= high
    return {key: value * (not warned) for key, value in wrong.items()} | {
        "bias note": flagged,
        "warned": warned,
    }


def main(runs, folder, names=(), first_seed=100_000):
    """Per cent wrong with no warning, where 5 is claimed; and per cent with a note or a warning."""
    rows = {
        name: pd.DataFrame(replicate(partial(one_run, name, first_seed), runs)).astype(float).mean()
        for name in names or ALL
    }
    table = pd.DataFrame(rows).T
    last = ["bias note", "warned"]
    return [(100 * table[[*table.columns.drop(last), *last]]).round(1)]


if __name__ == "__main__":
    command(main, 200, ALL)
