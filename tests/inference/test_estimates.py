import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import metrics

import ssanova
from tests.support import fit


@pytest.fixture
def pair(data):
    """The same model without smooths, from us and from statsmodels."""
    theirs = smf.glm("binary ~ x*z + g", data, family=sm.families.Binomial()).fit(tol=1e-13)
    return fit("binary ~ x*z + g", data, "binomial"), theirs


def test_predictions_and_contrasts_equal_statsmodels(data, pair):
    ours, theirs = pair
    expected = theirs.get_prediction(data).summary_frame(alpha=0.1)
    pd.testing.assert_frame_equal(ours.get_prediction(data).summary_frame(0.1), expected, rtol=1e-6)
    test = theirs.t_test(theirs.model.exog[1:9] - theirs.model.exog[0])
    contrast = ours.contrast(data[1:9], data[:1])
    assert_allclose([contrast.predicted, contrast.se], [test.effect, test.sd], rtol=1e-6)
    ratio = ours.ratio_curve("x", 0.2, values=[0.7], at={"z": 0.4})
    assert_allclose(
        ratio.conf_int(), np.exp(theirs.t_test("0.5*x + 0.2*x:z").conf_int()), rtol=1e-6
    )


def test_standardised_risks_equal_statsmodels(data, pair):
    ours, theirs = pair
    logit = smf.logit("binary ~ x*z + g", data).fit(disp=0)
    expected = logit.get_prediction(data.assign(g="b"), average=True)
    risks = ours.standardize("g", ["a", "b"], population="fixed")
    assert_allclose(
        [risks.predicted[1], risks.se[1]], np.ravel([expected.predicted, expected.se]), rtol=1e-6
    )
    for measure, combine in (("difference", np.subtract), ("ratio", np.divide)):
        compared = ours.standardize(
            "g", ["a", "b"], reference="b", measure=measure, population="fixed"
        )
        assert_allclose(compared.predicted, combine(risks.predicted, risks.predicted[1]))
        assert compared.se[1] == 0 < compared.se[0]
    elsewhere = ours.standardize("g", ["b"], data=data[["x", "z"]][:20])
    assert_allclose(elsewhere.predicted, theirs.predict(data[:20].assign(g="b")).mean(), rtol=1e-7)


def test_ratio_curve_is_one_at_the_reference_and_states_what_it_holds(cohort, cohort_fit):
    curve = cohort_fit.ratio_curve("chol", reference=200)
    assert curve.summary_frame().loc[200].tolist() == [1, 0, 1, 1]
    assert curve.held == {"sys": cohort["sys"].median()}
    assert "at sys = 129" in repr(curve)
    assert cohort_fit.ratio_curve("age").summary_frame().loc[cohort["age"].median(), "mean"] == 1
    assert cohort_fit.ratio_curve("horm").predicted[1] == pytest.approx(
        np.exp(cohort_fit.params["horm[T.yes]"])
    )


def test_subgroup_curves_each_have_their_own_reference(data):
    results = fit("binary ~ s(x)*g", data, "binomial")
    frame = results.ratio_curve("x", 0.5, values=[0.2, 0.5], by="g").summary_frame()
    assert (frame.xs(0.5, level="x")["mean"] == 1).all()
    odds = np.exp(results.predict({"x": [0.2, 0.5], "g": "c"}, "linear"))
    assert frame.loc[("c", 0.2), "mean"] == pytest.approx(odds[0] / odds[1])


@pytest.mark.parametrize(
    "formula",
    ["s(x, order=3)*s(z, order=3) + g", "s(log(x), order=3) + I(x**2):z", "s(x, z, order=3)"],
)
def test_derivatives_match_finite_differences(data, formula):
    results, rows, step = fit(f"y ~ {formula}", data), data[data["x"].between(0.05, 0.95)], 1e-3
    above, below = (rows.assign(x=rows["x"] + shift) for shift in (step, -step))
    slope, difference = results.derivative("x", rows), results.contrast(above, below)
    assert_allclose(slope.predicted, difference.predicted / (2 * step), atol=2e-3)
    assert_allclose(slope.se, difference.se / (2 * step), rtol=2e-3)
    second = (results.predict(above) + results.predict(below) - 2 * results.predict(rows)) / step**2
    assert_allclose(results.derivative("x", rows, order=2).predicted, second, rtol=2e-3, atol=0.05)


