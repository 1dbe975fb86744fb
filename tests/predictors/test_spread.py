"""Models of the dispersion, centiles and z-scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.studies import predictors
from tests.support import fit


@pytest.fixture(scope="module")
def boys():
    data = ssanova.datasets.load("dutch_boys")
    return data, fit("bmi ~ s(age)", data, "lms", dispersion="~ s(age)", skewness="~ s(age)")


def test_a_constant_dispersion_is_least_squares(data):
    results, theirs = fit("y ~ x + g", data, dispersion="~ 1"), smf.ols("y ~ x + g", data).fit()
    assert_allclose(results.conf_int().loc[theirs.params.index], theirs.conf_int(), atol=1e-4)
    assert_allclose(np.exp(results.params["dispersion: Intercept"]), theirs.scale, 1e-6)
    limits = theirs.get_prediction(data[:5]).conf_int(obs=True)
    assert_allclose(results.get_prediction(data[:5]).conf_int(obs=True), limits, atol=1e-3)
    assert_allclose(results.zscores(), fit("y ~ x + g", data).zscores(), 1e-5)


def test_a_surveys_dispersion_gives_back_each_rows_weighted_leverage(data):
    """Then it is unbiased, since the weighted squares have the mean ``sum(w (1 - h))``."""
    data = data[:30].assign(w=np.random.default_rng(0).lognormal(size=30))
    results = fit("y ~ x + g", data, dispersion="~ 1", survey=ssanova.Survey("w"))
    theirs = smf.wls("y ~ x + g", data, weights=data["w"]).fit()
    leverage = np.square(np.linalg.qr(theirs.model.wexog)[0]).sum(axis=1)
    expected = theirs.ssr / (data["w"] @ (1 - leverage))
    assert_allclose(np.exp(results.params["dispersion: Intercept"]), expected, 1e-5)


def test_in_each_band_of_age_three_per_cent_lie_beyond_the_outer_centiles(boys):
    data, results = boys
    centiles = results.centiles(data, [3, 97])
    beyond = pd.DataFrame({"below": data["bmi"] < centiles[3], "above": data["bmi"] > centiles[97]})
    bands = beyond.groupby(pd.cut(data["age"], [0, 0.25, 1, 2, 5, 10, 14, 22]), observed=True)
    assert (2.3 * np.sqrt(0.03 * 0.97 / bands.size()) > (bands.mean() - 0.03).abs().T).all(
        axis=None
    )
    assert results.edf["s(age)"] < 20  # infancy does not make adolescence wave


def test_centiles_and_zscores_are_the_published_formulas_of_l_m_and_s(boys):
    results, new = boys[1], pd.DataFrame({"age": [0.5, 7, np.nan, 18]}, list("abcd"))
    power, median, spread = (results.predict(new, it) for it in ("skewness", "mean", "dispersion"))
    top = results.centiles(new, 97)[97]
    assert_allclose(top, median * (1 + power * spread * stats.norm.ppf(0.97)) ** (1 / power))
    assert_allclose(results.zscores(new.assign(bmi=top)), stats.norm.ppf(0.97) + 0 * top)
    both = results.get_centiles(new, [50, 97]).summary_frame()
    assert_allclose(both.loc[50], results.get_prediction(new).summary_frame(), 1e-6)
    assert_allclose(both.loc[97, "mean"], top)


def test_prediction_intervals_follow_the_spread_which_the_warning_offers():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 18, 2000)
    data = pd.DataFrame(
        {"age": age, "weight": (4 + 3.3 * age) * (1 + 0.15 * rng.normal(size=2000))}
    )
    with pytest.warns(SSANOVAWarning, match=r"dispersion='~ s\(age\)'"):
        plain = fit("weight ~ s(age)", data)
    assert plain.get_prediction({"age": [0.5]}).conf_int(obs=True).min() < 0
    results, ages = fit("weight ~ s(age)", data, dispersion="~ s(age)"), np.array([0.5, 9, 17])
    truth = np.outer(4 + 3.3 * ages, 1 + 0.15 * stats.norm.ppf([0.025, 0.975]))
    assert_allclose(results.get_prediction({"age": ages}).conf_int(obs=True), truth, 0.05)
    assert ssanova.compare(plain, results).loc[2, "tested"] == "dispersion: s(age)"


def test_centiles_warn_where_the_fitted_rows_contradict_them(boys):
    results = fit("bmi ~ s(age)", boys[0].query("age > 5"), dispersion="~ s(age)")
    with pytest.warns(SSANOVAWarning, match="below centile 3.*try family='lms'"):
        results.centiles({"age": [10]}, [3, 97])


def test_lms_warns_of_a_distribution_that_spills_over_zero():
    y = np.random.default_rng(0).uniform(size=1000)
    with pytest.warns(SSANOVAWarning, match="falls on no positive outcome"):
        fit("y ~ 1", {"y": y}, "lms")


def test_a_random_intercept_widens_the_centiles_of_the_population():
    data = ssanova.datasets.load("sleepstudy")
    results = fit("Reaction ~ Days + (1|Subject)", data)
    spread = np.diff(results.centiles({"Days": [3]}, [50, 100 * stats.norm.cdf(1)]))
    assert_allclose(spread.item(), np.linalg.norm(results.variance_components["estimate"]))


@pytest.mark.parametrize("seed", [26, 37])
def test_the_dispersion_stays_smooth_beside_a_long_tail(seed):
    assert predictors.one_run("gamma dispersion", 0, seed)["centile"][0] < 0.3


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"dispersion": "y ~ x"}, "with no outcome"),
        ({"dispersion": 2.0}, "with no outcome"),
        ({"dispersion": "~ x - 1"}, "Remove any - 1"),
        ({"dispersion": "~ (1|g)"}, "Remove any"),
        ({"dispersion": "~ s(agee)"}, "no column 'agee'"),
        ({"dispersion": "~ y"}, "both the outcome and a predictor"),
        ({"skewness": "~ x"}, "for family='lms'"),
        ({"dispersion": "~ x", "scale": 2}, "Leave it out"),
        ({"family": "lms"}, "needs positive values"),
    ],
)
def test_a_refusal_names_its_remedy(data, options, remedy):
    with pytest.raises(SSANOVAError, match=remedy):
        fit("y ~ s(x)", data, **options)
