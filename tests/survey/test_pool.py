"""Pooled fits: Rubin's rules by hand, for every kind of estimate and model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssanova
from tests.support import fit, mixed_data

ROWS = mixed_data()


def imputations(count=4):
    for seed in range(count):
        drawn = np.random.default_rng(seed).uniform(size=300)
        yield ROWS.assign(x=ROWS["x"].where(ROWS.index % 4 > 0, drawn))


MODELS = {
    "glm": ("binary ~ s(x)*z + g + scale(w)", "binomial", {}),
    "mixed": ("count ~ s(x) + z + (1|id)", "poisson", {}),
    "cox": ("Surv(positive, binary) ~ s(x) + z", "cox", {}),
    "survey": ("binary ~ s(x) + z", "binomial", {"survey": ssanova.Survey("t", "h", "id")}),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_estimate_follows_rubins_rules(name, tmp_path):
    formula, family, options = MODELS[name]
    fits = [fit(formula, one, family, **options) for one in imputations()]
    pooled, new = ssanova.pool(fits), ROWS[1:4].assign(x=[0.2, 0.5, 0.8])
    pooled.save(tmp_path / "model")
    loaded, time = ssanova.load(tmp_path / "model"), {"time": 1} if name == "cox" else {}
    calls = [
        lambda results: results.get_prediction(new, "linear"),
        lambda results: results.get_component("s(x)", new),
        lambda results: results.derivative("x", new),
        lambda results: results.contrast(new[1:], new[:1]),
        lambda results: results.standardize(
            "x", [0.2], reference=0.5, measure="difference", data=new, **time
        ),
    ]
    for call in calls:
        values, se = (
            np.array([getattr(call(item), key) for item in fits]) for key in ("predicted", "se")
        )
        total = np.mean(se**2, axis=0) + 1.25 * values.var(axis=0, ddof=1)
        for found in (call(pooled), call(loaded)):
            assert_allclose(
                [found.predicted, found.se**2], [values.mean(axis=0), total], atol=1e-12
            )
            assert (found.fmi > 1.25 * values.var(axis=0, ddof=1) / total).all()
    assert_allclose(pooled.predict(new), pooled.get_prediction(new).predicted)
    draws = pooled.sample(20_000, new, "linear")
    limits = np.quantile(draws, [0.1, 0.9], axis=0).T
    assert_allclose(limits, calls[0](pooled).conf_int(0.2), atol=0.02)
    assert loaded.summary().as_text() == pooled.summary().as_text()
    assert "Imputations" in pooled.summary().as_text() and pooled.fmi.between(0, 1).all()
    assert pooled.debiased().at["z", "se"] >= 0.9 * pooled.bse["z"]
    pooled.report(tmp_path / "report.html")
    assert "Rubin" in (tmp_path / "report.html").read_text()


def test_a_curve_has_one_grid_and_reference_and_a_minimum():
    fits = [fit("count ~ s(x) + z", one, "quasipoisson") for one in imputations()]
    curve = ssanova.pool(fits).ratio_curve("x")
    assert (curve.predicted == 1).sum() == 1 and (curve.se == 0).sum() == 1
    pointwise, whole = curve.conf_int(), curve.conf_int(simultaneous=True)
    assert np.median(np.diff(np.log(whole)) + 1e-9) > 1.1 * np.median(np.diff(np.log(pointwise)))
    with pytest.warns(ssanova.SSANOVAWarning, match="do not differ"):
        same = ssanova.pool([fit("y ~ s(x)", ROWS.assign(y=ROWS["y"] * -1))] * 3)
    one = fit("y ~ s(x)", ROWS.assign(y=ROWS["y"] * -1))
    grid = {"x": np.linspace(0.05, 0.95, 50)}
    found, expected = (item.get_component("s(x)", grid).minimum() for item in (same, one))
    assert_allclose(found[:3], expected[:3], atol=0.005)
    assert_allclose(same.anova()["p"], one.anova()["p"], atol=1e-6)
    assert ssanova.pool(fits).plot_sections("x").axes and ssanova.pool(fits).plot_diagnostics().axes


@pytest.mark.parametrize(
    ("other", "text"),
    [
        (lambda: [fit("y ~ s(x) + z", ROWS)], "different formulas"),
        (lambda: [fit("y ~ s(x)", ROWS[1:])], "different rows"),
        (lambda: [fit("y ~ s(x)", ROWS.set_axis(ROWS.index + 1))], "different rows"),
        (lambda: [fit("y ~ s(x)", ROWS, cov_type="HC0")], "different covariances"),
        (lambda: [fit("y ~ s(x)", ROWS, scale=2)], "different scales"),
        (lambda: [fit("y ~ s(x)", ROWS.assign(x=ROWS["x"].shift()))], "different rows"),
        (lambda: [ssanova.SSANOVA("y ~ s(x)", ROWS)], "Call fit"),
        (list, "two or more"),
    ],
)
def test_fits_of_different_things_are_refused(other, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        ssanova.pool([fit("y ~ s(x)", ROWS), *other()])


def test_other_ties_and_disjoint_subgroups_are_refused():
    efron, breslow = (fit("Surv(f, binary) ~ z", ROWS, "cox", ties=t) for t in ("efron", "breslow"))
    halves = [fit("y ~ z", ROWS, subset=ROWS["h"] == level) for level in "uv"]
    for fits, text in (([efron, breslow], "different ties"), (halves, "different rows")):
        with pytest.raises(ssanova.SSANOVAError, match=text):
            ssanova.pool(fits)


def test_the_shape_and_the_scale_are_the_means_of_the_imputations():
    counts = [fit("spread ~ s(x) + z", one, "negative_binomial") for one in imputations()]
    assert ssanova.pool(counts).nb_alpha == pytest.approx(np.mean([f.nb_alpha for f in counts]))
    fits = [fit("y ~ s(x) + z", one) for one in imputations()]
    found = ssanova.pool(fits).get_prediction({"x": [0.3], "z": [0.5]})
    spread = np.sqrt(found.se**2 + np.mean([item.scale for item in fits]))
    limits = stats.t.interval(0.95, np.mean([f.df_resid for f in fits]), found.predicted, spread)
    assert_allclose(found.conf_int(obs=True), np.transpose(limits))


def test_a_component_at_rows_that_were_imputed_lies_on_the_pooled_curve():
    frames = list(imputations())
    pooled = ssanova.pool([fit("y ~ s(x) + z", one) for one in frames])
    for call in (partial(pooled.get_component, "s(x)"), partial(pooled.derivative, "x")):
        with pytest.warns(ssanova.SSANOVAWarning, match="differ in x"):
            found = call()
        assert_allclose(found.conf_int(), call(frames[0]).conf_int())
    assert_allclose(pooled.get_component("z").predicted, pooled.params["z"] * ROWS["z"])


@pytest.mark.parametrize("size", [300, 4000])
def test_imputed_times_share_one_default_grid(size):
    rng = np.random.default_rng(0)
    z, known, lost = rng.normal(size=size), rng.exponential(5, size), rng.random(size) < 0.3
    times = [np.where(lost, rng.exponential(5, size), known) for _ in range(3)]
    frames = [{"t": np.minimum(t, 10), "e": t < 10, "z": z} for t in times]
    pooled = ssanova.pool([fit("Surv(t, e) ~ z", one, "cox") for one in frames])
    found = pooled.survival({"z": 0}).summary_frame()
    grid = found.index.get_level_values("time")
    assert len(grid) == min(len({t for own in times for t in own if t < 10}), 2000)
    assert_allclose(found, pooled.survival({"z": 0}, grid).summary_frame())


def test_a_warning_about_any_imputation_is_given_once():
    fits = [fit("y ~ s(x)", ROWS.assign(x=ROWS["x"] + ROWS["z"] * size)) for size in (2, 0.1, 0)]
    with pytest.warns(ssanova.SSANOVAWarning, match="outside the fitted range") as caught:
        ssanova.pool(fits).get_prediction({"x": [1.5]})
    assert len(caught) == 1


@pytest.mark.parametrize("survey", [None, ssanova.Survey("t", "h", "id")])
def test_a_subgroup_may_depend_on_an_imputed_variable(survey, tmp_path):
    fits = [fit("y ~ s(w) + z", d, subset=d["x"] > 0.5, survey=survey) for d in imputations()]
    pooled, values = ssanova.pool(fits), np.array([[f.params["z"], f.bse["z"]] for f in fits]).T
    total = np.mean(values[1] ** 2) + 1.25 * values[0].var(ddof=1)
    assert_allclose([pooled.params["z"], pooled.bse["z"] ** 2], [values[0].mean(), total])
    assert pooled.nobs == np.mean([item.nobs for item in fits])
    pooled.save(tmp_path / "model")
    pooled.report(tmp_path / "report.html")
    assert ssanova.load(tmp_path / "model").summary().as_text() == pooled.summary().as_text()
    for call in (pooled.predict, pooled.get_prediction, lambda: pooled.resid_response):
        with pytest.raises(ssanova.SSANOVAError, match="different rows"):
            call()


def test_quartiles_of_an_imputed_variable_are_pooled_by_position(tmp_path):
    frames, term = list(imputations()), "cut(x, quantile(x), include.lowest=TRUE)"
    pooled = ssanova.pool([fit(f"y ~ {term}*z", one) for one in frames])
    coded = [one.assign(q=pd.qcut(one["x"], 4, labels=False)) for one in frames]
    expected = ssanova.pool([fit("y ~ C(q)*z", one) for one in coded])
    assert_allclose(pooled.conf_int(), expected.conf_int())
    assert_allclose(pooled.anova(), expected.anova())
    assert pooled.params.index[3].endswith("[T.4 of 4]") and "by position" in str(pooled.summary())
    assert pooled.plot().axes[0].get_xticklabels()[0].get_text() == "1 of 4"
    pooled.save(tmp_path / "model")
    assert ssanova.load(tmp_path / "model").params.equals(pooled.params)


def test_the_coefficients_of_a_basis_with_imputed_knots_get_a_note():
    for term, noted in (("ns(x, 3)", True), ("ns(z, 3) + x", False)):
        pooled = ssanova.pool([fit(f"y ~ {term}", one) for one in imputations()])
        assert ("another basis" in pooled.summary().as_text()) == noted


@pytest.mark.parametrize("column", [".imp", "_mi_m", "_Imputation_"])
def test_a_long_frame_is_noticed_and_its_recipe_works(column):
    frames = list(imputations())
    data = pd.concat([one.assign(**{column: k}) for k, one in enumerate(frames)], ignore_index=True)
    with pytest.warns(ssanova.SSANOVAWarning, match="look like imputations") as caught:
        assert "look like imputations" in fit("y ~ x", data).summary().as_text()
    with pytest.raises(ssanova.SSANOVAError, match=f"groupby.'{column}'"):
        ssanova.pool(data)
    parts = (part.reset_index(drop=True) for _, part in data.groupby(column))
    assert f"data.groupby({column!r})" in str(caught[0].message)
    found, expected = (ssanova.pool([fit("y ~ x", one) for one in own]) for own in (parts, frames))
    assert found.bse.equals(expected.bse)
    assert fit("y ~ x", data, subset=data[column] == 1).nobs == 300