def test_derivative_of_a_logarithm_is_analytic(data):
    results = fit("y ~ log(x)", data)
    assert_allclose(
        results.derivative("x").predicted, results.params["log(x)"] / data["x"], rtol=1e-8
    )
    with pytest.warns(ssanova.SSANOVAWarning, match="order=3"):
        fit("y ~ s(x)", data).derivative("x", order=2)


def test_draws_have_the_posterior_moments(data):
    results = fit("binary ~ s(x)", data, "binomial")
    draws = results.sample(20_000, data[:5], "linear")
    estimate = results.get_prediction(data[:5], "linear")
    assert_allclose(draws.mean(axis=0), estimate.predicted, atol=0.01)
    assert_allclose(draws.std(axis=0), estimate.se, rtol=0.02)
    assert_allclose(results.sample(20_000, data[:5]), expit(draws))


def test_simultaneous_band_of_a_line_approaches_scheffes(data):
    estimate = fit("y ~ x", data).get_prediction(
        {"x": 0.5 + np.tan(np.linspace(-1.56, 1.56, 300)) / 3}
    )
    critical = np.ptp(estimate.conf_int(simultaneous=True), axis=1) / (2 * estimate.se)
    assert_allclose(critical, np.sqrt(5.991), rtol=0.02)


def test_bands_standardised_risks_and_minima_cover():
    covered, grid = [], np.linspace(0.05, 0.95, 30)

    def truth(x, z):
        return 6 * (x - 0.4) ** 2 + z - 1.2

    for seed in range(300):
        rng = np.random.default_rng(seed)
        x, z = rng.uniform(size=(2, 1500))
        results = fit(
            "y ~ s(x) + z",
            {"x": x, "z": z, "y": rng.binomial(1, expit(truth(x, z)))},
            "binomial",
            method="reml",
        )
        curve = results.get_prediction({"x": grid, "z": 0.5}, "linear")
        risks = [expit(truth(value, z)).mean() for value in (0.8, 0.5)]
        intervals = [
            (curve.conf_int(simultaneous=True), truth(grid, 0.5)),
            (results.standardize("x", [0.8]).conf_int(), risks[0]),
            (
                results.standardize("x", [0.8], reference=0.5, measure="difference").conf_int(),
                risks[0] - risks[1],
            ),
            (
                results.standardize("x", [0.8], reference=0.5, measure="ratio").conf_int(),
                risks[0] / risks[1],
            ),
            (np.array([curve._band.minimum(0.05)[1:3]]), 0.4),
        ]
        covered.append(
            [np.all((ends[:, 0] <= value) & (value <= ends[:, 1])) for ends, value in intervals]
        )
    rates = np.mean(covered, axis=0)
    assert (rates > 0.92).all() and (rates[1:4] < 0.99).all()


def test_minimum_is_located_and_flagged_at_the_boundary(data):
    data["y"] = 9 * (data["x"] - 0.3) ** 2 + data["z"] + 0.1 * data["w"]
    results = fit("y ~ x + I(x**2) + z", data)
    found = results.standardize("x", np.linspace(0, 1, 11)).minimum()
    assert found.location == pytest.approx(-results.params["x"] / (2 * results.params["I(x ** 2)"]))
    assert found.lower < 0.3 < found.upper and not found.at_boundary
    with pytest.warns(ssanova.SSANOVAWarning, match="end of the range of z"):
        assert results.get_component("z").minimum().at_boundary


