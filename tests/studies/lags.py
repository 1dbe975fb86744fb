"""Distributed lags, against dlnm's customary bases: python -m tests.studies.lags

Deaths are drawn from known surfaces at Chicago's temperatures. The priors were tuned on `TUNING`,
with seeds from 0. Both models adjust for time alike, so only the lags differ.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.interpolate import CubicSpline

import ssanova
from tests.studies.common import command, replicate
from tests.support import fit

LAGS, REFERENCE = np.arange(22), 19
TERMS = "lagged(s(temp), 21, date) + ns(date, 98) + C(weekday)"


def fading(mean):
    return np.exp(-LAGS / mean) / np.exp(-LAGS / mean).sum()


def peaked(mode, spread):
    shape = np.exp(-(np.log((LAGS + 1) / (mode + 1)) ** 2) / (2 * spread**2))
    return shape / shape.sum()


def heat(x):
    return 0.2 * (np.logaddexp(0, (x - 22) / 2) / 4) ** 2


def cold(x):
    return 0.2 * np.logaddexp(0, (15 - x) / 4) / 7.5


# Each surface is a sum of functions of the temperature times their weights at each lag.
TUNING = {
    "none": [],
    "a line that fades": [(lambda x: -0.006 * x, fading(4))],
    "quick heat, slow cold": [(heat, fading(1)), (cold, peaked(4, 0.7))],
    "heat, then a deficit": [(heat, fading(1.2) - 0.6 * peaked(7, 0.5))],
    "a line at lag 3 alone": [(lambda x: 0.003 * x, LAGS == 3)],
    "a slow bowl": [(lambda x: 0.2 * ((x - 16) / 30) ** 2, fading(8))],
    "the same at every lag": [(lambda x: -0.004 * x, np.ones(22) / 22)],
}
HELD_OUT = {
    "a U that fades quickly": [(lambda x: 0.3 * ((x - 12) / 25) ** 2, fading(2))],
    "heat above a threshold": [(lambda x: 0.02 * np.maximum(x - 23, 0), fading(1.5))],
    "cold a week later": [(cold, peaked(7, 0.4))],
    "an even effect for a fortnight": [(cold, (LAGS < 15) / 15)],
    "one that barely fades": [(lambda x: 0.15 * ((x - 18) / 30) ** 2, fading(25))],
    "an effect that levels off": [(lambda x: -0.08 * np.tanh(x / 10), fading(5))],
    "cold that first protects": [(cold, 1.3 * peaked(3, 0.8) - 0.3 * (LAGS == 0))],
    "a J, with a deficit after heat": [
        (lambda x: 0.1 * np.exp((x - 28) / 4), fading(0.8) - 0.3 * fading(10)),
        (lambda x: -0.005 * x, peaked(2, 0.9)),
    ],
    "a spike at lag 9": [(lambda x: -0.0025 * x, LAGS == 9)],
}
ALL = TUNING | HELD_OUT


def chicago():
    data = ssanova.datasets.load("chicago").astype({"date": "datetime64[ns]"})
    return data.assign(weekday=data["date"].dt.day_of_week)


def natural_spline(x, knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)


@cache
def customary_bases():
    """Return the design after the first 21 days, and the rows of the cumulative curve at x."""
    data, days = chicago(), np.arange(len(chicago()))
    knots = np.percentile(data["temp"], [0, 10, 75, 90, 100])
    in_lag = natural_spline(LAGS, [0, *np.exp((1 + np.log(21)) * np.arange(1, 4) / 4 - 1), 21])
    past = natural_spline(history(data["temp"]), knots)[..., 1:]
    columns = [
        np.einsum("tlx,lk->txk", past, in_lag).reshape(len(past), -1),
        natural_spline(days, np.linspace(0, days[-1], 99))[21:],
        np.eye(7)[data["weekday"][21:], 1:],
    ]

    def cumulative(x):
        change = natural_spline(x, knots) - natural_spline(REFERENCE, knots)
        return np.kron(change[:, 1:], in_lag.sum(axis=0))

    return np.hstack(columns), cumulative


def customary(deaths, x):
    """Return the cumulative log rate ratios at x, with their standard errors."""
    design, cumulative = customary_bases()
    found = sm.GLM(np.asarray(deaths)[21:], design, sm.families.Poisson()).fit(scale="X2")
    rows = cumulative(x)
    own = slice(rows.shape[1])
    return rows @ found.params[own], np.sqrt((rows @ found.cov_params()[own, own] * rows).sum(1))


def history(x):
    return np.lib.stride_tricks.sliding_window_view(np.asarray(x), len(LAGS))[:, ::-1]


def by_lag(name, x):
    """Return the true log rate ratio at each x (rows) and lag."""
    parts = (np.outer(f(x) - f(REFERENCE), weights) for f, weights in ALL[name])
    return sum(parts, np.zeros((len(x), len(LAGS))))


def simulated(name, rng):
    data = chicago()
    days, past = np.arange(21, len(data)), history(data["temp"])
    eta = 4.7 + 0.05 * np.cos(2 * np.pi * days / 365.25) - 1e-5 * days
    eta += sum(f(past) @ weights for f, weights in ALL[name])
    return data.assign(death=np.pad(rng.poisson(np.exp(eta)), (21, 0), "edge"))


def one_run(name, first_seed, seed, peer=customary):
    data = simulated(name, np.random.default_rng([first_seed + seed, sum(name.encode())]))
    x = np.percentile(data["temp"], [1, 2.5, 5, 10, 25, 40, 50, 60, 80, 90, 95, 97.5, 99])
    results, truth = fit(f"death ~ {TERMS}", data, "quasipoisson"), by_lag(name, x)
    ours, sums = results.ratio_curve("temp", REFERENCE, values=x), truth.sum(axis=1)
    estimate, _, lower, upper = ours.summary_frame().to_numpy().T[:4]
    theirs, error = peer(data["death"], x)
    each = results.lag_curve("temp", x[[1, -2]], REFERENCE).conf_int()
    lags = truth[[1, -2]].ravel()
    return {
        "error": np.mean((np.log(estimate) - sums) ** 2),
        "their error": np.mean((theirs - sums) ** 2),
        "width": np.mean(np.log(upper / lower) / (3.92 * error)),
        "missed": 100 * np.mean((np.log(lower) > sums) | (np.log(upper) < sums)),
        "they missed": 100 * np.mean(np.abs(theirs - sums) > 1.96 * error),
        "missed by lag": 100 * np.mean((each[:, 0] > lags) | (each[:, 1] < lags)),
    }


def main(runs, folder, names=(), first_seed=100_000):
    """The cumulative curve's squared error and width, over dlnm's; and per cent missed."""
    rows = {
        name: pd.DataFrame(replicate(partial(one_run, name, first_seed), runs)).mean()
        for name in names or HELD_OUT
    }
    table = pd.DataFrame(rows).T
    table["error"] /= table.pop("their error")
    table.loc["mean"] = table.mean()
    return [table]


if __name__ == "__main__":
    command(main, 60, ALL)
