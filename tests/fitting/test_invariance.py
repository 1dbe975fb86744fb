"""Seeded properties: ways of writing the same data give the same answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import assert_same_fit, fit, mixed_data

MODELS = [
    ("y ~ s(x)*s(z) + g", "gaussian"),
    ("binary ~ s(x)*g + w", "binomial"),
    ("count ~ s(x, z) + s(g)", "poisson"),
    ("positive ~ s(x)*z + ridge(w, t)", "gamma"),
    ("spread ~ g + s(x):g", "negative_binomial"),
]
pytestmark = pytest.mark.parametrize("seed", range(3))
each_model = pytest.mark.parametrize(("formula", "family"), MODELS)


def assert_same_tests(one, other):
    assert_allclose(one.anova(), other.anova(), rtol=2e-3, atol=1e-4)


@each_model
def test_row_order_and_labels(formula, family, seed):
    data = mixed_data(seed=seed)
    other = data.sample(frac=1, random_state=seed).replace({"g": {"a": "zz", "c": "aa"}})
    one, two = fit(formula, data, family), fit(formula, other, family)
    assert_allclose(one.fittedvalues, two.fittedvalues.sort_index(), rtol=1e-5, atol=1e-6)
    assert_same_tests(one, two)


@each_model
@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1000), (0, 1e-9), (3, -2)])
def test_units_of_x(formula, family, shift, factor, seed):
    data = mixed_data(seed=seed).round({"x": 3, "z": 3})
    other = data.assign(x=shift + factor * data["x"], z=shift + factor * data["z"])
    one, two = fit(formula, data, family), fit(formula, other, family)
    # Mirrored data get other knots, so they agree only as closely as the basis is exact.
    assert_same_fit(one, two, tolerance=0.05 if factor < 0 else 1e-3)
    if factor > 0:
        assert_allclose(one.anova()["p"], two.anova()["p"], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "gcv", "ubr", "press", "kfold", "bayes"])
@pytest.mark.parametrize(("shift", "factor"), [(0, 1e-9), (1e12, 1e6)])
def test_units_of_y(method, shift, factor, seed):
    data = mixed_data(seed=seed)
    one = fit("y ~ s(x) + s(z)", data, method=method)
    two = fit("y ~ s(x) + s(z)", data.assign(y=shift + factor * data["y"]), method=method)
    assert_allclose(one.fittedvalues, (two.fittedvalues - shift) / factor, atol=1e-4)
    assert_same_tests(one, two)


@each_model
def test_frequency_weights_are_repeated_rows(formula, family, seed):
    data = mixed_data(seed=seed)
    data.loc[::9, "f"] = 0
    repeated = data.loc[data.index.repeat(data["f"])]
    options = {"method": "reml", "cov_type": "HC1"}
    one = fit(formula, data, family, freq_weights="f", **options)
    two = fit(formula, repeated, family, **options)
    assert_same_fit(one, two, repeated, 1e-4)
    assert_allclose(
        [one.llf, one.nobs, one.score, *one.params],
        [two.llf, two.nobs, two.score, *two.params],
        1e-5,
    )
    assert_same_tests(one, two)


@pytest.mark.parametrize("method", ["gacv", "gacv2", "acv", "reml", "ubr", "bayes"])
def test_binomial_counts_are_repeated_trials(method, seed):
    data = mixed_data(seed=seed)
    trials = data["events"] + data["others"]
    long = data.loc[data.index.repeat(trials)]
    long = long.assign(v=long.groupby(level=0).cumcount() < long["events"])
    single = fit("v ~ s(x) + g", long, "binomial", method=method)
    grouped = fit("cbind(events, others) ~ s(x) + g", data, "binomial", method=method)
    shares = fit(
        "I(events / (events + others)) ~ s(x) + g",
        data,
        "binomial",
        var_weights=trials,
        method=method,
    )
    for results in (grouped, shares):
        assert_same_fit(results, single, data, 1e-4)
        assert_allclose([results.score, *results.params], [single.score, *single.params], 1e-5)
        assert_same_tests(results, single)


def test_offset_in_three_ways(seed):
    data = mixed_data(seed=seed).assign(log_t=lambda d: np.log(d["t"]))
    data["count"] = np.random.default_rng(seed).poisson(data["t"] * np.exp(np.sin(5 * data["x"])))
    new = data.head(5).assign(t=10.0, log_t=np.log(10))
    first = fit("count ~ s(x) + z + offset(log(t))", data, "poisson", method="reml")
    for options in ({"offset": "log_t"}, {"exposure": "t"}):
        assert_same_fit(
            first, fit("count ~ s(x) + z", data, "poisson", method="reml", **options), new
        )
    array = fit("count ~ s(x) + z", data, "poisson", method="reml", exposure=data["t"].to_numpy())
    assert_allclose(array.predict(new, exposure=10), first.predict(new))
    with pytest.raises(ValueError, match="Pass exposure="):
        array.predict(new)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "rangacv"}, {"method": "kfold"}, {"method": "bayes"}, {"basis": "cluster"}],
)
def test_two_runs_are_identical_and_only_random_methods_use_the_seed(options, seed):
    runs = [
        fit("binary ~ s(x) + s(z)", mixed_data(), "binomial", seed=s, **options)
        for s in (seed, seed, 99)
    ]
    assert runs[0].fittedvalues.equals(runs[1].fittedvalues)
    assert runs[0].fittedvalues.equals(runs[2].fittedvalues) == (not options)
