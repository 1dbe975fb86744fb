"""Agreement with rms, riskRegression and gss, by way of make_validation.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import ssanova
from tests.support import fit

FOUND = json.loads((Path(__file__).parent / "validation.json").read_text())


def mgus2():
    data = ssanova.datasets.load("mgus2").dropna().reset_index(drop=True)
    untied = data["months"] + (data.index + 1) / 2000
    return data.assign(untied=untied, ended=data["outcome"] != "censored")


def judged(formula, data, family, time=None, **options):
    return fit(formula, data[::2], family, **options).evaluate(data[1::2], time=time)


def assert_scores(table, expected, tolerance):
    for name in ("auc", "brier"):
        assert table.at[name, "value"] == approx(expected[name], rel=tolerance)
        assert table.at[name, "se"] == approx(expected[f"{name}_se"], rel=0.01)


def test_a_binary_outcome():
    data, expected = ssanova.datasets.load("wesdr"), FOUND["binary"]
    table = judged("ret ~ dur + gly + bmi", data, "binomial").summary_frame()
    assert_scores(table, expected, 1e-6)
    ours = table["value"].iloc[1:].tolist()
    of_rms = [expected["val_prob"][name] for name in ("Brier", "Slope")]
    assert ours == approx([*of_rms, expected["intercept"], expected["ratio"]], rel=1e-5)


def test_survival_with_tied_times():
    formula = "Surv(months, ended) ~ age + sex + mspike"
    found = judged(formula, mgus2(), "cox", 100.5, ties="breslow")
    assert_scores(found.summary_frame(), FOUND["survival"], 1e-5)


def test_competing_risks():
    formula, causes = "Surv(untied, outcome) ~ age + sex + mspike", {"censored": "censored"}
    found = judged(formula, mgus2(), "cox", 120, event="progression", **causes)
    table = found.summary_frame()
    assert_scores(table, FOUND["competing"], 1e-4)
    ratio = FOUND["competing"]["ratio"]
    assert table.at["observed_over_expected", "value"] == approx(ratio, rel=1e-4)


@pytest.mark.parametrize("plan", [{"folds": 20}, {"bootstrap": 100}])
def test_resampling_removes_the_optimism_that_rms_finds(plan):
    """Slopes from left-out rows are a little lower than Harrell's, as the study shows."""
    expected = FOUND["optimism"]
    dur, bmi = (f"rcs({name}, {knots})" for name, knots in expected["knots"].items())
    results = fit(f"ret ~ {dur} + gly + {bmi}", ssanova.datasets.load("wesdr"), "binomial")
    found, apparent = results.validate(**plan).summary_frame(), results.evaluate(None).auc
    theirs = [0.5 + expected["Dxy"] / 2, expected["B"], expected["Slope"]]
    assert np.all(np.abs(found["value"][:3] - theirs) < [0.3, 0.3, 0.5] * found["se"][:3])
    assert apparent - theirs[0] > 0.4 * found.at["auc", "se"]


@pytest.mark.parametrize("name", FOUND["projections"])
def test_projections_at_the_lambdas_of_gss(name):
    """gss's own figures move by as much with its random choice of knots."""
    case = FOUND["projections"][name]
    data = ssanova.datasets.load(case["data"])
    results = fit(case["formula"], data, case["family"], method="reml", lambdas=case["lambdas"])
    for formula, ratio in case["ratios"].items():
        assert results.project(formula) == approx(ratio, rel=0.08, abs=0.003), formula
