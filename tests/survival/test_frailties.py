"""Frailties that are integrated out, against the same ones among the features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ssanova
from ssanova.control import Control
from tests.support import fit


def patients(groups, each=3, deviation=0.7, seed=0):
    rng, size = np.random.default_rng(seed), groups * each
    g, (x, z) = np.arange(size) // each, rng.normal(size=(2, size))
    arm = g % 2
    eta = np.sin(1.5 * x) / 2 + 0.4 * arm + deviation * rng.normal(size=groups)[g]
    death, other = rng.exponential([5 * np.exp(-eta), np.full(size, 12)])
    stop = np.minimum(np.minimum(death, other), lost := rng.uniform(2, 12, size))
    status = np.where(stop == lost, 0, 1 + (other < death))
    columns = {"g": g, "x": x, "z": z, "arm": arm, "t": np.ceil(4 * stop) / 4, "status": status}
    return pd.DataFrame(columns).assign(died=status == 1, start=0.2 * stop * (z > 0), site=z > 1)


def answers(results, data):
    """Estimates with their errors: for the population, and for two groups of their own."""
    new, known = data.drop(columns="g")[:2], data[[k % 50 == 0 for k in range(len(data))]][:2]
    found = {
        "curve": results.ratio_curve("x", 0, values=[-1.5, 1]),
        "arm": results.ratio_curve("arm", 0, values=[1]),
        "risk": results.standardize("arm", [0, 1], time=[2, 6], data=new),
        "later": results.standardize("arm", [1], time=6, start=3, data=new),
        "rmst": results.standardize("arm", [1], measure="rmst", time=6, data=new),
        "new": results.survival(new, [1, 5]),
        "known": results.survival(known, [1, 5]),
        "between": results.contrast(known[:1], known[1:]),
    }
    return {name: (item.predicted, item.se) for name, item in found.items()}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(t, died) ~ s(x) + arm", {}),
        ("Surv(start, t, status) ~ s(x)*z + arm + strata(site)", {"event": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_integrating_frailties_out_changes_no_answer_by_much(
    formula, options, monkeypatch, tmp_path
):
    data, formula = patients(220), f"{formula} + (1|g)"
    results = fit(formula, data, "cox", **options)
    results.save(tmp_path / "model")
    results.report(tmp_path / "report.html")
    monkeypatch.setattr("ssanova.outcomes.survival.frailties._DENSE_COST", np.inf)
    dense = fit(formula, data, "cox", **options)
    assert results._fitted.posterior.is_mixed and not dense._fitted.posterior.is_mixed
    theirs, loaded = answers(dense, data), answers(ssanova.load(tmp_path / "model"), data)
    for name, (values, se) in answers(results, data).items():
        assert_allclose((values - theirs[name][0]) / se, 0, atol=0.25, err_msg=name)
        assert_allclose(se, theirs[name][1], rtol=0.08, err_msg=name)
        assert_allclose([values, se], loaded[name], rtol=1e-8, err_msg=name)
    # The features' errors are also averaged over their variance, which widens an extreme group's.
    assert_allclose(results.random_effects["g"], dense.random_effects["g"], atol=0.1)
    spreads = [item.variance_components.iloc[0] for item in (results, dense)]
    assert_allclose(*(item[["estimate", "lower", "upper"]] for item in spreads), atol=0.06)
    shared = results.edf.index.drop("s(C(g))")
    assert_allclose(results.edf[shared], dense.edf[shared], rtol=0.06)
    assert_allclose(results.resid_martingale, dense.resid_martingale, atol=0.1)
    ours, theirs = (item.test_proportional_hazards()["p"] for item in (results, dense))
    assert_allclose(ours, theirs, atol=0.05)
    assert results.anova().at["s(C(g))", "p"] < 0.01 and results.plot_criterion().axes


def test_thousands_of_small_groups_give_the_population_its_risk_and_warn_of_their_spread():
    with pytest.warns(ssanova.SSANOVAWarning, match="7,000 groups have 1.. events each"):
        results = fit("Surv(t, died) ~ s(x) + arm + (1|g)", patients(7000), "cox")
    assert results.converged
    assert_allclose(results.variance_components["estimate"], 0.7, rtol=0.12)
    frailty, times = np.exp(0.7 * norm.ppf(np.linspace(0, 1, 2001)[1::2])), np.array([1, 3, 6])
    risk = results.standardize("arm", [0], time=times, data={"x": [0.0], "arm": 0})
    truth = 1 - np.exp(-np.outer(times / 5, frailty)).mean(axis=1)
    assert_allclose(risk.predicted, truth, rtol=0.04)


def test_frailties_that_are_not_there_are_not_found():
    results = fit("Surv(t, died) ~ x + arm + (1|g)", patients(400, deviation=0, seed=3), "cox")
    assert results.converged and results.anova().at["s(C(g))", "p"] > 0.05
    assert results.variance_components["lower"].item() == 0


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_frailties_do_not_depend_on_how_the_rows_are_cut_into_blocks(monkeypatch):
    data, formula = patients(220), "Surv(start, t, status) ~ s(x) + arm + (1|g)"
    whole = fit(formula, data, "cox", event=1)
    monkeypatch.setattr("ssanova.design.design.Design.block_rows", 250)
    cut = fit(formula, data, "cox", Control(held_bytes=0), event=1)
    assert_allclose(cut.random_effects["g"], whole.random_effects["g"], atol=1e-6)
    assert_allclose([cut.params, cut.bse], [whole.params, whole.bse], rtol=1e-6)
