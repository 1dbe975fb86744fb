"""Conditional Poisson regression, against the GLM with a factor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.arange(300) // 5
    x, z, years = rng.normal(size=300), rng.uniform(size=300), rng.uniform(1, 2, 300)
    eta = 1 + rng.normal(0, 0.5, 60)[g] + 0.3 * x + np.sin(5 * z) + rng.normal(0, 0.2, 300)
    columns = {"g": g, "x": x, "z": z, "years": years, "town": g // 3}
    return pd.DataFrame(columns | {"y": rng.poisson(years * np.exp(eta))})


@pytest.mark.parametrize(("family", "scale"), [("poisson", None), ("quasipoisson", "X2")])
@pytest.mark.filterwarnings("ignore:y varies 1.9 times")
def test_it_equals_the_glm_with_a_factor(data, family, scale):
    ours = fit("y ~ x + z + strata(g)", data, family, exposure="years")
    model = smf.glm("y ~ x + z + C(g)", data, family=sm.families.Poisson(), exposure=data["years"])
    theirs = model.fit(scale=scale)
    for name in ("params", "bse"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[["x", "z"]], rtol=1e-5)
    for name in ("deviance", "df_resid", "scale", "fittedvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)
    wanted = theirs.get_prediction(data[:9], exposure=data["years"][:9])
    assert_allclose(ours.get_prediction(data[:9]).se, wanted.se_mean, rtol=1e-5)


def test_so_does_a_smooth_and_its_smoothing(data):
    one, other = (
        fit(f"y ~ x + s(z) + {term}", data, "quasipoisson", method="reml")
        for term in ("strata(g)", "C(g)")
    )
    curves = [item.effect_curve("z", 0.5, values=[0.1, 0.3, 0.9]) for item in (one, other)]
    assert_allclose(*([item.predicted, item.se] for item in curves), rtol=0.01)


def test_empty_strata_change_nothing(data):
    empty = data[:100].assign(g=data["g"] + 100, y=0)
    one, other = (
        fit("y ~ x + s(z) + strata(g)", rows, "quasipoisson")
        for rows in (data, pd.concat([empty, data], ignore_index=True))
    )
    for name in ("params", "bse", "scale", "df_resid", "edf"):
        assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-4)
    assert "100 rows in 20 strata with no events" in other.summary().extra_txt


def test_a_new_stratum_and_a_design_are_remarked(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    results = fit("y ~ x + strata(g)", data, "poisson", **options)
    assert "stratum's own level" in results.summary().extra_txt
    with pytest.warns(ssanova.SSANOVAWarning, match="2 rows are in strata that were not fitted"):
        found = results.predict(data[:2].assign(g=-1))
    assert_allclose(found, results.predict(data[:2].drop(columns="g")))


def test_strata_of_single_rows_are_refused(data):
    with pytest.raises(ssanova.SSANOVAError, match="Use fewer strata"):
        fit("y ~ x + strata(row)", data.assign(row=data.index), "poisson")
