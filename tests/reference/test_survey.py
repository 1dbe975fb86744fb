"""Surveys and pooled imputations, against the fits that make_survey.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("survey.json").read_text())
ROWS = ssanova.datasets.load("nhanes")[::8].assign(
    y=lambda d: d["diabetes"].map({"yes": 1.0, "no": 0.0}).astype(float),
    units=lambda d: 4 + d["stratum"] % 3,
    lone=lambda d: d["stratum"].mask((d["stratum"] == 92) & (d["psu"] == 3), 1),
    unit=lambda d: d["stratum"] * 10 + d["psu"],
    domain=lambda d: (d["age"] >= 40) & (d["unit"] != 911),
    west=lambda d: (d["stratum"] > 92) | (d["lone"] == 1),
    others=lambda d: d["lone"] != 1,
)
FORMULAS = {
    "binomial": "y ~ age + bmi + sex",
    "gaussian": "sbp ~ age + bmi + sex",
    "gamma": "sbp ~ age + bmi + sex",
    "cox": "Surv(age, y) ~ bmi + sex",
}


@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize("case", RECORDED["surveys"], ids=lambda case: str(case["survey"]))
def test_a_survey_is_svyglms_or_svycoxphs(case, family):
    data, arguments = ROWS, case["survey"]
    if case["ratios"]:
        ratios = np.array(case["ratios"])[:, pd.factorize(ROWS["unit"])[0]]
        columns = {f"r{i}": row * ROWS["weight"] for i, row in enumerate(ratios)}
        data, arguments = ROWS.assign(**columns), arguments | {"replicates": list(columns)}
    survey = ssanova.Survey("weight", **arguments)
    results = fit(FORMULAS[family], data, family, survey=survey, subset=case["subset"])
    theirs = case["fits"][family]
    names = [
        {"Intercept": "(Intercept)", "sex[T.male]": "sexmale"}.get(n, n)
        for n in results.params.index
    ]
    order = [list(theirs["coef"]).index(name) for name in names]
    assert_allclose(results.params, np.array(list(theirs["coef"].values()))[order], 1e-6)
    assert_allclose(results.bse, np.array(theirs["se"])[order], 1e-6)
    assert results.df_design == case["df"]
    assert family != "binomial" or results.df_resid == case["df_resid"]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("sbp ~ age + bmi", "gaussian"),
        ("y ~ sbp + bmi", "binomial"),
        ("Surv(age, y) ~ sbp + bmi", "cox"),
    ],
)
def test_a_pool_is_mices(formula, family):
    results = ssanova.pool([fit(formula, one, family) for one in RECORDED["imputations"]])
    table = results.summary().parametric
    found = [table["coef"], table["se"] ** 2, table["df"], results.fmi]
    assert_allclose(found, list(RECORDED["pooled"][family].values()), 1e-6)
