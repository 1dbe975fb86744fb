import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssanova
from tests.support import assert_same_fit, assert_within_reference, fit


def hard_case(name):
    rng = np.random.default_rng(1)
    size = {"wiggly": 900, "three-way": 250}.get(name, 500)
    a, b, c = rng.uniform(size=(3, size))
    formula, truth = {
        "wiggly": ("s(a)", 2 * np.sin(50 * a)),
        "skewed": ("s(skew) + s(b)", np.sin(6 * a) + b),
        "gap": ("s(apart)", np.sin(6 * a)),
        "three-way": ("s(a)*s(b)*s(c)", np.sin(4 * a) * np.cos(3 * b) * np.sin(5 * c) + a),
        "thin-plate": ("s(a, b)", np.sin(6 * a) * np.cos(5 * b)),
        "thin-plate interaction": ("s(a, b)*s(c)", np.sin(4 * a + 2 * b) * np.cos(3 * c)),
        "linear spline": ("s(a, order=1)", np.sin(6 * a)),
        "quintic periodic": ("s(a, order=3)*s(b, period=1)", np.sin(5 * a) * np.cos(2 * np.pi * b)),
    }[name]
    data = pd.DataFrame({"a": a, "b": b, "c": c, "skew": np.exp(9 * a**2), "apart": a + (a > 0.5)})
    return ssanova.SSANOVA(f"y ~ {formula}", data.assign(y=truth + rng.normal(0, 0.4, size)))


@pytest.mark.parametrize(
    "name",
    [
        "wiggly",
        "skewed",
        "gap",
        "three-way",
        "thin-plate",
        "thin-plate interaction",
        "linear spline",
        "quintic periodic",
    ],
)
def test_default_basis_matches_the_exact_one(name):
    model = hard_case(name)
    results = model.fit("reml")
    exact = model.fit(lambdas=results.lambdas, basis="exact")
    reference = exact.get_prediction()
    assert_within_reference(results.get_prediction(), reference.predicted, reference.se)
    for term in results.edf.index[1:]:
        reference = exact.get_component(term, center="domain")
        assert_within_reference(
            results.get_component(term, center="domain"), reference.predicted, reference.se
        )
    assert name != "wiggly" or results.edf["s(a)"] > 30


@pytest.mark.parametrize("name", ["wiggly", "skewed", "gap", "thin-plate"])
def test_the_average_over_lambda_has_enough_features(name):
    model = hard_case(name)
    reference = model.fit(basis="exact").get_prediction()
    assert_within_reference(model.fit().get_prediction(), reference.predicted, reference.se)


def test_band_inside_a_gap_matches_the_exact_one():
    model, grid = hard_case("gap"), pd.DataFrame({"apart": np.linspace(0.5, 1.5, 21)})
    results = model.fit("reml")
    exact = model.fit(lambdas=results.lambdas, basis="exact").get_prediction(grid)
    assert_within_reference(results.get_prediction(grid), exact.predicted, exact.se)
    assert exact.se[10] > 5 * exact.se[0]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_oscillation_beyond_the_first_basis_is_found(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000)
    truth = 1.5 * np.sin(2 * np.pi * 25 * x)
    y = truth + rng.normal(size=3000) if family == "gaussian" else rng.binomial(1, expit(truth))
    results = fit("y ~ s(x)", {"x": x, "y": y}, family)
    assert np.corrcoef(results.predict(which="linear"), truth)[0, 1] > 0.9


@pytest.mark.parametrize("outlier", [1e3, 1e6])
def test_a_far_outlier_leaves_the_curve_as_it_was(data, outlier):
    plain = fit("y ~ s(x)", data, method="reml")
    far = fit("y ~ s(x)", pd.concat([data, data.head(1).assign(x=outlier)]), method="reml")
    errors = (far.predict(data) - plain.fittedvalues) / plain.get_prediction().se
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert far.edf["s(x)"] == pytest.approx(plain.edf["s(x)"] + 1, abs=0.4)


def test_an_outlier_too_far_to_resolve_warns(data):
    with pytest.warns(ssanova.SSANOVAWarning, match="cannot resolve"):
        fit("y ~ s(x)", pd.concat([data, data.head(1).assign(x=1e12)]))


def test_k_caps_the_basis_and_warns_when_that_matters(data):
    with pytest.warns(ssanova.SSANOVAWarning, match=r"basis of s\(x\) is at its cap"):
        assert fit("y ~ s(x, k=4)", data).edf["s(x)"] <= 3
    assert_same_fit(fit("y ~ s(x, k=40)", data), fit("y ~ s(x)", data), tolerance=0.05)


@pytest.mark.parametrize("formula", ["binary ~ s(x)*s(z)", "binary ~ s(x, z) + s(g)"])
def test_clustered_basis_settles_near_the_exact_fit(data, formula):
    model = ssanova.SSANOVA(formula, data, "binomial")
    results = model.fit("reml", basis="cluster")
    assert results.converged
    assert_same_fit(results, model.fit(lambdas=results.lambdas, basis="exact"), tolerance=0.1)


def test_sparse_indicators_equal_dense_ones(data, monkeypatch):
    arguments = ("binary ~ s(C(id)) + s(x)*s(g)", data, "binomial")
    sparse = fit(*arguments, cov_type="cluster", cov_kwds={"groups": "id"})
    monkeypatch.setattr("ssanova.design.basis._SPARSE_LEVELS", 100)
    dense = fit(*arguments, cov_type="cluster", cov_kwds={"groups": "id"})
    assert (sparse._fitted.design.sparse_count, dense._fitted.design.sparse_count) == (1, 0)
    assert_same_fit(sparse, dense)
    assert_allclose(sparse.anova(), dense.anova(), rtol=1e-4, atol=1e-6)


def test_random_intercept_equals_a_mixed_model(data):
    import statsmodels.formula.api as smf

    data["y"] += np.random.default_rng(1).normal(size=50)[data["id"]]
    theirs = smf.mixedlm("y ~ x", data, groups="id").fit(method="powell")
    ours = fit("y ~ x + s(C(id))", data)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=2e-3)
    assert ours.scale == pytest.approx(theirs.scale, rel=1e-3)
