"""Each shortcut gives what the long way does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssanova
from ssanova.arrays import ties
from ssanova.control import Control
from ssanova.design.held import HeldTable
from tests.studies import stress
from tests.support import fit, mixed_data


@pytest.fixture(scope="module")
def daily():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"day": rng.integers(0, 200, 2500), "x": rng.normal(size=2500)})
    season = np.sin(data["day"] / 4) + np.sin(data["day"] / 1.5) / 2
    return data.assign(y=rng.poisson(np.exp(2 + season / 2 + np.sin(data["x"]) / 4)))


@pytest.mark.parametrize(
    "x", [[3.0, -2, 3, 7, 0, 0, 1, 2, 5, 6], [*range(20), 0.5, 0.25, 3], [1e17, 1e17], [0.1, 0.3]]
)
def test_ties_are_those_of_sorting(x):
    for found, expected in zip(ties(np.array(x)), np.unique(x, return_inverse=True), strict=True):
        assert_array_equal(found, expected)


def test_a_wide_curve_is_summed_by_value_exactly(daily):
    fitted = fit("y ~ s(day) + s(x)", daily, "poisson")._fitted
    design, table = fitted.design, fitted.source.overview
    held, dense = HeldTable(table).matrix(design), design.matrix(table)
    assert len(held.codes) == 1
    rng = np.random.default_rng(0)
    weights, beta = rng.uniform(size=len(table)), fitted.posterior.beta
    middle, groups = np.outer(beta, beta), rng.integers(0, 9, len(table))
    for use in (
        lambda x: x.gram(weights),
        lambda x: x.predict(beta),
        lambda x: x.project(weights),
        lambda x: x.quadratic(middle),
        lambda x: x.group_totals(weights, groups),
        lambda x: x.part(slice(5, 50)).rows(slice(None)),
    ):
        assert_allclose(use(held), use(dense), atol=1e-12 * np.abs(use(dense)).max())


def test_a_sharp_subspace_needs_no_axes(daily, monkeypatch):
    fast = fit("y ~ s(day) + s(x)", daily, "poisson")
    monkeypatch.setattr("ssanova.smoothing.quadrature._SHARP_EDF", np.inf)
    slow = fit("y ~ s(day) + s(x)", daily, "poisson").get_prediction(which="linear")
    found = fast.get_prediction(which="linear")
    assert fast.edf["s(day)"] > 50
    assert_allclose((found.predicted - slow.predicted) / slow.se, 0, atol=0.02)
    assert_allclose(found.se, slow.se, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "reml"])
def test_bins_of_every_value_need_no_correction(method):
    data = mixed_data(15_000).assign(x=lambda d: d["x"].round(2), z=lambda d: d["z"].round(1))
    arguments = ("binary ~ s(x)*s(z) + g", data, "binomial")
    fast = fit(*arguments, method=method)
    slow = fit(*arguments, Control(large_rows=10**9), method=method)
    assert fast._fitted._bins.is_exact
    assert "correct the score" not in set(fast.mle_retvals["history"]["action"])
    found, exact = (item.get_prediction(data[::20], "linear") for item in (fast, slow))
    assert_allclose((found.predicted - exact.predicted) / exact.se, 0, atol=0.05)
    assert_allclose(fast.anova()["p"], slow.anova()["p"], atol=0.02)


def test_a_case_with_a_far_outlier_changes_no_matched_estimate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "pair": np.arange(600) // 2})
    utility = data["x"] + rng.gumbel(size=600)
    data["y"] = utility == utility.groupby(data["pair"]).transform("max")
    extra = pd.DataFrame({"x": [9999.0, 0], "pair": -1, "y": [True, False]})
    with_it, without = (
        fit("y ~ x + strata(pair)", rows, "conditional_logistic")
        for rows in (pd.concat([data, extra], ignore_index=True), data)
    )
    assert with_it.converged
    assert_allclose(with_it.params, without.params, rtol=1e-5)
    assert_allclose(with_it.bse, without.bse, rtol=1e-4)


def test_groups_that_determine_the_outcome_are_called_separation():
    rng, group = np.random.default_rng(0), np.arange(200) // 5
    data = pd.DataFrame({"y": group % 4 == 0, "x": rng.normal(size=200), "g": group})
    with pytest.warns(ssanova.SSANOVAWarning, match="g all but determines the outcome"):
        assert not ssanova.SSANOVA("y ~ x + (1|g)", data, "binomial").fit().converged


@pytest.mark.parametrize("seed", [10471, 10591, 10681])
def test_a_cycle_of_averages_ends_without_falling_back(seed):
    arguments, method, model, options = stress.design_case(seed)
    with ssanova.errors.muted():
        results = ssanova.SSANOVA(*arguments, **model).fit(method, **options)
    assert results.converged and "fall back" not in set(results.mle_retvals["history"]["action"])


@pytest.mark.parametrize("seed", [10249, 11165, 12805, 13339, 13361, 224673, 227637, 246443])
def test_a_separated_study_has_finite_numbers_and_says_so(seed):
    assert stress.verdict(*stress.design_case(seed)) == "separated"


def test_bins_of_a_cycle_do_not_pass_for_exact_beside_its_trend():
    rng = np.random.default_rng(0)
    hour, z = rng.integers(0, 240, 13_000), rng.integers(0, 12, 13_000)
    y = np.sin(hour * np.pi / 12) + np.sin(z / 2) * hour / 100 + rng.normal(size=len(hour))
    data = pd.DataFrame({"hour": hour, "z": z, "y": y})
    arguments = ("y ~ s(hour, period=24) + s(z)*hour", data)
    fast, slow = fit(*arguments, "gaussian"), fit(*arguments, "gaussian", Control(large_rows=10**9))
    assert_allclose(fast.fittedvalues, slow.fittedvalues, atol=0.005)


def test_a_sampled_average_that_throws_a_row_across_says_so():
    arguments, method = stress.case(222578)
    with pytest.warns(ssanova.SSANOVAWarning, match="taken some rows far from their outcomes"):
        results = ssanova.SSANOVA(*arguments).fit(method)
    assert results.deviance > results.null_deviance


@pytest.mark.parametrize("method", ["auto", "bayes", "reml"])
def test_a_fit_that_interpolates_says_so(method):
    x = np.linspace(0, 1, 12)
    with pytest.warns(ssanova.SSANOVAWarning, match=r"leaves s\(x\) all but unpenalised"):
        results = ssanova.SSANOVA("y ~ s(x)", pd.DataFrame({"x": x, "y": x**2})).fit(method)
    assert_allclose(results.fittedvalues, x**2, atol=1e-3)


def test_an_average_does_not_throw_a_weightless_row_across():
    arguments, method, model, options = stress.design_case(100383)
    with ssanova.errors.muted():
        results = ssanova.SSANOVA(*arguments, **model).fit(method, **options)
    assert results.converged and results.deviance < results.null_deviance
    assert results.anova()["p"].between(0, 1).all()


def test_the_check_for_bias_survives_null_columns_that_cancel():
    arguments, method, model, options = stress.design_case(221523)
    results = ssanova.SSANOVA(*arguments, **model).fit(method, **options)
    assert "debiased" not in results.summary().as_text()
    assert_allclose(results.debiased()["coef"], results.params, rtol=1e-3)


def test_the_check_for_bias_survives_a_cox_information_lost_to_rounding():
    assert stress.verdict(*stress.design_case(246007)) == "converged"


def test_a_variance_at_zero_does_not_call_a_failed_fit_valid():
    arguments, method, model, options = stress.design_case(228647)
    with ssanova.errors.muted():
        results = ssanova.SSANOVA(*arguments, **model).fit(method, **options)
    assert (
        "The fit is valid" in " ".join(results.summary().as_text().split())
    ) <= results.converged


@pytest.mark.parametrize("seed", [220081, 224075, 224673])
def test_a_cox_fit_with_no_finite_information_can_be_saved(seed, tmp_path):
    arguments, method, model, options = stress.design_case(seed)
    with ssanova.errors.muted():
        results = ssanova.SSANOVA(*arguments, **model).fit(method, **options)
        results.save(tmp_path / "model")
        loaded = ssanova.load(tmp_path / "model")
        assert loaded.test_proportional_hazards().equals(results.test_proportional_hazards())
    assert not loaded.converged and loaded.params.equals(results.params)