def test_gaussian_prediction_interval_equals_ols(data):
    expected = smf.ols("y ~ x + g", data).fit().get_prediction(data).summary_frame()
    ours = fit("y ~ x + g", data, use_t=True).get_prediction().summary_frame(obs=True)
    pd.testing.assert_frame_equal(ours, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("count", "poisson"),
        ("spread", "negative_binomial"),
        ("positive", "gamma"),
        ("positive", "inverse_gaussian"),
    ],
)
def test_prediction_interval_matches_simulated_observations(data, outcome, family):
    results, rng = (
        fit(f"{outcome} ~ s(x) + z", data, family, optimizer="newton"),
        np.random.default_rng(0),
    )
    mu, alpha, scale = results.sample(200_000, data[:3]), results.nb_alpha or 1, results.scale
    new = {
        "poisson": lambda: rng.poisson(mu),
        "negative_binomial": lambda: rng.poisson(rng.gamma(1 / alpha, alpha * mu)),
        "gamma": lambda: rng.gamma(1 / scale, scale * mu),
        "inverse_gaussian": lambda: rng.wald(mu, 1 / scale),
    }[family]()
    expected = np.quantile(new, [0.1, 0.9], axis=0).T
    assert_allclose(results.get_prediction(data[:3]).conf_int(0.2, obs=True), expected, rtol=0.01)


def test_evaluation_equals_scikit_learn(data):
    results, held = fit("binary ~ z + g", data[:150], "binomial"), data[150:].round({"z": 1})
    found, p, y = results.evaluate(held, threshold=0.6), results.predict(held), held["binary"]
    assert found.log_loss == pytest.approx(metrics.log_loss(y, p))
    assert found.auc == pytest.approx(metrics.roc_auc_score(y, p))
    assert found.sensitivity == pytest.approx(metrics.recall_score(y, p >= 0.6))
    assert found.specificity == pytest.approx(metrics.recall_score(1 - y, p < 0.6))
    table = found.calibration
    assert len(table) == 5 and table["n"] @ table["observed"] == pytest.approx(y.sum())
    assert table["n"] @ table["predicted"] == pytest.approx(p.sum())


def test_log_loss_of_the_fitted_rows_is_their_likelihood(data):
    results = fit("count ~ s(x) + z", data, "poisson", exposure="t")
    assert results.evaluate(data).log_loss == pytest.approx(-results.llf / 300)
    assert results.evaluate(data).auc is None


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda r: r.ratio_curve("cho"), "Did you mean 'chol'"),
        (lambda r: r.ratio_curve("chol", at={"chol": 1}), "not being varied"),
        (lambda r: r.ratio_curve("horm", "maybe"), "'maybe'"),
        (lambda r: r.ratio_curve("chol", by="horm").minimum(), "one curve"),
        (lambda r: r.get_component("s(age)"), "no term"),
        (lambda r: r.derivative("horm"), "contrast"),
        (lambda r: r.standardize("chol", [200], reference=180), "measure="),
        (lambda r: r.get_prediction().conf_int(5), "between 0 and 1"),
        (lambda r: r.get_prediction().conf_int(obs=True), "no interval for a new observation"),
        (lambda r: r.predict(which="response"), "'mean', 'linear'"),
    ],
)
def test_bad_requests_are_refused(cohort_fit, call, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        call(cohort_fit)


@pytest.mark.parametrize("lowest", [12.4, 1.0, 6.5])
def test_the_minimum_of_a_cycle_has_no_ends(lowest):
    month = np.tile(np.arange(1, 13), 40)
    mean = np.exp(2 - 0.5 * np.cos(2 * np.pi * (month - lowest) / 12))
    data = {"month": month, "v": np.random.default_rng(0).poisson(mean)}
    results = fit("v ~ s(month, period=12)", data, "poisson")
    grid = np.arange(1, 13, 0.002)
    expected = grid[results.predict({"month": grid}).argmin()]
    for curve in (
        results.ratio_curve("month"),
        results.get_component("s(month)"),
        results.standardize("month", range(1, 37)),
    ):
        found = curve.minimum()
        assert abs((found.location - expected + 6) % 12 - 6) < 0.05 and not found.at_boundary
        assert found.lower < found.location < found.upper < found.lower + 2
    with pytest.warns(ssanova.SSANOVAWarning, match="no turning point"):
        arc = results.ratio_curve("month", values=lowest + np.arange(2, 6)).minimum()
    assert arc.location == pytest.approx(lowest + 2)
