"""The course of a fit: its record, its restarts, and where it gives up."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssanova
from ssanova.control import DEFAULT, Control
from ssanova.fitting.driver import solve_model
from ssanova.fitting.loop import Goal, refine
from ssanova.fitting.optimizers import Newton
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.smoothing.criteria import Gcv
from tests.support import fit

F, L = sm.families, sm.families.links


def test_the_record_tells_how_a_fit_went_and_is_saved(data, tmp_path):
    results = fit("binary ~ s(x) + s(z)", data, "binomial", Control(most_steps=1), method="gacv")
    record = results.mle_retvals
    assert record["converged"] and record["message"] == "converged"
    assert record["criterion"] == results.score and list(record["basis_size"]) == ["s(x)", "s(z)"]
    assert "went on by lbfgs" in record["fallbacks"][0]
    history = record["history"]
    assert {"REML step", "GACV step", "fall back", "lbfgs search"} <= set(history["action"])
    assert history["features"].iloc[-1] == 3 + sum(record["basis_size"].values())
    results.save(tmp_path / "model")
    pd.testing.assert_frame_equal(ssanova.load(tmp_path / "model").mle_retvals["history"], history)


def test_a_search_leaves_the_state_that_it_started_from(data):
    source = ssanova.SSANOVA("count ~ s(x)*s(z)", data, "poisson")._source
    options = Options("reml").resolved(source.schema.family)
    start = solve_model(source, {}, options, DEFAULT, Progress(False))
    before = start.fit.beta.copy(), start.fit.rho.copy(), start.history
    once, again = (refine(start, Goal(Newton(Gcv()), 0.02)) for _ in range(2))
    assert (once.fit.rho == again.fit.rho).all() and (once.fit.rho != before[1]).any()
    assert (start.fit.beta == before[0]).all() and start.history is before[2]
    with pytest.raises(dataclasses.FrozenInstanceError):
        start.fit = once.fit


def test_gcv_does_not_stop_at_a_worse_minimum_than_gss():
    """Brinkman's (1981) engine data; gss 2.2's ssanova0 reaches 0.1698."""
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "ethanol.csv")
    formula = "log(nox) ~ s(comp)*s(equi)"
    assert fit(formula, data, method="gcv").score < 0.1699
    assert fit(formula, data, "gaussian", Control(restart_rows=0), method="gcv").score > 0.18


@pytest.mark.parametrize(
    ("formula", "link"),
    [
        ("s(dur) + gly", L.Log),
        ("s(dur)*s(bmi) + s(gly)", L.Log),
        ("s(dur) + gly", L.Identity),
        ("gly", L.Log),
    ],
)
def test_a_hopeless_link_is_given_up_in_few_passes(formula, link, monkeypatch):
    passes, sums = [], Likelihood.sums
    monkeypatch.setattr(Likelihood, "sums", lambda *a, **k: passes.append(1) or sums(*a, **k))
    with pytest.warns(ssanova.SSANOVAWarning, match="limit of 1.*HC0.*standardize") as caught:
        results = fit(f"ret ~ {formula}", ssanova.datasets.load("wesdr"), F.Binomial(link()))
    assert len(caught) == 1 and len(passes) < 150
    assert not results.converged and "limit" in results.mle_retvals["message"]
    assert np.isfinite(results.edf).all() and "Converged" in results.summary().as_text()


@pytest.mark.parametrize("optimizer", ["newton", "iteration", "lbfgs"])
def test_a_search_leaves_a_start_where_its_criterion_is_infinite(optimizer):
    x = np.linspace(0, 1, 12)
    data = {"x": x, "y": np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.001, 12)}
    results = fit("y ~ s(x)", data, method="gcv", alpha=1.4, optimizer=optimizer)
    assert results.converged and not results.mle_retvals["fallbacks"]
    assert results.edf.sum() < 12 / 1.4


def test_a_line_that_fits_to_rounding_error_has_converged():
    x = np.linspace(0, 1, 200)
    y = 1e6 + x + np.random.default_rng(0).normal(0, 1e-7, 200)
    with ssanova.errors.muted():
        assert ssanova.SSANOVA("y ~ x", {"x": x, "y": y}).fit().converged
