"""Competing risks and predictive margins, against the fits that make_population.R recorded."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("population.json").read_text())
ROWS = ssanova.datasets.load("mgus2").dropna()
NUMBER = np.arange(1, len(ROWS) + 1)
ROWS = ROWS.assign(untied=lambda d: d["months"] + NUMBER / 2000)
ROWS = ROWS.assign(entry=lambda d: d["untied"] * (NUMBER % 4) / 8)
NEW, TIMES = {"age": [60, 80], "sex": ["F", "M"], "mspike": [2, 0.8]}, [24, 120, 240]
TERMS = {"plain": "age + sex + mspike", "strata": "age + mspike + strata(sex)"}


def progression(times, terms=TERMS["plain"], family="cox", **options):
    formula = f"Surv({times}, outcome) ~ {terms}"
    return fit(formula, ROWS, family, event="progression", censored="censored", **options)


def in_their_order(values):
    return values.filter(["age", "sex[T.M]", "mspike"])


@pytest.mark.parametrize("name", TERMS)
def test_the_incidence_is_risk_regressions(name):
    """Its errors are those of the rows' influence, but with the exponential's slope."""
    results, theirs = progression("untied", TERMS[name], cov_type="HC0"), RECORDED[name]
    risks = results.cumulative_incidence(NEW, TIMES)
    assert_allclose(risks.predicted, theirs["risk"], 1e-6)
    assert_allclose(risks.se, theirs["se"], 2e-3)
    later = results.cumulative_incidence(NEW, TIMES[1:], start=60)
    assert_allclose(later.predicted, theirs["later"], 1e-6)


@pytest.mark.parametrize(("cov_type", "tolerance"), [("HC0", 1e-3), ("bayes", 0.06)])
def test_the_standardised_incidence_is_that_of_ate(cov_type, tolerance):
    results, theirs = progression("untied", cov_type=cov_type), RECORDED["ate"]
    risks = results.standardize("sex", ["F", "M"], time=TIMES)
    assert_allclose(risks.predicted, theirs["risk"], 1e-6)
    assert_allclose(risks.se, theirs["se"], tolerance)
    gaps = results.standardize("sex", ["M"], measure="difference", time=TIMES)
    assert_allclose(gaps.predicted, theirs["difference"], 1e-5)
    assert_allclose(gaps.se, theirs["difference_se"], tolerance)


@pytest.mark.parametrize(("name", "times"), [("tied", "months"), ("late", "entry, untied")])
def test_the_states_are_those_of_survivals_multistate_model(name, times):
    results, theirs = progression(times, ties="breslow"), RECORDED[name]
    causes = [results.causes[cause] for cause in ("progression", "death")]
    assert_allclose(np.hstack([in_their_order(c.params) for c in causes]), theirs["coef"], 1e-6)
    states = [results.survival(NEW, TIMES), *(c.cumulative_incidence(NEW, TIMES) for c in causes)]
    assert_allclose([item.predicted for item in states], theirs["states"], 1e-6)


@pytest.mark.parametrize(("times", "tolerance"), [("untied", 1e-6), ("months", 4e-3)])
def test_fine_and_grays_model_is_crrs(times, tolerance):
    """With ties crr keeps a time's events at risk of its censoring, and survival does not."""
    results = progression(times, family="fine_gray", ties="breslow")
    theirs = RECORDED[f"crr_{times}"]
    assert_allclose(in_their_order(results.params), theirs["coef"], tolerance)
    assert_allclose(in_their_order(results.bse), theirs["se"], 1e-3)
    assert_allclose(results.cumulative_incidence(NEW, TIMES).predicted, theirs["risk"], tolerance)


@pytest.mark.parametrize(
    ("name", "times", "terms"),
    [
        ("tied", "months", "plain"),
        ("late", "entry, untied", "plain"),
        ("strata", "months", "strata"),
    ],
)
def test_fine_and_grays_model_is_survivals(name, times, terms):
    results = progression(times, TERMS[terms], "fine_gray", ties="breslow")
    assert_allclose(in_their_order(results.params), RECORDED["finegray"][name], 1e-6)


def test_a_surveys_margins_are_those_of_svypredmeans():
    people, design = ssanova.datasets.load("nhanes"), ssanova.Survey("weight", "stratum", "psu")
    results = fit("diabetes ~ age + bmi + race + sex", people, "binomial", survey=design)
    for name, theirs in RECORDED["margins"].items():
        margins = results.standardize(name, theirs["levels"])
        assert_allclose(margins.predicted, theirs["mean"], 1e-6)
        assert_allclose(margins.se, theirs["se"], 0.02)
    observed = results.scenarios({"as observed": {}}, by="sex")
    assert_allclose(observed.predicted, RECORDED["observed"]["mean"], 1e-6)
