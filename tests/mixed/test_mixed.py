"""Random effects: against dense algebra, and through every output."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from ssanova.control import Control
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.registry import NAMED
from ssanova.mixed.likelihood import Laplace, Mixed
from ssanova.mixed.rows import whole
from tests.reference.test_mixed import ROWS
from tests.studies import mixed as study
from tests.studies.stress import design_case
from tests.support import assert_same_fit, fit

SLEEP = ssanova.datasets.load("sleepstudy")
PROBIT = sm.families.Binomial(sm.families.links.Probit())
STRUCTURES = ["(t|id)", "(1|site/ward)", "(t|id) + (1|site) + (t||rater)", "s(t)*s(C(id))"]


@pytest.mark.parametrize("method", ["auto", "reml", "gcv"])
def test_a_slope_crossed_with_groups_has_the_error_of_the_mean_slope(method):
    slopes = SLEEP.groupby("Subject")[["Days", "Reaction"]].apply(
        lambda d: np.polyfit(*d.T.to_numpy(), 1)[0]
    )
    results = fit("Reaction ~ Days*s(C(Subject))", SLEEP, method=method)
    assert results.bse["Days"] == pytest.approx(slopes.sem(), rel=0.03)
    assert results.variance_components.loc[("Subject", "sd(Days)"), "estimate"] == pytest.approx(
        5.92, rel=0.04
    )


@pytest.mark.parametrize("method", ["auto", "reml"])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_an_intercept_beside_groups_has_the_error_of_a_mixed_model(method):
    theirs = smf.mixedlm("Reaction ~ 1", SLEEP, groups="Subject").fit()
    results = fit("Reaction ~ s(C(Subject))", SLEEP, method=method)
    assert results.bse["Intercept"] == pytest.approx(theirs.bse["Intercept"], rel=0.01)
    assert results.get_prediction({"other": [1]}).se == pytest.approx(
        theirs.bse["Intercept"], rel=0.01
    )
    expected = [effects.iloc[0] for effects in theirs.random_effects.values()]
    assert_allclose(results.random_effects["Subject"]["Intercept"], expected, rtol=0.01)


def test_a_balanced_design_has_its_exact_degrees_of_freedom():
    results = fit("Reaction ~ Days + (Days|Subject)", SLEEP)
    assert_allclose(results.summary().parametric["df"], 17, rtol=0.01)
    half = results.conf_int().diff(axis=1)[1] / 2
    assert_allclose(np.ptp(results.get_prediction({"Days": [0]}).conf_int()) / 2, half["Intercept"])
    assert results.t_test("Days = 0").pvalue == pytest.approx(results.pvalues["Days"])
    assert results.anova().at["Days", "p"] == pytest.approx(results.pvalues["Days"])


@pytest.mark.parametrize("random", STRUCTURES)
def test_elimination_equals_hendersons_dense_equations(random):
    results = fit(f"curved ~ s(x) + {random}", ROWS, optimizer="newton")
    fitted = results._fitted
    table, effects = fitted.source.overview, fitted.posterior.random
    both = np.hstack([fitted.design.matrix(table).dense.T, effects.rows(table).toarray()])
    penalty = np.append(fitted.design.penalty(fitted.record.rho), np.ones(len(effects.u)))
    hat = both @ np.linalg.solve(both.T @ both + np.diag(penalty), both.T)
    estimate = results.get_prediction()
    assert_allclose(estimate.predicted, hat @ table.y, atol=1e-3)
    assert_allclose(estimate.se, np.sqrt(results.scale * hat.diagonal()), rtol=1e-6)
    assert results.edf.sum() == pytest.approx(hat.trace(), rel=1e-6)
    draws = results.sample(4000, ROWS[:30], seed=1)
    assert_allclose(
        np.corrcoef(draws.T)[0, 1:], (hat[0] / np.sqrt(hat.diagonal() * hat[0, 0]))[1:30], atol=0.07
    )


@pytest.mark.parametrize("random", STRUCTURES[:3])
@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "gaussian"), ("binary", "binomial"), ("binary", PROBIT)]
)
def test_gradients_match_finite_differences(random, outcome, family):
    working = fit(f"{outcome} ~ s(x) + {random}", ROWS, family)._fitted.working
    point, function = working.mixed.theta + 0.2, working.restricted
    if family != "gaussian":
        function = Laplace(working.mixed, whole(working.fit.problem.rows), function)
        point = np.append(point, np.full(len(working.fit.beta), 0.1))
    axes = 1e-3 * np.eye(len(point))[:12]
    differences = [(function(point + axis)[0] - function(point - axis)[0]) / 2e-3 for axis in axes]
    assert_allclose(function(point)[1][:12], differences, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("count", "poisson"),
        ("count", "negative_binomial"),
        ("count", "quasipoisson"),
        ("exp(y)", "gamma"),
        ("exp(y/3)", "inverse_gaussian"),
        ("cbind(events, 4 - events)", "quasibinomial"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_every_family_is_fitted_reported_and_saved(outcome, family, method, tmp_path):
    results = fit(f"{outcome} ~ s(x) + t + (1|id) + (1|rater)", ROWS, family, method=method)
    assert results.converged and (results.variance_components["lower"] > 0).all()
    results.save(tmp_path / "model")
    loaded = ssanova.load(tmp_path / "model")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_allclose(loaded.get_prediction(ROWS).conf_int(), results.get_prediction().conf_int())
    pd.testing.assert_frame_equal(loaded.random_effects["id"], results.random_effects["id"])


@pytest.mark.parametrize("terms", ["s(x) + t + (t|id)", "s(x) + t*s(C(id))"])
@pytest.mark.parametrize("method", ["auto", "reml"])
def test_outputs_without_a_group_are_the_populations(terms, method, tmp_path):
    results, new = fit(f"count ~ {terms}", ROWS, "poisson", method=method), {"x": [0.5], "t": [3]}
    population = results.get_prediction(new, "linear")
    parts = results.get_component(["Intercept", "s(x)", "t"], new)
    assert_allclose([population.predicted, population.se], [parts.predicted, parts.se])
    with pytest.warns(SSANOVAWarning, match=r"3 rows have 2 new levels of id \(98, 99\)"):
        found = results.predict({"x": 0.5, "t": 3, "id": [98, 99, 99, 1]}, "linear")
    assert_allclose(found[:3], population.predicted[0])
    assert abs(found[3] - found[0]) > 0.01
    curve = results.ratio_curve("t", 0, values=[1])
    assert_allclose(np.log(curve.predicted), results.params["t"])
    assert_allclose(results.derivative("t").predicted, results.params["t"])
    own = results.params["t"] + results.random_effects["id"].loc[1, "t"]
    assert_allclose(np.log(results.ratio_curve("t", 0, values=[1], at={"id": 1}).predicted), own)
    assert_allclose(results.derivative("t", new | {"id": [1]}).predicted, own)
    assert not curve.held and "id" not in results.plot_sections("t").axes[0].get_title()
    results.report(tmp_path / "report.html")
    assert np.isfinite(results.plot_criterion().axes[0].lines[0].get_ydata()).any()


@pytest.mark.parametrize(("terms", "method"), [("x + (1|id)", "auto"), ("x + s(C(id))", "reml")])
def test_standardize_averages_over_the_groups(terms, method):
    results = fit(f"binary ~ {terms}", ROWS, "binomial", method=method)
    deviation = results.variance_components["estimate"].iloc[0]
    effects = deviation * np.random.default_rng(0).standard_normal(1_000_000)
    expected = expit(results.params["Intercept"] + results.params["x"] + effects).mean()
    assert results.standardize("x", [0.99]).predicted[0] == pytest.approx(expected, abs=0.003)
    assert float(results.summary().header.at["ICC", "value"]) == pytest.approx(
        deviation**2 / (deviation**2 + np.pi**2 / 3), abs=1e-3
    )


def test_a_new_groups_observation_varies_with_the_groups():
    results = fit("Reaction ~ Days + (1|Subject)", SLEEP)
    half = np.ptp(results.get_prediction({"Days": [4.5]}).conf_int(obs=True)) / 2
    assert half == pytest.approx(
        1.97 * np.linalg.norm(results.variance_components["estimate"]), rel=0.03
    )


def test_a_variance_at_zero_is_a_note():
    results = fit(
        "v ~ t + (1|id)", ROWS.assign(v=ROWS["y"] - ROWS.groupby("id")["y"].transform("mean"))
    )
    assert results.converged and results.variance_components.iloc[0]["lower"] == 0
    assert "sd(Intercept) is at its boundary of 0" in results.summary().as_text()


def test_units_labels_row_order_and_repeats_do_not_matter():
    plain = fit("y ~ t + (t|id)", ROWS.loc[ROWS.index.repeat(ROWS["w"])])
    other = ROWS.assign(
        t=2000 + ROWS["t"] / 12, id=(100 - ROWS["id"]).map("p{}".format), y=1e6 * ROWS["y"]
    )
    found = fit("y ~ t + (t|id)", other[::-1], freq_weights="w")
    assert_allclose(found.predict(other) / 1e6, plain.predict(ROWS), atol=2e-3)
    assert found.pvalues["t"] == pytest.approx(plain.pvalues["t"], rel=0.02)


def test_a_smooth_of_groups_is_a_random_intercept_and_its_lambdas_come_back():
    smooth = fit("y ~ s(x) + s(C(id))", ROWS)
    assert_same_fit(smooth, fit("y ~ s(x) + (1|id)", ROWS), ROWS, 1e-3)
    modal = fit("y ~ s(x) + s(C(id))", ROWS, optimizer="newton")
    assert_same_fit(modal, fit("y ~ s(x) + s(C(id))", ROWS, lambdas=modal.lambdas), ROWS, 1e-2)


def test_many_groups_need_nothing_of_levels_by_levels(tmp_path):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(24_000), 2)
    data = {"g": g, "outer": g // 4, "x": rng.uniform(size=len(g))}
    data["y"] = np.sin(5 * data["x"]) + rng.normal(0, [[1], [0.5], [1]], (3, len(g)))[
        [[0], [1], [2]], [g, g // 4, np.arange(len(g))]
    ].sum(axis=0)
    results = fit("y ~ s(x) + (1|outer/g)", data, control=Control(held_bytes=0))
    assert_allclose(results.variance_components["estimate"], [1, 0.5, 1], rtol=0.06)
    assert results.anova().at["s(x)", "p"] < 1e-10
    results.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 30_000 * 100 * 8


@pytest.mark.parametrize(("column", "warns"), [("id", True), ("k", True), ("t", False)])
def test_a_spline_through_ids_is_warned_of(column, warns):
    data = ROWS.assign(k=ROWS["id"] * 17 % 61)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(f"y ~ s({column})", data)
    assert any(f"(1|{column})" in str(item.message) for item in caught) == warns


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ x + 1|id", {}, "in brackets"),
        ("y ~ x:(1|id)", {}, "interaction"),
        ("y ~ (s(t)|id)", {}, r"s\(t\)\*s\(g\)"),
        ("y ~ (1|1)", {}, "no grouping"),
        ("y ~ (1|idd)", {}, "Did you mean 'id'"),
        ("y ~ (1|id) + (t|id)", {}, r"\(0 \+ t\|g\)"),
        ("y ~ C(id) + (1|id)", {}, "Keep one"),
        ("y ~ (1|id:t)", {}, "told from the noise"),
        ("y ~ (C(rater)|site)", {}, "limit is 12"),
        ("y ~ (1|id)", {"method": "gcv"}, "'reml'"),
        ("y ~ (1|id)", {"cov_type": "HC0"}, "use one"),
    ],
)
def test_refusals_say_what_to_write(formula, options, text):
    with pytest.raises(SSANOVAError, match=text):
        fit(formula, ROWS, **options)


def test_too_many_crossed_effects_are_refused(monkeypatch):
    monkeypatch.setattr("ssanova.mixed.structure.MOST_CROSSED", 14)
    assert fit("y ~ (1|site/ward) + (1|w)", ROWS[ROWS["site"] > 2]).converged
    with pytest.raises(SSANOVAError, match="rater is crossed"):
        fit("y ~ (1|id) + (1|rater)", ROWS)


def test_the_dot_leaves_out_a_grouping():
    assert list(fit("y ~ . + (1|id)", ROWS[["y", "x", "id"]]).params.index) == ["Intercept", "x"]


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_a_mean_slope_is_tested_at_its_size():
    p = np.array(
        [study.one_run("mean slope, t*s(g)", "gaussian", 20, 5000 + s)[0] for s in range(200)]
    )
    assert 0.015 < np.mean(p < 0.05) < 0.095


@pytest.mark.parametrize(("intercept", "warns"), [(-3.5, True), (-1, False)])
def test_the_false_optimum_of_a_rare_outcome_in_pairs_has_a_warning(intercept, warns, recwarn):
    rng, pair = np.random.default_rng(0), np.arange(3000) // 2
    x, effect = rng.normal(size=3000), (1 if warns else 3) * rng.normal(size=1500)[pair]
    y = rng.logistic(size=3000) < intercept + 0.5 * x + effect
    data = pd.DataFrame({"y": y, "x": x, "pair": pair})
    results = ssanova.SSANOVA("y ~ x + (1|pair)", data, "binomial").fit()
    assert (abs(results.params["Intercept"] - intercept) > 1) == warns
    assert ["Laplace's approximation has failed" in str(w.message) for w in recwarn] == [
        True
    ] * warns


def test_sparse_counts_that_the_groups_fit_perfectly_are_called_separated():
    """The dispersion falls with the residuals, which frees the groups further."""
    (formula, data, family), *_ = design_case(35_895)
    with pytest.warns(SSANOVAWarning) as caught:
        results = fit(formula, data, family)
    assert family == "quasipoisson" and not results.converged
    assert "Separation: id all but determines" in str(caught[0].message)


@pytest.mark.parametrize("base", [f for f in NAMED.values() if f.by_row], ids=lambda f: f.name)
def test_random_effects_leave_what_describes_a_row_as_it_is(base):
    mixed = Mixed(base, None, None, None, np.zeros(1), np.zeros(1))
    own = {"estimate_shape", "can_bin", "approximate_cv", "fixed_weights", "has_own_hessian"}
    own.add("holds_weights")
    flags = [name for name in dir(Likelihood) if isinstance(getattr(base, name), bool)]
    for name in {*flags, "name", "link", "shape"} - own:
        assert getattr(mixed, name) == getattr(base, name), name
