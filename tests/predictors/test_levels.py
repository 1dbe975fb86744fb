"""Ordinal and multinomial outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.studies import predictors
from tests.support import fit, mixed_data

NAMES = ["none", "Mild", "severe"]


@pytest.fixture(scope="module")
def graded():
    data = mixed_data(500)
    noisy = data["y"] + np.random.default_rng(1).logistic(0, 0.5, 500)
    return data.assign(grade=pd.cut(noisy, [-9, 0.2, 1.2, 9], labels=NAMES))


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
@pytest.mark.parametrize("options", [{"method": "reml"}, {"cov_type": "HC0"}])
def test_two_levels_are_logistic_regression(data, family, options):
    ours, plain = (
        fit("binary ~ s(x)*s(z) + g", data, it, **options) for it in (family, "binomial")
    )
    own, theirs = ours.get_prediction(data[:20], level=1), plain.get_prediction(data[:20])
    assert_allclose((own.predicted - theirs.predicted) / theirs.se, 0, atol=0.15)
    assert_allclose(own.se, theirs.se, 0.1)
    assert_allclose(ours.null_deviance, plain.null_deviance)
    assert_allclose(np.log(ours.anova()["p"]), np.log(plain.anova()["p"]), 0.1, 0.1)


def test_the_fit_is_the_same_whichever_level_is_the_reference(graded):
    other = graded.assign(grade=graded["grade"].cat.reorder_categories(NAMES[::-1]))
    one, two = (fit("grade ~ s(x)*s(z) + g", it, "multinomial") for it in (graded, other))
    assert_allclose(one.predict(), two.predict()[NAMES], 1e-8)
    assert_allclose(one.anova(), two.anova(), 1e-6)
    curves = [it.ratio_curve("x", values=[0.1, 0.9], level=("severe", "Mild")) for it in (one, two)]
    assert_allclose(*(it.conf_int() for it in curves), 1e-8)
    assert "Odds ratio (severe vs Mild) against x" in repr(curves[0])
    assert_allclose(one.params["severe: g[T.b]"], -two.params["none: g[T.b]"], 1e-8)


def test_ratios_components_and_chances_of_levels_agree(graded):
    results = fit("grade ~ s(x)*h + z", graded, "multinomial")
    new = pd.DataFrame({"x": [0.3, 0.8], "h": "v", "z": 0.5})
    chances = results.predict(new)
    odds = chances[NAMES[1:]].div(chances["none"], axis=0)
    ratios = results.ratio_curve("x", 0.3, values=[0.8], at={"h": "v"}).summary_frame()["mean"]
    assert ratios.index.tolist() == [("Mild", 0.8), ("severe", 0.8)]
    assert_allclose(ratios, odds.iloc[1] / odds.iloc[0])
    whole = results.get_component(list(results.edf.index), new, level="severe").predicted
    assert_allclose(whole, np.log(odds["severe"]))
    assert_allclose(results.predict(new, level=NAMES[1:]), 1 - chances["none"])
    assert_allclose(
        results.standardize("z", [0.5]).predicted, results.predict(graded.assign(z=0.5)).mean()
    )
    assert list(ssanova.table(results, "z").as_frame()) == ["Model 1: Mild", "Model 1: severe"]


def test_an_ordinal_model_is_its_thresholds_and_components_and_turns_over_with_its_order(graded):
    results = fit("grade ~ s(x) + z", graded, "ordinal")
    eta = results.get_component(["s(x)", "z"]).predicted
    assert_allclose(results.predict(level="severe"), expit(eta - results.params["Mild|severe"]))
    assert_allclose(results.predict(which="linear"), eta - results.params["none|Mild"])
    turned = fit(
        "I(-as.numeric(code)) ~ s(x) + z", graded.assign(code=graded["grade"].cat.codes), "ordinal"
    )
    assert_allclose(turned.predict().to_numpy()[:, ::-1], results.predict(), atol=1e-3)
    assert_allclose(turned.test_proportional_odds(), results.test_proportional_odds(), 0.01)


def test_the_errors_of_chances_are_those_of_posterior_draws(graded):
    results, new = fit("grade ~ s(x) + z", graded, "ordinal", method="reml"), graded[:5]
    above = [expit(results.sample(20_000, new, "linear", level=name)) for name in NAMES[1:]]
    assert_allclose(
        results.get_prediction(new, level="Mild").se, np.std(above[0] - above[1], axis=0), 0.06
    )


def test_proportional_odds_is_the_score_test_where_nothing_else_is_fitted():
    """Two groups by three levels leave one degree of freedom, for which it is Pearson's test."""
    counts = pd.DataFrame(
        {"a": np.repeat([0, 1], 3), "y": [0, 1, 2] * 2, "n": [90, 50, 60, 50, 70, 80]}
    )
    results = fit("y ~ a", counts, "ordinal", freq_weights="n")
    expected = 200 * results.predict({"a": [0, 1]}).to_numpy().ravel()
    found = results.test_proportional_odds().loc["a"]
    assert_allclose(
        found[["chisq", "df"]], [np.sum((counts["n"] - expected) ** 2 / expected), 1], 1e-3
    )


