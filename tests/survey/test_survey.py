"""Surveys with smooths, domains, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, Survey
from tests.support import assert_same_fit, fit

NHANES = ssanova.datasets.load("nhanes")
DESIGN = Survey("weight", strata="stratum", psu="psu")
FORMULA = "diabetes ~ s(bmi) + s(age) + sex"


def diabetes(data=NHANES, survey=DESIGN, formula=FORMULA, **options):
    return fit(formula, data, "binomial", survey=survey, **options)


def jackknifed(data):
    columns, sizes = {}, data.groupby("stratum")["psu"].transform("nunique")
    for (stratum, psu), _ in data.groupby(["stratum", "psu"]):
        ratio = np.where(data["stratum"] == stratum, (data["psu"] != psu) * sizes / (sizes - 1), 1)
        columns[f"r{stratum}_{psu}"] = data["weight"] * ratio
    return data.assign(**columns), Survey(
        "weight", replicates=list(columns), replicate_type="jackknife"
    )


@pytest.fixture(scope="module")
def results():
    return diabetes()


def test_the_scale_of_the_weights_and_the_numbering_of_units_change_nothing(results):
    other = NHANES.sample(frac=1, random_state=0).assign(
        weight=lambda d: d["weight"] / 7e4, psu=lambda d: d["psu"] - 10 * d["stratum"]
    )
    assert_same_fit(results, diabetes(other), NHANES.dropna(), 2e-3)
    assert results.edf.sum() < 12 and results.df_design == 17
    assert_allclose(results.conf_int()[1] - results.params, 2.109816 * results.bse, 1e-6)


def test_a_domain_is_the_same_as_no_weight_and_not_as_a_filter():
    inside = (NHANES["race"] == "Mexican") & (NHANES["age"] > 50)
    domain, formula = diabetes(subset=inside, formula="diabetes ~ bmi"), "diabetes ~ bmi"
    for same in (
        NHANES.assign(weight=NHANES["weight"] * inside),
        NHANES.assign(bmi=NHANES["bmi"].where(inside)),
    ):
        assert_same_fit(domain, diabetes(same, formula=formula))
    assert domain.df_design < 17
    with pytest.raises(SSANOVAError, match=r"stratum = \d+.* has one psu.*subset="):
        diabetes(NHANES[inside], formula=formula)


def test_replicates_agree_with_the_design_that_made_them(results):
    other = diabetes(*jackknifed(NHANES))
    one, two = (item.ratio_curve("bmi", 25, values=[20, 30, 40]) for item in (results, other))
    assert_allclose((one.predicted - two.predicted) / one.se, 0, atol=0.3)
    assert_allclose(one.se, two.se, rtol=0.1)
    assert other.df_design == 17


def test_descriptions_are_weighted(results, tmp_path):
    rows = NHANES.loc[results.fittedvalues.index]
    weights, ordered = rows["weight"], rows.sort_values("bmi")
    median = ordered["bmi"][ordered["weight"].cumsum() >= weights.sum() / 2].iloc[0]
    assert results.ratio_curve("bmi", values=[median]).predicted == 1
    assert np.average(results.get_component("s(age)").predicted, weights=weights) == pytest.approx(
        0, abs=1e-9
    )
    risk = np.average(results.predict(rows.assign(bmi=30)), weights=weights)
    assert_allclose(
        [results.standardize("bmi", [30], data=d).predicted[0] for d in (None, rows)], risk
    )
    results.report(tmp_path / "report.html")
    page, share = (
        (tmp_path / "report.html").read_text(),
        np.average(rows["sex"] == "male", weights=weights),
    )
    assert f"{share:.1%}" in page and "31 PSUs in 14 strata" in page and "17 degrees" in page
    results.save(tmp_path / "model")
    assert ssanova.load(tmp_path / "model").summary().as_text() == results.summary().as_text()
    assert "AIC" not in results.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("sbp ~ s(bmi)*sex", "gaussian"),
        ("sbp ~ s(age) + s(race)", "negative_binomial"),
        ("diabetes ~ s(bmi)", "poisson"),
        ("Surv(age, diabetes) ~ s(bmi) + sex", "cox"),
    ],
)
def test_every_family_takes_a_design(formula, family):
    results = fit(formula, NHANES, family, survey=DESIGN)
    assert (
        results.converged and results.cov_type == "survey" and results.anova()["p"].iloc[0] < 0.05
    )
    assert "Design df" in results.summary().as_text()


def test_calibrated_replicates_need_their_factors_and_may_be_negative(data):
    rng = np.random.default_rng(0)
    columns = {f"r{k}": data["t"] * rng.uniform(0.4, 1.6, 300) for k in range(20)}
    rows, design = data.assign(**columns), {"weights": "t", "replicates": list(columns)}
    with pytest.raises(SSANOVAError, match="rscales=.*'sdr'"):
        fit("y ~ x", rows, survey=Survey(**design, replicate_type="jkn"))
    # As in R's survey, a refit leaves out a row whose weight is negative.
    found, expected = (
        fit("y ~ x", rows.assign(r0=rows["r0"].mask(rows.index == 0, weight)), survey=survey).bse
        for weight, survey in (
            (-1, Survey(**design, replicate_type="sdr")),
            (0, Survey(**design, scale=0.1, rscales=2)),
        )
    )
    assert_allclose(found, expected)


def test_a_subset_is_a_mask_a_column_or_labels(data):
    data = data.set_axis(np.arange(300) + 1000).assign(high=lambda d: d["z"] > 0.5)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    expected = fit("y ~ s(x)", data[data["high"]], var_weights="t", **options)
    gaps = data["high"].astype("boolean").where(data["high"])
    for subset in (
        data["high"][::-1],
        data["high"].to_numpy(),
        "high",
        data.index[data["high"]],
        gaps,
    ):
        assert_same_fit(
            fit("y ~ s(x)", data, subset=subset, var_weights=data["t"].to_numpy(), **options),
            expected,
        )
    for subset, text in (
        (data["z"], "True or False"),
        (data["z"] > 2, "no row"),
        ([True], "shape"),
    ):
        with pytest.raises(SSANOVAError, match=text):
            fit("y ~ x", data, subset=subset)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: Survey(NHANES["weight"]), "name of a column"),
        (lambda: Survey("weight", replicates=["a", "b"]), "replicate_type"),
        (lambda: Survey("weight", replicates=["a", "b"], replicate_type="fay"), "rho="),
        (
            lambda: Survey("weight", "stratum", replicates=["a", "b"], replicate_type="brr"),
            "Leave out",
        ),
        (lambda: Survey("weight", lonely="drop"), "'adjust'"),
        (lambda: Survey("weight", mse=True), "mse= needs replicates="),
        (lambda: Survey("weight", scale=0.5), "scale= needs replicates="),
        (lambda: Survey("weight", replicates=["a", "b"], replicate_type="other"), "scale= or"),
        (lambda: Survey("weight", replicates=["a", "b"], scale=0), "positive"),
        (lambda: Survey("weight", replicates=["a", "b"], rscales=[1, 2, 3]), "each of the 2"),
        (lambda: Survey("weight", replicates=["a", "b"], rscales=[1, -1]), "not negative"),
        (lambda: Survey("weight", replicates=["a", "b"], scale=1, mse="no"), "True or False"),
        (lambda: diabetes(survey="weight"), "takes Survey"),
        (lambda: diabetes(survey=Survey("wieght")), "'weight'"),
        (lambda: diabetes(survey=Survey("weight", "education")), "education is missing in"),
        (lambda: diabetes(survey=Survey("weight", "stratum", "psu", fpc="age")), "same throughout"),
        (lambda: diabetes(NHANES.assign(weight=-1.0)), "not negative"),
        (
            lambda: diabetes(
                survey=Survey("weight", replicates=["psu", "age"], replicate_type="brr")
            ),
            "multiply",
        ),
        (lambda: diabetes(subset=NHANES["psu"] == 1), "no degrees of freedom"),
        (lambda: diabetes(cov_type="HC0"), "Leave out cov_type"),
        (lambda: diabetes(freq_weights="psu"), "own weights"),
        (lambda: diabetes(formula="diabetes ~ age + (1|race)"), "psu="),
    ],
)
def test_a_bad_design_is_refused(call, text):
    with pytest.raises(SSANOVAError, match=text):
        call()
