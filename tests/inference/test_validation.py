"""Measures of skill, resampling and projection, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.studies.validation import NOISE, cohort
from tests.support import fit, mixed_data

PEOPLE = cohort(500, np.random.default_rng(1), 20)
LINES = "age + log(marker) + smoker"


def test_calibration_is_a_glm_with_robust_errors():
    results = fit(f"visits ~ {LINES}", PEOPLE[:250], "quasipoisson", exposure="years")
    new = PEOPLE[250:]
    table = results.evaluate(new, groups="centre").summary_frame()
    log_rate = np.log(results.predict(new) / new["years"]).to_numpy()
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": new["centre"]}}
    years = new["years"].to_numpy()  # older statsmodels cannot cluster with a Series as exposure
    line = sm.GLM(new["visits"], sm.add_constant(log_rate), sm.families.Poisson(), exposure=years)
    line = line.fit(**robust)
    expected = line.params.iloc[1], line.bse.iloc[1]
    assert_allclose(table.loc["calibration_slope"][:2], expected, rtol=3e-3)
    ratio = new["visits"].sum() / results.predict(new).sum()
    assert table["value"][1:].tolist() == approx([np.log(ratio), ratio])


def test_errors_by_a_horizon_are_those_of_the_jackknife():
    results = fit(f"Surv(time, cause) ~ {LINES}", PEOPLE[:400], "cox", event=1)
    new = PEOPLE[400:].assign(time=lambda rows: np.ceil(2 * rows["time"]) / 2, w=1.0)
    weighted = fit(
        f"Surv(time, cause) ~ {LINES}", PEOPLE[:400].assign(w=1), "cox", event=1, freq_weights="w"
    )
    table = results.evaluate(new, time=4).summary_frame()
    nudged = [new.assign(w=1 + 1e-5 * (new.index == row)) for row in new.index]
    values = [weighted.evaluate(rows, time=4).summary_frame()["value"] for rows in nudged]
    influence = (np.array(values) - table["value"].to_numpy()) / 1e-5
    assert_allclose(table["se"], np.sqrt((influence**2).sum(axis=0) * 100 / 99), rtol=2e-3)


def test_bins_by_a_horizon_are_kaplan_and_meiers():
    results = fit(f"Surv(time, ended) ~ {LINES}", PEOPLE, "cox")
    found = results.evaluate(PEOPLE, time=5, bins=2).calibration
    is_high = (risk := results.predict()) > risk.median()
    for (_, rows), (_, own) in zip(PEOPLE.groupby(is_high), found.iterrows(), strict=True):
        curve = sm.SurvfuncRight(rows["time"], rows["ended"])
        last = np.searchsorted(curve.surv_times, 5) - 1
        assert own["observed"] == approx(1 - curve.surv_prob[last])
        assert own["upper"] - own["lower"] == approx(3.92 * curve.surv_prob_se[last], rel=0.05)


def test_net_benefit_counts_true_and_false_positives():
    results = fit(f"sick ~ {LINES}", PEOPLE, "binomial")
    found, treated = results.evaluate(PEOPLE), results.predict() >= 0.2
    gain = np.where(PEOPLE["sick"], 1, -0.25)
    assert_allclose(
        found.net_benefit.loc[0.2], [np.mean(gain * treated), gain.mean(), 0], atol=1e-12
    )
    assert len(found.plot_net_benefit().axes[0].lines) == 3
    with pytest.raises(SSANOVAError, match="is for a risk"):
        fit(f"age ~ {NOISE[0]}", PEOPLE).evaluate(PEOPLE).plot_net_benefit()


def test_the_calibration_curve_follows_a_bend_that_the_model_missed():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=20_000)
    data = pd.DataFrame({"x": x, "y": x**2 + rng.normal(0, 0.3, len(x))})
    results = fit("y ~ x", data)
    curve = results.evaluate(data).calibration_curve
    truth = ((curve["predicted"] - results.params.iloc[0]) / results.params["x"]) ** 2
    assert_allclose(curve["observed"], truth, atol=0.02)
    assert (curve["upper"] - curve["lower"]).max() < 0.05


def test_trials_count_as_the_people_that_they_are():
    data = mixed_data()
    counts = np.append(data["events"], data["others"])
    long = pd.concat([data.assign(y=1), data.assign(y=0)], ignore_index=True)
    long = long.loc[long.index.repeat(counts)]
    grouped = fit("cbind(events, others) ~ x + z", data, "binomial").evaluate(data)
    single = fit("y ~ x + z", long, "binomial").evaluate(long)
    assert_allclose(grouped.summary_frame(), single.summary_frame(), atol=1e-7)


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_predictions_that_separate_or_do_not_vary_have_no_slope():
    data = PEOPLE.assign(old=PEOPLE["age"] > 60)
    for formula, rows in (("sick ~ 1", data), ("sick ~ age", data.assign(sick=data["old"]))):
        found = fit(formula, data, "binomial").evaluate(rows)
        assert found.summary_frame().loc["calibration_slope"].isna().all()
        assert found.calibration_curve is None


@pytest.mark.filterwarnings("ignore:Some values lie outside")
def test_leaving_out_each_group_repeats_the_whole_fit():
    data = PEOPLE.assign(region=PEOPLE["centre"] % 3, w=1 + PEOPLE["smoker"])
    formula, weights = "visits ~ s(age) + s(marker)", data["w"].to_numpy()
    found = fit(formula, data, var_weights=weights).validate(3, groups="region")
    losses = [
        len(rows) * fit(formula, data.drop(rows.index), var_weights="w").evaluate(rows).log_loss
        for _, rows in data.groupby("region")
    ]
    assert found.log_loss == approx(sum(losses) / len(data))
    assert "3 groups of region" in repr(found)


@pytest.mark.parametrize("plan", [{"folds": 5}, {"bootstrap": 10}])
def test_25_variables_of_noise_have_no_skill(plan):
    formula, values = f"coin ~ {' + '.join(NOISE)}", []
    for seed in range(6):
        results = fit(formula, cohort(200, np.random.default_rng(seed)), "binomial")
        values.append([results.evaluate(None).auc, results.validate(**plan).auc])
    apparent, validated = np.mean(values, axis=0)
    assert apparent > 0.68 and validated == approx(0.5, abs=0.04)


def test_a_subjects_rows_stay_together():
    rng, subject = np.random.default_rng(0), np.arange(400) // 8
    data = pd.DataFrame({"id": subject, "x": rng.normal(size=400)})
    data["y"] = rng.binomial(1, np.where(rng.random(50) < 0.5, 0.1, 0.9)[subject])
    results = fit("y ~ x + (1|id)", data, "binomial")
    assert results.evaluate(data).auc > 0.85
    assert results.validate(5).auc < 0.6 and results.validate(bootstrap=5).auc < 0.6


def test_progress_is_shown(capsys):
    fit("age ~ smoker", PEOPLE).validate(4, progress=True)
    assert "Validating" in capsys.readouterr().err


def test_doubtful_validation_warns():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}}
    found = fit("sick ~ age", PEOPLE, "binomial", **clustered).evaluate(PEOPLE)
    with pytest.warns(SSANOVAWarning, match="groups="):
        found.summary_frame()
    rare = PEOPLE.assign(
        job=np.where(PEOPLE.index == 7, "pilot", np.where(PEOPLE["smoker"], "a", "b"))
    )
    with pytest.warns(SSANOVAWarning, match="1 rows have a level.*index 7"):
        fit("age ~ job", rare).validate(3)
    many = cohort(3000, np.random.default_rng(0))
    early = (many["age"] > 60) & (many.index % 2 == 0) & (many["time"] > 1)
    many = many.assign(time=many["time"].mask(early, 1), ended=many["ended"] & ~early)
    with pytest.warns(SSANOVAWarning, match="high risk are censored sooner"):
        fit("Surv(time, ended) ~ age", many, "cox").evaluate(many, time=5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 5, "bootstrap": 5}, "Leave one out"),
        ({"folds": 1}, "folds=1 must be"),
        ({"bootstrap": True}, "bootstrap=True must be"),
        ({"groups": "smoker"}, "2 groups of smoker.*folds=2"),
        ({"groups": "center"}, "Did you mean 'centre'"),
        ({"groups": np.where(PEOPLE["smoker"], np.nan, PEOPLE["centre"])}, "is missing in"),
        ({"time": [2, 5]}, "one horizon"),
        ({"time": 1000}, "earlier time|follow-up"),
    ],
)
@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_refusals(arguments, message):
    data = PEOPLE.assign(ended=PEOPLE["ended"] & (PEOPLE["time"] < 8))
    with pytest.raises(SSANOVAError, match=message):
        fit("Surv(time, ended) ~ age", data, "cox").validate(**arguments)


@pytest.mark.parametrize(
    ("outcome", "name", "family"),
    [
        ("y", "gaussian", sm.families.Gaussian()),
        ("binary", "binomial", sm.families.Binomial()),
        ("positive", "gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_a_projection_is_a_glm_of_the_fitted_means(outcome, name, family):
    data = mixed_data()
    results = fit(f"{outcome} ~ s(x) + s(z) + g", data, name)
    x = pd.get_dummies(data[["z", "g"]], dtype=float)
    nearest = sm.GLM(results.fittedvalues, x, family).fit()
    assert results.project("z + g") == approx(nearest.deviance / nearest.null_deviance, rel=1e-5)
    assert results.project(f"{outcome} ~ g + s(z) + s(x)") == 0
    assert results.project("~ 1") == approx(1)
    for formula, message in (("s(w)", "no term|no column"), ("z ~ g", "another outcome")):
        with pytest.raises(SSANOVAError, match=message):
            results.project(formula)


@pytest.mark.filterwarnings("ignore:The 2 imputations")
def test_a_projection_of_a_partial_likelihood_loses_what_a_refit_does():
    whole, part = (fit(f"Surv(time, ended) ~ {it}", PEOPLE, "cox") for it in (LINES, "age"))
    lost = (part.deviance - whole.deviance) / (whole.null_deviance - whole.deviance)
    assert whole.project("age") == approx(lost, rel=1e-4)
    assert ssanova.pool([whole, whole]).project("age") == approx(lost, rel=1e-4)
