"""Joint tests whose covariance comes from few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssanova
from ssanova import SSANOVAError, Survey
from tests.support import fit

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}


def balanced(units, levels):
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(units), levels)
    columns = {"psu": psu, "g": np.tile(list("abcdefghi")[:levels], units), "w": 1.0}
    return pd.DataFrame(columns | {name: rng.normal(size=len(psu)) for name in "xy"})


def said(results):
    return " ".join(results.summary().as_text().split())


def test_a_factor_in_a_balanced_survey_gets_hotellings_exact_test():
    data = balanced(16, 5)
    wide = data.pivot(index="psu", columns="g", values="y").to_numpy()
    differences = wide[:, 1:] - wide[:, :1]
    mean = differences.mean(axis=0)
    t_squared = 16 * mean @ np.linalg.solve(np.cov(differences.T), mean)
    expected = pytest.approx(stats.f.sf(t_squared * 12 / (15 * 4), 4, 12))
    results = fit("y ~ g", data, survey=Survey("w", psu="psu"))
    assert results.anova().at["g", "p"] == expected
    assert results.wald_test(np.eye(5)[1:]).pvalue == expected
    # With nothing missing, Barnard and Rubin's rule gives 16 / 18 of the df.
    pooled = stats.f.sf(t_squared * 12 / (15 * 4), 4, 12 * 16 / 18)
    with pytest.warns(ssanova.SSANOVAWarning, match="do not differ"):
        copies = ssanova.pool([results] * 3)
    assert copies.anova().at["g", "p"] == pytest.approx(pooled, rel=1e-3)


def test_the_default_adjusts_for_clusters():
    results = fit("y ~ s(x) + g", balanced(24, 5), **CLUSTERED)
    statistic, p = results.anova().loc["g", ["statistic", "p"]]
    assert p == pytest.approx(stats.f.sf(statistic * 20 / (23 * 4), 4, 20))
    assert "too small" not in said(results)


def test_more_coefficients_than_the_design_has_df_get_no_test():
    results = fit("y ~ g", balanced(6, 9), survey=Survey("w", psu="psu"))
    assert np.isnan(results.anova().at["g", "p"])
    assert "g has no test: it has 8 coefficients, and the clusters give 5 df" in said(results)
    with pytest.raises(SSANOVAError, match="8 degrees of freedom, and the clusters give only 5"):
        results.wald_test(np.eye(9)[1:])


@pytest.mark.parametrize(("units", "warned"), [(24, True), (200, False)])
def test_statsmodels_test_is_flagged_where_it_rejects_too_often(units, warned):
    results = fit("y ~ x + g", balanced(units, 5), **CLUSTERED)
    assert ("the p of g is too small" in said(results)) == warned


@pytest.mark.parametrize("terms", ["arm + x", "arm + s(x)"])
@pytest.mark.parametrize("method", ["auto", "reml"])
def test_a_smooth_of_few_groups_has_the_intervals_of_a_random_intercept(terms, method, tmp_path):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(8), np.arange(8, 16))
    data = {"g": pd.Categorical(g), "arm": g % 2, "x": rng.uniform(size=len(g))}
    data["y"] = rng.normal(size=8)[g] + np.sin(4 * data["x"]) + rng.normal(size=len(g))
    smooth, bar = (fit(f"y ~ {terms} + {own}", data, method=method) for own in ("s(g)", "(1|g)"))
    smooth.save(tmp_path / "model")
    for results in (smooth, ssanova.load(tmp_path / "model")):
        assert_allclose(results.conf_int(), bar.conf_int(), atol=0.03 * bar.bse.min())
        assert results.summary().parametric.at["arm", "df"] == pytest.approx(6, abs=0.2)
    assert smooth.anova().at["s(g)", "p"] < 1e-4


def test_the_default_uses_students_t_with_a_smooth_and_an_estimated_dispersion(data):
    def critical(terms, family="gaussian", **options):
        results = fit(terms, data[:24], family, **options)
        return np.ptp(results.conf_int().loc["z"]) / results.bse["z"] / 2, results.df_resid

    found, df = critical("y ~ s(x) + z")
    assert found == pytest.approx(stats.t.ppf(0.975, df))
    others = [critical("y ~ x + z"), critical("count ~ s(x) + z", "poisson")]
    others += [
        critical("y ~ s(x) + z", **options) for options in ({"method": "reml"}, {"scale": 1})
    ]
    assert_allclose([item[0] for item in others], stats.norm.ppf(0.975))
