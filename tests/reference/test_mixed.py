"""Agreement with lme4 and mgcv, from the fits that make_mixed.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORD = json.loads((Path(__file__).parent / "mixed.json").read_text())
ROWS = pd.DataFrame(RECORD["rows"])


def fitted(case):
    data = ssanova.datasets.load("sleepstudy") if case.get("data") == "sleepstudy" else ROWS
    family = (
        sm.families.Binomial(sm.families.links.Probit()) if case.get("link") else case["family"]
    )
    return fit(case["formula"], data, family, var_weights="w" if case.get("weighted") else None)


@pytest.mark.parametrize("case", RECORD["lme4"], ids=lambda case: case["formula"])
def test_lme4(case):
    """Outside the Gaussian, lme4 maximises the likelihood and not the restricted one."""
    results, gaussian = fitted(case), case["family"] == "gaussian"
    assert results.converged
    assert_allclose(
        (results.params - case["coef"]) / case["se"], 0, atol=0.003 if gaussian else 0.1
    )
    assert_allclose(results.bse, case["se"], rtol=0.003 if gaussian else 0.05)
    components = results.variance_components["estimate"].droplevel(0)
    deviations = components[components.index.str.startswith("sd")]
    assert_allclose(np.sort(deviations), case["sd"], rtol=0.003 if gaussian else 0.07)
    assert_allclose(
        np.sort(components.filter(like="corr")), case["corr"], atol=0.003 if gaussian else 0.03
    )
    if gaussian:
        assert_allclose(
            results.predict(which="linear")[:40], case["fitted"], atol=0.002 * case["sd"][-1]
        )
        effects = next(iter(results.random_effects.values()))
        assert_allclose(
            np.sort(effects.iloc[:, 0]), case["effects"], atol=0.005 * max(case["effects"])
        )
        assert_allclose(np.sort(effects.iloc[:, 1]), case["effects_se"], rtol=0.005)


@pytest.mark.parametrize("method", ["auto", "reml"])
@pytest.mark.parametrize("case", RECORD["mgcv"], ids=lambda case: case["formula"])
def test_the_population_curve_is_mgcvs(case, method):
    results = fit(case["formula"], ROWS, case["family"], method=method, optimizer="newton")
    found = results.get_prediction(case["grid"], "linear")
    assert_allclose((found.predicted - case["estimate"]) / case["se"], 0, atol=0.5)
    assert_allclose(found.se, case["se"], rtol=0.12)
