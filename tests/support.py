"""Data and dense calculations that several test modules use."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import ssanova
from ssanova.control import DEFAULT


def mixed_data(size=300, seed=0):
    """Predictors of every kind, and an outcome for every family."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.uniform(size=(3, size))
    g = rng.choice(["a", "b", "c"], size)
    eta = np.sin(5 * x) + 0.8 * z + 1.5 * x * (z - 0.5) + 0.4 * (g == "b")
    trials = rng.integers(1, 6, size)
    events = rng.binomial(trials, expit(eta))
    columns = {"x": x, "z": z, "w": w, "g": g, "h": rng.choice(["u", "v"], size)}
    columns |= {
        "o": pd.Categorical(rng.integers(0, 4, size), ordered=True),
        "id": rng.integers(0, 50, size),
    }
    columns |= {"f": rng.integers(1, 4, size), "t": rng.uniform(0.5, 2, size)}
    columns |= {
        "y": eta + rng.normal(0, 0.4, size),
        "binary": rng.binomial(1, expit(1.5 * eta - 0.5)),
    }
    columns |= {"count": rng.poisson(np.exp(eta)), "positive": rng.gamma(6, np.exp(eta / 2) / 6)}
    columns |= {"spread": rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, size))}
    return pd.DataFrame(columns | {"events": events, "others": trials - events})


def model(formula, data, family="gaussian", control=DEFAULT, **options):
    """Return a model with the options that are its own, and the rest, which are for its `fit`."""
    names = ("offset", "exposure", "freq_weights", "var_weights", "event", "missing")
    names += ("ties", "subset", "survey", "labels", "censored", "dispersion", "skewness")
    arguments = {name: options.pop(name) for name in names if name in options}
    made = ssanova.SSANOVA(formula, data, family, **arguments)
    made._control = control
    return made, options


def fit(*arguments, **options):
    made, options = model(*arguments, **options)
    return made.fit(**options)


def assert_same_fit(one, other, data=None, tolerance=1e-6):
    first, second = (results.get_prediction(data, "linear") for results in (one, other))
    assert_allclose(
        first.predicted, second.predicted, rtol=0, atol=tolerance * np.nanmean(first.se)
    )
    assert_allclose(first.se, second.se, rtol=tolerance)
    assert_allclose(one.edf.sum(), other.edf.sum(), rtol=tolerance)


def assert_within_reference(estimate, predicted, se):
    """Within 0.05 standard errors at every row, and standard errors within 3%."""
    assert_allclose((estimate.predicted - predicted) / se, 0, atol=0.05)
    assert_allclose(estimate.se, se, rtol=0.03)


def bernoulli_polynomial(degree, u):
    """The scaled Bernoulli polynomial k_degree."""
    from scipy.special import bernoulli, comb, factorial

    numbers = bernoulli(degree)
    return sum(
        comb(degree, j) * numbers[j] * u ** (degree - j) for j in range(degree + 1)
    ) / factorial(degree)


def spline_kernel(u, v, order=2, periodic=False):
    cyclic = (-1) ** (order - 1) * bernoulli_polynomial(2 * order, np.abs(u[:, None] - v))
    return (
        cyclic if periodic else cyclic + np.outer(*(bernoulli_polynomial(order, t) for t in (u, v)))
    )


def unit(x):
    x = np.asarray(x, dtype=float)
    return (x - x.min()) / np.ptp(x)


def inverse_hessian(null, prior, weights):
    """The papers' n x n matrix H, for a prior covariance of sum_j R_j / (n lambda_j)."""
    noise = np.diag(1 / weights)
    inverse = np.linalg.inv(prior + noise)
    along = inverse @ null
    return noise - noise @ (inverse - along @ np.linalg.solve(null.T @ along, along.T)) @ noise
