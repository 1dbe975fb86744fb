"""Models that leave out a dependence, and models that do not: python -m tests.studies.dependence

Each design gives its data, terms and family, and a function that says which claims of a fit are
wrong. With a `strength` of 0 the model is right.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.studies.claims import misses
from tests.studies.common import command, draw, replicate
from tests.support import fit


def autoregression(rho, size, rng):
    """A stationary series with unit variance."""
    shocks = rng.standard_normal(size) * np.where(np.arange(size), np.sqrt(1 - rho**2), 1)
    return lfilter([1], [1, -rho], shocks)


def excludes(results, name, truth):
    lower, upper = results.conf_int().loc[name]
    return not lower <= truth <= upper


def days(strength, rng, rho=0.6, shuffled=False):
    """A straight trend, with an exposure and errors that are both autocorrelated."""
    t, x = np.arange(400), autoregression(0.7, 400, rng)
    y = 0.004 * t + 0.3 * x + autoregression(strength * rho, 400, rng)
    data, grid = pd.DataFrame({"t": t, "x": x, "y": y}), np.linspace(0, 399, 20)

    def claims(results):
        trend = results.effect_curve("t", 200, values=grid)
        return {
            "non-linearity": results.anova().at["s(t)", "p_nonlinear"] < 0.05,
            "coefficient": excludes(results, "x", 0.3),
            "band": misses(trend, 0.004 * (grid - 200), True).any(),
        }

    data = data.sample(frac=1, random_state=rng) if shuffled else data
    return data, "s(t) + x", "gaussian", claims


def months(strength, rng, terms="s(t) + s(month, period=12) + after"):
    """Ten years of counts, with an intervention that did nothing."""
    t = np.arange(120)
    eta = 5 - 0.002 * t + 0.15 * np.cos(np.pi * t / 6)
    noise = 0.12 * autoregression(0.6 * strength, 120, rng)
    data = {"t": t, "month": t % 12, "after": 1 * (t >= 72), "y": draw(eta + noise, "poisson", rng)}
    return (
        data,
        terms,
        "quasipoisson",
        lambda results: {"coefficient": excludes(results, "after", 0)},
    )


def persons(strength, rng, family="gaussian", shuffled=False, digits=6, spread=0.7):
    """Ten rows for each of 80 people, whose z has no effect."""
    g = np.repeat(np.arange(80), 10)
    z, level = rng.standard_normal((2, 80))[:, g]
    data = pd.DataFrame({"z": z.round(digits), "x": rng.standard_normal(len(g))})
    data["y"] = draw(0.4 * data["x"] + strength * spread * level, family, rng)

    def claims(results):
        return {"term": results.anova().at["s(z)", "p"] < 0.05}

    return data.sample(frac=1, random_state=rng) if shuffled else data, "s(z) + x", family, claims


def trial(strength, rng, family="gaussian", subjects=40, slopes=0.3, rho=0.0):
    """Six visits in two arms that do not differ, with a tenth of the visits missed."""
    g, t = np.repeat(np.arange(subjects), 6), np.tile(np.arange(6), subjects)
    level, slope = rng.standard_normal((2, subjects))[:, g]
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "age": rng.normal(50, 9, subjects)[g]})
    eta = level + (0.1 + strength * slopes * slope) * (t - 2.5)
    series = np.concatenate([autoregression(strength * rho, 6, rng) for _ in range(subjects)])
    data["y"] = eta + series if family == "gaussian" else draw(eta, family, rng)

    def claims(results):
        return {"coefficient": excludes(results, "arm:t", 0)}

    return data[rng.uniform(size=len(g)) < 0.9], "arm*t + s(age) + (1|g)", family, claims


def cohort(strength, rng, family="binomial", baseline=-1, by=None, noise=None):
    """Independent people with rounded values, perhaps sorted `by` a column."""
    age, bmi = rng.integers(30, 80, 1500), rng.lognormal(3.3, 0.15, 1500).round(1)
    data = pd.DataFrame({"age": age, "bmi": bmi, "year": rng.integers(2000, 2020, 1500)})
    data["sex"] = rng.choice(["f", "m"], 1500)
    eta = baseline + 0.03 * (age - 55) + 4 * np.log(bmi / 25) ** 2
    data["y"] = draw(eta, family, rng) if noise is None else eta + noise(data, rng)
    data = data.sort_values(by, kind="stable") if by else data
    return data, "s(age) + s(bmi) + year + sex", family, lambda results: {}


def long_tails(data, rng):
    return rng.standard_t(3, len(data)) * np.exp((data["age"] - 55) / 25)


DEPENDENT = {
    "400 days": days,
    "the same, weakly correlated": partial(days, rho=0.2),
    "the same, strongly": partial(days, rho=0.92),
    "the same, in any order": partial(days, shuffled=True),
    "120 months": months,
    "the same, with a straight trend": partial(months, terms="t + C(month) + after"),
    "ten adjacent rows a person": persons,
    "the same, binary": partial(persons, family="binomial"),
    "the same, weakly alike": partial(persons, spread=0.3),
    "the same, shuffled and rounded": partial(persons, shuffled=True, digits=1),
    "subjects' own slopes": trial,
    "the same, 20 subjects": partial(trial, subjects=20),
    "the same, counts": partial(trial, family="poisson", slopes=0.2),
    "the same, binary, 150 subjects": partial(trial, family="binomial", subjects=150, slopes=0.5),
    "a series in each subject": partial(trial, slopes=0, rho=0.6),
}
INDEPENDENT = {
    "a cohort": cohort,
    "the same, rare events": partial(cohort, baseline=-4),
    "the same, sorted by age": partial(cohort, by="age"),
    "the same, cases last in each sex": partial(cohort, by=["sex", "y"]),
    "the same, long tails and unequal variances": partial(
        cohort, family="gaussian", by="age", noise=long_tails
    ),
}
ALL = DEPENDENT | INDEPENDENT


def warning_of(results):
    """Return the summary's warning of a dependence, or nothing."""
    lines = (results.summary().extra_txt or "").split("\n")
    return next((line for line in lines if "correlated (" in line or "differs between" in line), "")


def one_run(name, strength, first_seed, seed):
    rng = np.random.default_rng([first_seed + seed, sum(name.encode())])
    data, terms, family, claims = ALL[name](strength, rng)
    results = fit(f"y ~ {terms}", data, family)
    return {"warned": bool(warning_of(results)), **(claims(results) if strength else {})}


def main(runs, folder, names=(), first_seed=100_000):
    """Per cent of runs: warned though right; warned; the worst claim wrong; and with no warning."""
    rows = {}
    for name in names or ALL:
        right = pd.DataFrame(replicate(partial(one_run, name, 0, first_seed), runs))
        rows[name] = {"false alarm": right["warned"].mean()}
        if name in DEPENDENT:
            wrong = pd.DataFrame(replicate(partial(one_run, name, 1, first_seed), runs))
            warned = wrong.pop("warned")
            silent = wrong.mul(~warned, axis=0).mean().max()
            rows[name] |= {"warned": warned.mean(), "wrong": wrong.mean().max(), "silently": silent}
    return [100 * pd.DataFrame(rows).T]


if __name__ == "__main__":
    command(main, 400, ALL)