def test_proportional_odds_finds_a_bend_at_one_threshold_alone():
    rng = np.random.default_rng(0)
    x, z, noise = rng.uniform(-1, 1, 1500), rng.normal(size=1500), rng.logistic(size=1500)
    y = 1 * (z + noise > -1) + (z + noise + 1.5 * x**2 > 1.5)
    p = fit("y ~ s(x) + s(z)", {"x": x, "z": z, "y": y}, "ordinal").test_proportional_odds()["p"]
    assert p["s(x)"] < 0.001 < 0.05 < p["s(z)"]


@pytest.mark.parametrize(
    "design", ["ordinal, five visits", "multinomial", "lms", "dispersion, 8 rows against 24"]
)
def test_the_study_of_claims_runs(design):
    found = predictors.one_run(design, 0, 0)
    assert not found["warned"][0] and found["coefficient"][1] > 0


def test_text_with_no_order_is_refused_with_the_line_that_declares_it(graded):
    data = graded.assign(grade=graded["grade"].astype(str))
    with pytest.raises(SSANOVAError, match="no declared order") as caught:
        fit("grade ~ x", data, "ordinal")
    line = str(caught.value).partition("line: ")[2].partition(". If")[0]
    exec(line.replace(repr(sorted(NAMES)), repr(NAMES)), {"data": data, "pd": pd})
    assert list(fit("grade ~ x", data, "ordinal").predict()) == NAMES


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_an_empty_level_is_named(graded, family):
    data = graded.assign(x=graded["x"].mask(graded["grade"] == "Mild"))
    with pytest.warns(SSANOVAWarning, match="no rows at 'Mild'"):
        assert list(fit("grade ~ x", data, family).predict()) == ["none", "severe"]


@pytest.mark.parametrize("terms", ["z + g", "s(x) + g"])
def test_a_separated_level_is_named(graded, terms):
    data = graded[(graded["g"] != "b") | (graded["grade"] != "Mild")]
    with pytest.warns(
        SSANOVAWarning, match="Separation: g predicts whether grade is 'Mild' perfectly"
    ):
        assert not fit(f"grade ~ {terms}", data, "multinomial").converged


@pytest.mark.parametrize(
    ("ask", "remedy"),
    [
        (lambda d: fit("y ~ x", d, "ordinal"), "more than 50 values"),
        (lambda d: fit("grade ~ x", d, "ordinal", event="severe"), "with level="),
        (lambda d: fit("grade ~ x - 1", d, "ordinal"), "Remove the - 1"),
        (lambda d: fit("grade ~ x + offset(z)", d, "multinomial"), "Remove it"),
        (lambda d: fit("grade ~ s(g)", d, "multinomial"), r"write C\(g\)"),
        (lambda d: fit("grade ~ s(x)", d, "ordinal", method="gcv"), "Choose from 'reml'"),
        (lambda d: fit("grade ~ s(x)", d, "ordinal", basis="exact"), "Leave it out"),
        (lambda d: fit("grade ~ x", d, "ordinal").predict(level="grave"), "Choose from 'none'"),
        (lambda d: fit("grade ~ x", d, "ordinal").predict(level=NAMES), "Leave one out"),
        (lambda d: fit("grade ~ x", d, "multinomial").ratio_curve("x", level="none"), "or a pair"),
        (lambda d: fit("grade ~ x + z", d, "multinomial").plot_surface(), "level='severe'"),
        (lambda d: fit("y ~ x", d).predict(level=0.95), "write alpha="),
    ],
)
def test_a_refusal_names_its_remedy(graded, ask, remedy):
    with pytest.raises(SSANOVAError, match=remedy):
        ask(graded)


@pytest.mark.parametrize("weights", [lambda d: d["t"], lambda d: 1000 * d["f"]])
def test_sampling_weights_are_not_silently_taken_for_people(graded, weights):
    with pytest.warns(SSANOVAWarning, match="survey=Survey"):
        fit("grade ~ x", graded, "ordinal", var_weights=weights(graded))
