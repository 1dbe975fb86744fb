"""Counts over follow-up: nothing depends on how it was split, or is misread in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit


def follow_up(step, size=3000):
    """Exponential times, censored at 10 and split into rows of one `step`."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=size)
    time = np.minimum(rng.exponential(np.exp(3.3 - x)), 10)
    pieces = np.ceil(time / step).astype(int)
    person = np.repeat(np.arange(size), pieces)
    left = time[person] - step * (
        np.arange(len(person)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    )
    died = (left <= step) & (time[person] < 10)
    return pd.DataFrame({"x": x[person], "years": np.minimum(left, step), "died": 1 * died})


@pytest.mark.parametrize(
    ("terms", "options"), [("x", {"exposure": "years"}), ("x + offset(log(years))", {})]
)
def test_a_standardised_rate_does_not_depend_on_the_split(terms, options):
    whole, split = (
        fit(f"died ~ {terms}", follow_up(step), "poisson", **options) for step in (10, 2)
    )
    at = whole.get_prediction({"x": [0.2, 0.8], "years": 1})
    for results in (whole, split):
        assert_allclose(
            results.standardize("x", [0.2, 0.8], measure="rate").conf_int(),
            at.conf_int(),
            rtol=1e-6,
        )
        gap = results.standardize("x", [0.8], reference=0.2, measure="rate_difference")
        assert gap.predicted == pytest.approx(np.diff(at.predicted))
        assert "per row (not a rate)" in repr(results.standardize("x", [0.2]))


def test_a_rate_is_over_the_exposure_and_not_a_further_offset(data):
    results = fit("count ~ x", data, "quasipoisson", exposure="t", offset="z")
    expected = results.predict(data.assign(x=0.5)).sum() / data["t"].sum()
    assert results.standardize("x", [0.5], measure="rate").predicted[0] == pytest.approx(expected)
    with pytest.raises(ssanova.SSANOVAError, match="needs a model of counts with exposure="):
        fit("y ~ x", data).standardize("x", [0.5], measure="rate")


def test_a_correct_model_of_split_follow_up_is_calibrated():
    results = fit("died ~ x", follow_up(2), "poisson", exposure="years")
    whole, split = (results.evaluate(follow_up(step)) for step in (10, 2))
    table = split.calibration
    assert table["predicted"].between(table["lower"], table["upper"]).all()
    assert_allclose(table["events"] / table["expected"], 1, atol=0.12)
    assert_allclose(table[["predicted", "observed"]], whole.calibration[["predicted", "observed"]])
    assert split.auc > 0.5
    panel = results.plot_diagnostics().axes[2]
    assert panel.get_xlabel() == "Predicted rate"
    assert_allclose(*panel.lines[0].get_data(), rtol=0.2)


@pytest.mark.parametrize("unit", [1, 300, 1e6])
@pytest.mark.parametrize(
    ("terms", "options"), [("z", {"offset": "pop"}), ("s(z) + offset(pop)", {})]
)
def test_an_unlogged_offset_is_named(data, unit, terms, options):
    data["pop"] = unit * (0.2 + 9 * data["x"])
    data["v"] = np.random.default_rng(1).poisson(data["pop"] / unit)
    with pytest.raises(
        (ssanova.SSANOVAWarning, ssanova.SSANOVAError), match="looks unlogged.*exposure="
    ):
        fit(f"v ~ {terms}", data, "poisson", **options)


def test_a_logged_population_is_a_good_offset_and_a_bad_exposure(data):
    data["logged"] = 6 + 4 * data["x"]
    data["v"] = np.random.default_rng(1).poisson(np.exp(data["logged"] - 5))
    assert fit("v ~ z", data, "poisson", offset="logged").converged
    with pytest.warns(ssanova.SSANOVAWarning, match="looks logged already"):
        fit("v ~ z", data, "poisson", exposure="logged")


def test_per_leaves_a_users_label_alone(data):
    labels = {"z": "Drinks per week", "t": "years per head"}
    risks = fit("binary ~ z", data, "binomial", labels=labels)
    counts = fit("count ~ z", data, "quasipoisson", exposure="t", labels=labels)
    difference = risks.standardize("z", [1], reference=0, measure="difference")
    for estimate, text in (
        (difference.per(1000), "difference against Drinks per week = 0, per 1,000\n"),
        (difference.per(10).per(100), "Drinks per week = 0, per 1,000\n"),
        (counts.standardize("z", [1]).per(1000), "per 1,000 rows (not a rate),"),
        (counts.standardize("z", [1], measure="rate").per(100), "per 100 years per head,"),
    ):
        assert text in repr(estimate)
