import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from ssanova.inference.hypotheses.chisquare import weighted_tail
from tests.support import fit, mixed_data

F = sm.families


@pytest.mark.parametrize("df", [None, 8])
@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 0.3, 0.1, 0.05], 1 / np.arange(1, 30)])
def test_weighted_chi_square_tail_matches_simulation(weights, df):
    rng, weights = np.random.default_rng(0), np.array(weights, dtype=float)
    draws = (
        rng.chisquare(1, (200_000, len(weights)))
        @ weights
        / (rng.chisquare(df, 200_000) / df if df else 1)
    )
    for point in (weights.sum(), *np.quantile(draws, [0.2, 0.95, 0.99])):
        assert weighted_tail(point, weights, df) == pytest.approx(np.mean(draws > point), rel=0.06)
    ends = np.array([1e-6, 0.5, 3.0, 300.0])
    exact = stats.chi2.sf(ends, 3) if df is None else stats.f.sf(ends / 3, 3, df)
    assert_allclose([weighted_tail(end, np.ones(3), df) for end in ends], exact, rtol=1e-7)


def test_a_smooth_of_two_levels_gives_the_t_test(data):
    expected = smf.ols("y ~ x + h", data).fit()
    results = fit("y ~ x + s(h)", data, lambdas={"s(h)": 1e-12})
    assert results.anova().at["s(h)", "p"] == pytest.approx(expected.pvalues["h[T.v]"], rel=1e-6)


def test_anova_finds_what_is_there(data):
    table = fit("y ~ s(x)*s(z) + s(w) + g", data).anova()
    assert list(table.columns) == ["edf", "statistic", "p", "p_nonlinear"]
    assert (table.loc[["s(x)", "s(z)", "s(x):s(z)", "g"], "p"] < 1e-3).all()
    assert table.at["s(x)", "p_nonlinear"] < 1e-10
    assert min(table.at["s(w)", "p"], table.at["s(z)", "p_nonlinear"]) > 0.05


def test_a_factor_gets_statsmodels_joint_wald_test(data):
    expected = (
        smf.glm("binary ~ x + g", data, family=F.Binomial())
        .fit(tol=1e-13)
        .wald_test_terms(scalar=True)
        .table
    )
    table = fit("binary ~ x + g", data, "binomial").anova()
    assert_allclose(
        table.loc[["g", "x"], ["statistic", "p"]],
        expected.loc[["g", "x"], ["statistic", "pvalue"]],
        1e-6,
    )


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", F.Gaussian()),
        ("binary", F.Poisson()),
        ("binary", F.Binomial(F.links.Probit())),
        ("positive", F.Gamma(F.links.Log())),
    ],
)
def test_robust_errors_and_contrasts_equal_statsmodels(data, outcome, family, cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": data["id"]} if cov_type == "cluster" else None,
    }
    theirs = smf.glm(f"{outcome} ~ x + g", data, family=family).fit(
        tol=1e-15, tol_criterion="params", **options
    )
    ours = fit(f"{outcome} ~ x + g", data, family, **options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-10)
    rows = theirs.model.exog
    assert_allclose(
        ours.contrast(data[1:9], data[:1]).se, theirs.t_test(rows[1:9] - rows[0]).sd, rtol=1e-6
    )


def test_hc1_equals_least_squares(data):
    assert_allclose(
        fit("y ~ x + g", data, cov_type="HC1").bse,
        smf.ols("y ~ x + g", data).fit(cov_type="HC1").bse,
    )


def test_robust_poisson_gives_risk_ratios(data):
    results = fit("binary ~ h", data, "poisson", cov_type="HC0")
    risks = data.groupby("h")["binary"].mean()
    assert results.summary().parametric.at["h[T.v]", "ratio"] == pytest.approx(
        risks["v"] / risks["u"]
    )
    assert "risk ratio" in results.summary().as_text()


def test_clustering_is_carried_into_bands_and_tests():
    """Copying every row must not make anything more certain."""
    data = mixed_data(600)
    lambdas = {"s(x)": 1e-5, "s(w)": 1e-5}
    once = fit("y ~ s(x) + s(w)", data, lambdas=lambdas, cov_type="HC1")
    copies = data.loc[data.index.repeat(4)].reset_index()
    clustered = fit(
        "y ~ s(x) + s(w)", copies, lambdas=lambdas, cov_type="cluster", cov_kwds={"groups": "index"}
    )
    assert_allclose(clustered.get_prediction(data).se, once.get_prediction().se, rtol=0.15)
    assert_allclose(clustered.anova().loc["s(w)"], once.anova().loc["s(w)"], rtol=0.05)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(a)*s(b)", "gaussian", {}),
        ("y ~ s(a)*s(b)", "gaussian", {"cov_type": "HC1"}),
        ("y ~ s(a)*s(b) + (1|id)", "gaussian", {}),
        ("Surv(time, event) ~ s(a)*s(b)", "cox", {}),
    ],
)
def test_p_values_reach_a_limit_as_an_outlier_recedes(formula, family, options):
    rng = np.random.default_rng(0)
    a, b, noise = rng.standard_normal((3, 400))
    rows = pd.DataFrame({"b": b, "y": noise + 0.1 * (a + b), "id": np.arange(400) // 5})
    rows = rows.assign(time=rng.exponential(size=400), event=rows["y"] > 0)
    near, far = (
        fit(formula, rows.assign(a=[code, *a[1:]]), family, method="reml", **options).anova()
        for code in (99_999, 999_999)
    )
    assert_allclose(far[["p", "p_nonlinear"]], near[["p", "p_nonlinear"]], rtol=0.1)
