"""What the studies share. Each has a `main(runs, folder)` that returns tables and may draw."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

import ssanova

FIGURES = Path(__file__).parents[2] / "docs" / "figures"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def kl_loss(truth, eta, family="binomial"):
    """The mean Kullback-Leibler distance from the truth, both on the link scale."""
    if family == "gaussian":
        return np.mean((eta - truth) ** 2) / 2
    if family == "poisson":
        return np.mean(np.exp(truth) * (truth - eta - 1) + np.exp(eta))
    return np.mean(expit(truth) * (truth - eta) + np.logaddexp(0, eta) - np.logaddexp(0, truth))


def draw(eta, family, rng):
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))


def midpoints(size):
    return (np.arange(size) + 0.5) / size


# The six test curves of Xiang and Wahba (1996), section 3.3, as logits.
CURVES = {
    "3 - (5x - 2.5)^2": lambda x: 3 - (5 * x - 2.5) ** 2,
    "2 sin(10x)": lambda x: 2 * np.sin(10 * x),
    "p3": lambda x: logit(np.where(x <= 0.5, 0.9 - 1.6 * x, 1.6 * x - 0.7)),
    "p4": lambda x: logit(np.minimum(3.5 * x / 3, 0.7)),
    "2 sin(2 pi x)": lambda x: 2 * np.sin(2 * np.pi * x),
    "0.218 - 4.312x": lambda x: 0.218 - 4.312 * x,
}


def linear(results):
    return results.predict(which="linear").to_numpy()


def least_loss(loss, low, high):
    """Minimise a function of lambda between two powers of ten: on a grid, then around its best."""
    logs = np.linspace(low, high, 9)
    values = [loss(10**log) for log in logs]
    best = int(np.argmin(values))
    bounds = logs[max(best - 1, 0)], logs[min(best + 1, 8)]
    polished = minimize_scalar(lambda log: loss(10**log), bounds=bounds, options={"xatol": 0.04})
    return min(polished.fun, values[best])


def _quietly(function, seed):
    # A study counts every run, including those that would warn a user.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
        return function(seed)


def replicate(function, runs):
    """Return `function(seed)` for each seed, in other processes if there are many."""
    if runs < 10:
        return [_quietly(function, seed) for seed in range(runs)]
    with ProcessPoolExecutor() as pool:
        return list(
            pool.map(partial(_quietly, function), range(runs), chunksize=max(runs // 50, 1))
        )


def command(main, runs, names=()):
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--figures", type=Path, default=FIGURES)
    if names:
        parser.add_argument("names", nargs="*", help=f"any of: {'; '.join(names)}")
    arguments = parser.parse_args()
    with pd.option_context("display.float_format", "{:.3g}".format):
        for table in main(arguments.runs, arguments.figures, *([arguments.names] if names else [])):
            print(table.to_string(), end="\n\n")
