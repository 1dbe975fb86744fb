"""Graded outcomes and models of the spread, against the fits that make_predictors.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("predictors.json").read_text())
ROWS = ssanova.datasets.load("nhanes")[:1500][["age", "sex", "race", "bmi", "sbp"]].dropna()
ROWS["weight"] = pd.cut(
    ROWS["bmi"], [0, 25, 30, 35, np.inf], labels=["lean", "over", "obese", "severe"]
)
ROWS["repeats"] = 1 + ROWS["age"] % 3


def check_coefficients(results, theirs, tolerance=1e-4, widening=1):
    def ours(name):
        return (
            name.replace("sexmale", "sex[T.male]")
            .replace(":", ": ")
            .replace("(Intercept)", "Intercept")
        )

    names = list(map(ours, theirs["coef"]))
    se = results.bse[names]
    assert_allclose((results.params[names] - list(theirs["coef"].values())) / se, 0, atol=tolerance)
    assert_allclose(se / widening, theirs["se"], tolerance)


@pytest.mark.parametrize(
    ("peer", "formula", "family"),
    [
        ("polr", "weight ~ age + sex + offset(sbp/100)", "ordinal"),
        ("multinom", "race ~ age + sex", "multinomial"),
    ],
)
def test_with_no_smooth_a_model_of_levels_is_rs(peer, formula, family):
    results, theirs = fit(formula, ROWS, family, freq_weights="repeats"), RECORDED[peer]
    check_coefficients(results, theirs)
    assert len(results.params) == len(theirs["coef"])
    assert_allclose(results.llf, theirs["llf"], 1e-9)
    assert_allclose(results.predict(ROWS[:3]), theirs["chances"], 1e-5)


def test_an_ordinal_random_intercept_is_clmms():
    rows, theirs = ssanova.datasets.load("sleepstudy"), RECORDED["clmm"]
    rows["grade"] = np.digitize(rows["Reaction"], [250, 300, 350], right=True)
    results = fit("grade ~ Days + (1|Subject)", rows, "ordinal")
    # Ours is restricted, which with 18 subjects adds about 3% to their deviation.
    assert_allclose(results.variance_components["estimate"], 1.03 * theirs["sd"], 0.03)
    assert_allclose((results.params - list(theirs["coef"].values())) / results.bse, 0, atol=0.1)
    assert_allclose(results.bse[:1], theirs["se"][:1], 0.06)


def test_a_gaussian_dispersion_is_nlmes_reml():
    results, theirs = (
        fit("sbp ~ age + sex + bmi", ROWS[:60], dispersion="~ sex + age"),
        RECORDED["gls"],
    )
    # gls takes the variances as known. Here 60 rows pay for their two slopes.
    check_coefficients(results, theirs, widening=np.sqrt(1 + 4 * 2 / 60))
    assert_allclose(results.predict(which="dispersion") ** 0.5, theirs["sd"], 1e-4)


@pytest.mark.parametrize(
    ("peer", "family"), [("BCCGo", "lms"), ("GA", "gamma"), ("IG", "inverse_gaussian")]
)
@pytest.mark.filterwarnings("ignore:.*of the fitted rows lie")
def test_centiles_are_gamlsss_but_for_the_restriction(peer, family):
    boys, theirs = ssanova.datasets.load("dutch_boys").query("age > 5"), RECORDED[peer]
    skewness = {"skewness": "~ age"} if family == "lms" else {}
    results = fit("bmi ~ age", boys, family, dispersion="~ age", **skewness)
    assert_allclose(results.llf, theirs["llf"], atol=1)
    assert_allclose(
        results.centiles(boys.iloc[[0, 1999, 3999]], [3, 50, 97]), theirs["centiles"], 1e-3
    )
    assert_allclose(results.zscores(boys[:5]), theirs["z"], atol=5e-3)
