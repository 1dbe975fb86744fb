"""Pooled fits: Rubin's rules by hand, for every kind of estimate and model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
        (lambda: [ssanova.SSANOVA("y ~ s(x)", ROWS)], "Call fit"),
        (list, "two or more"),
    ],
)
def test_fits_of_different_things_are_refused(other, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        ssanova.pool([fit("y ~ s(x)", ROWS), *other()])
