"""Cox models and matched sets, against the fits that make_survival.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("survival.json").read_text())
ROWS = ssanova.datasets.load("rotterdam")[::4].assign(**RECORDED["columns"])
ROWS["size"] = pd.Categorical(ROWS["size"], ["<=20", "20-50", ">50"])
pytestmark = pytest.mark.filterwarnings("ignore:.*weights .*numbers of people")


def assert_same_coefficients(results, case):
    """R orders the levels of `size` by its locale, so they are compared by name."""
    names = [name.replace("[T.", "").rstrip("]") for name in results.params.index]
    order = [list(case["coef"]).index(name) for name in names]
    assert_allclose(results.params, np.array(list(case["coef"].values()))[order], 1e-6, 1e-8)
    assert_allclose(results.bse, np.array(case["se"])[order], 1e-6)
    assert_allclose([-results.null_deviance / 2, results.llf], case["loglik"], 1e-9)


@pytest.mark.parametrize("case", RECORDED["cox"], ids=lambda c: f"{c['formula']} {c['ties']}")
def test_a_cox_model_is_coxphs(case):
    options = {"ties": case["ties"], "var_weights": case["weights"]}
    if case["robust"]:
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": case["cluster"]}}
        options |= clustered if case["cluster"] else {"cov_type": "HC0"}
    results = fit(case["formula"], ROWS, "cox", **options)
    assert_same_coefficients(results, case)
    assert results.concordance == pytest.approx(case["concordance"], abs=1e-9)
    assert_allclose(results.resid_martingale[:40], case["martingale"], atol=1e-6)
    assert_allclose(results.resid_deviance[:40], case["deviance"], atol=1e-6)
    curves = results.survival(ROWS.iloc[[2, 399, 699]], case["times"])
    assert_allclose([curves.predicted, curves.se], [case["survival"], case["survival_se"]], 1e-6)
    if case["zph"]:
        assert_allclose(results.test_proportional_hazards()["chisq"], case["zph"], 1e-5)


@pytest.mark.parametrize("case", RECORDED["matched"], ids=lambda case: case["formula"])
def test_matched_sets_are_clogits(case):
    assert_same_coefficients(fit(case["formula"], ROWS, "conditional_logistic"), case)


def test_an_effect_that_varies_with_time_is_coxphs():
    results = fit("Surv(years, death) ~ age + hormon + age:log(years)", ROWS, "cox")
    assert_allclose([results.params, results.bse], list(RECORDED["varying"].values()), 1e-6)


def test_a_frailty_of_known_variance_is_coxphs():
    lambdas = {"s(C(centre))": 1 / 0.2 / len(ROWS)}
    results = fit("Surv(dtime, death) ~ age + hormon + (1|centre)", ROWS, "cox", lambdas=lambdas)
    assert_allclose([results.params, results.bse], list(RECORDED["frailty"].values()), 1e-4)
    assert results.variance_components["estimate"].item() == pytest.approx(np.sqrt(0.2))


@pytest.mark.parametrize("method", ["auto", "reml"])
def test_a_curve_is_near_mgcvs(method):
    results = fit("Surv(dtime, death) ~ s(age) + s(nodes) + hormon", ROWS, "cox", method=method)
    found, (curve, se) = (
        results.get_component("s(age)", {"age": range(30, 90, 10)}),
        RECORDED["smooth"].values(),
    )
    assert_allclose((found.predicted - curve) / se, 0, atol=0.6)
    assert_allclose(found.se, se, rtol=0.25)
