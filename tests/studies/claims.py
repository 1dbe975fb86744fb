"""How often each p-value and interval is wrong: python -m tests.studies.claims [DESIGN ...]

Every design has an exposure `x` with a curve, a noise variable `z`, a variable `w` with a straight
line, and a binary or numeric `a`. A claim counts as wrong only if the output did not warn. The
designs in `populations` have claims of their own, and a table of their own.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import ssanova
from tests.studies import populations
from tests.studies.common import command, replicate
from tests.studies.designs import DESIGNS, HELD_BACK

ALL = DESIGNS | HELD_BACK
OF_THE_CURVE = ("ratio", "band", "slope", "kink", "minimum", "standardised")
_STEP = 1e-4


def misses(estimate, truth, simultaneous=False):
    low, high = estimate.conf_int(simultaneous=simultaneous).T
    slack = 1e-9 * np.abs(truth) + 1e-12
    return (truth < low - slack) | (truth > high + slack)


def judged(estimate, truth, simultaneous=False):
    """Whether a band misses anywhere, or the share of intervals that do; and their mean width."""
    missed = misses(estimate, truth, simultaneous)
    width = np.ptp(estimate.conf_int(simultaneous=simultaneous), axis=1).mean()
    return missed.any() if simultaneous else missed.mean(), width


def interval(lower, upper, truth):
    return not lower <= truth <= upper, upper - lower


@cache
def population(name):
    return [ALL[name](np.random.default_rng([seed, 7])) for seed in range(100)]


def claims(study, results, others):
    """Whether each claim of one fit is wrong, with its width; for a test, whether it finds s(x)."""
    data, curve = study.data, study.curve
    x, found, rejected = data["x"], {}, results.anova()[["p", "p_nonlinear"]] < 0.05
    found["term"] = rejected.at["s(z)", "p"], rejected.at["s(x)", "p"]
    found["non-linearity"] = rejected.at["s(w)", "p_nonlinear"], rejected.at["s(x)", "p_nonlinear"]
    found["coefficient"] = interval(*results.conf_int().loc["a"], study.slope)
    found["debiased"] = interval(*results.debiased().loc["a", ["lower", "upper"]], study.slope)

    def against_median(values, simultaneous=False, debiased=False):
        estimate = results.effect_curve("x", x.median(), values=values, debiased=debiased)
        return judged(estimate, curve(values) - curve(x.median()), simultaneous)

    ends, grid = np.quantile(x, [0.1, 0.9]), np.quantile(x, np.linspace(0.01, 0.99, 30))
    grid = np.union1d(grid, np.linspace(grid[0], grid[-1], 30))
    found["ratio"] = against_median(ends)
    found["debiased ratio"] = against_median(ends, debiased=True)
    found["band"] = against_median(grid, simultaneous=True)
    inner = np.quantile(x, [0.25, 0.5, 0.75, 0.9])
    slopes = (curve(inner + _STEP) - curve(inner - _STEP)) / (2 * _STEP)
    found["slope"] = judged(results.derivative("x", {"x": inner}), slopes)
    if study.kink is not None:
        found["kink"] = against_median(np.array([study.kink]))
    if study.lowest is not None:
        lowest = results.get_component("s(x)", {"x": grid}).minimum()
        found["minimum"] = interval(lowest.lower, lowest.upper, study.lowest)
    if study.family != "conditional_logistic":
        risks = results.standardize("x", ends, time=1 if study.family == "cox" else None)
        found["standardised"] = judged(risks, study.standardised(ends, others))
    if study.family == "cox" and "survey" not in study.options:
        found["hazards"] = results.test_proportional_hazards().at["GLOBAL", "p"] < 0.05, np.nan
    return found


def one_run(name, first_seed, seed):
    """Return which claims are wrong with no warning, and their widths or power."""
    study = ALL[name](np.random.default_rng([first_seed + seed, sum(name.encode())]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        results = study.fit("s(x) + s(z) + s(w) + a")
        notes = results.summary().extra_txt or ""
        warned = bool(caught) or "Warning" in notes
        found = claims(study, results, population(name))
        tests = study.fit("s(x)*s(w) + a").anova()
        found["interaction"] = tests.at["s(x):s(w)", "p"] < 0.05, np.nan
    # The note on a coefficient is about the curve that it follows, too.
    of_coefficient, of_curve = "debiased()" in notes, "x" in results._fitted.biased_curves
    excused = {"coefficient": of_coefficient} | dict.fromkeys(
        OF_THE_CURVE, of_coefficient or of_curve
    )
    excused["debiased ratio"] = of_coefficient  # it corrects for the other smooths, not for its own
    wrong = {
        key: value * (not warned and not excused.get(key)) for key, (value, _) in found.items()
    }
    sizes = {key: size for key, (_, size) in found.items()}
    return wrong | {"bias note": of_coefficient or of_curve, "warned": warned}, sizes


def main(runs, folder, names=(), first_seed=100_000):
    """Per cent wrong with no warning, where 5 is claimed; then the power, or the mean width."""
    own = [name for name in names or ALL if name in ALL]
    others = [name for name in names or populations.DESIGNS if name not in ALL]
    return (tables(own, runs, first_seed) if own else []) + populations.tables(
        others, runs, first_seed
    )


def tables(names, runs, first_seed):
    wrong, sizes = {}, {}
    for name in names:
        both = zip(*replicate(partial(one_run, name, first_seed), runs), strict=True)
        wrong[name], sizes[name] = (pd.DataFrame(item).astype(float).mean() for item in both)
    wrong, sizes = (pd.DataFrame(item.values(), list(item)) for item in (wrong, sizes))
    last = ["bias note", "warned"]
    return [
        (100 * wrong[[*wrong.columns.drop(last), *last]]).round(1),
        sizes.dropna(axis=1, how="all"),
    ]


if __name__ == "__main__":
    command(main, 200, [*ALL, *populations.DESIGNS])
