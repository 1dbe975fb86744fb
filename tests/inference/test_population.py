"""Scenarios, slopes, additive interaction and subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod import families

import ssanova
from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning
from tests.support import fit


def people(size=900, seed=0):
    rng = np.random.default_rng(seed)
    age, bmi = rng.uniform(30, 80, size), rng.lognormal(3.25, 0.15, size)
    smoke, dust = rng.binomial(1, 0.4, (2, size))
    data = pd.DataFrame({"age": age, "bmi": bmi, "smoke": smoke, "dust": dust})
    eta = 0.05 * (age - 55) + 0.1 * (bmi - 26) + 0.8 * smoke + 0.7 * dust - 1.6
    data = data.assign(y=rng.binomial(1, expit(eta)), sex=rng.choice(["f", "m"], size))
    data = data.assign(level=eta + smoke * (age - 55) / 9 + rng.normal(size=size))
    data = data.assign(region=rng.choice(list("nse"), size), g=np.arange(size) // 30)
    return data.set_axis(rng.permutation(size) + 10)


ROWS, FORMULA = people(), "y ~ age + np.log(bmi) + smoke*dust + sex"
RESULTS = fit(FORMULA, ROWS, "binomial")
THEIRS = smf.glm(FORMULA, ROWS, family=families.Binomial()).fit(tol=1e-12)
POLICY = {"now": {}, "then": {"smoke": 0, "bmi": lambda b: b.clip(upper=25)}}


def by_delta(function, frames):
    """Return a function of the frames' mean risks, and its error from beta and from the rows."""
    risks = np.array([THEIRS.predict(frame) for frame in frames])

    def at(beta):
        THEIRS._results.params, kept = beta, THEIRS._results.params
        means = [THEIRS.predict(frame).mean() for frame in frames]
        THEIRS._results.params = kept
        return function(np.array(means))

    beta, means = THEIRS.params.to_numpy(), risks.mean(axis=1)
    in_beta = np.array([at(beta + h) - at(beta - h) for h in 1e-6 * np.eye(len(beta))]).T / 2e-6
    steps = 1e-6 * np.eye(len(means))
    in_means = np.array([function(means + h) - function(means - h) for h in steps]).T / 2e-6
    own = np.var(in_means @ risks, axis=-1) / risks.shape[1]
    return function(means), np.sqrt(
        np.sum(in_beta @ THEIRS.cov_params().values * in_beta, -1) + own
    )


def test_an_attributable_fraction_is_a_dense_calculations():
    found = RESULTS.scenarios(POLICY, "then", measure="attributable_fraction", by="region")
    for region, rows in ROWS.groupby("region"):
        frames = rows, rows.assign(smoke=0, bmi=rows["bmi"].clip(upper=25))
        expected = by_delta(lambda m: 1 - m[1] / m[0], frames)
        own = found.summary_frame().loc[region]
        assert_allclose(own.loc["now", ["mean", "mean_se"]], expected, 1e-6)
        assert not own.loc["then"].any()
    harm = RESULTS.scenarios(POLICY, "now", measure="attributable_fraction")
    ratio = RESULTS.scenarios(POLICY, "then", measure="ratio")
    assert_allclose(harm.conf_int()[1], 1 - ratio.conf_int()[0, ::-1])


def test_additive_interaction_is_a_dense_calculations():
    def measures(m):
        excess = m[3] - m[2] - m[1] + m[0]
        return np.array(
            [excess / m[0], excess / m[3], np.log((m[3] - m[0]) / (m[1] + m[2] - 2 * m[0]))]
        )

    frames = [ROWS.assign(smoke=a, dust=b) for a in (0, 1) for b in (0, 1)]
    values, se = by_delta(measures, frames)
    expected = values[:, None] + se[:, None] * [0, -1.959964, 1.959964]
    expected[2] = np.exp(expected[2])
    assert_allclose(RESULTS.additive_interaction({"smoke": (0, 1), "dust": (0, 1)}), expected, 1e-5)
    with pytest.warns(SSANOVAWarning, match="S is NaN.*swap"):
        found = RESULTS.additive_interaction({"smoke": (1, 0), "dust": (1, 0)})
    assert found.isna().any(axis=1).tolist() == [False, False, True]


def test_matched_sets_have_the_interaction_of_their_odds_ratios():
    results = fit("y ~ smoke*dust + age + strata(g)", ROWS, "conditional_logistic")
    a, b, both = results.params[["smoke", "dust", "smoke:dust"]]
    found = results.additive_interaction({"smoke": (0, 1), "dust": (0, 1)})
    assert_allclose(found.at["RERI", "value"], np.exp(a + b + both) - np.exp(a) - np.exp(b) + 1)


def test_an_average_slope_is_statsmodels_marginal_effect():
    margins, found = (
        THEIRS.get_margeff().summary_frame(),
        RESULTS.average_slope("age", population="fixed"),
    )
    assert_allclose([*found.predicted, *found.se], margins.loc["age"][:2], 1e-6)
    risk = THEIRS.predict(ROWS)
    slopes = risk * (1 - risk) * THEIRS.params["np.log(bmi)"] / ROWS["bmi"]
    by_region = RESULTS.average_slope("bmi", "region").summary_frame()["mean"]
    assert_allclose(by_region, slopes.groupby(ROWS["region"]).mean(), 1e-6)


@pytest.mark.parametrize("groups", [np.arange(len(ROWS)), ROWS["g"]])
def test_the_mean_as_observed_has_the_sandwich_of_the_outcomes_mean(groups):
    """Whatever the model, the rows' two terms add up to the outcome less its mean."""
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    observed = fit("level ~ age + smoke", ROWS, **options).scenarios({"now": {}})
    totals, size = (ROWS["level"] - ROWS["level"].mean()).groupby(np.array(groups)).sum(), len(ROWS)
    factor = len(totals) / (len(totals) - 1) * (size - 1) / (size - 3)
    assert_allclose(observed.se, np.sqrt(factor * totals @ totals) / size)


def test_the_rows_of_a_mixed_model_are_sampled_by_group():
    data = ROWS.assign(age=ROWS.groupby("g")["age"].transform("first"))
    results = fit("level ~ age + smoke + (1|g)", data.assign(level=data["level"] + data["age"] / 5))
    sampled, fixed = (results.standardize("smoke", [1], population=p) for p in ("sampled", "fixed"))
    spread = results.params["age"] * data.groupby("g")["age"].first().sem()
    assert_allclose(sampled.se, np.hypot(fixed.se, spread))


def test_grouped_trials_are_sampled_as_people():
    cells = ROWS.groupby(["smoke", "dust", "sex"])["y"].agg(["sum", "size"]).reset_index()
    grouped = fit("cbind(sum, size - sum) ~ smoke + dust + sex", cells, "binomial")
    single = fit("y ~ smoke + dust + sex", ROWS, "binomial")
    assert_allclose(*(r.standardize("smoke", [0, 1], by="sex").se for r in (grouped, single)), 1e-6)


def test_new_rows_are_fixed_unless_they_are_said_to_be_sampled():
    own = RESULTS.standardize("smoke", [0, 1], by="smoke")
    given = RESULTS.standardize("smoke", [0, 1], by="smoke", data=ROWS, population="sampled")
    assert_allclose(given.conf_int(), own.conf_int())
    smokers = RESULTS.standardize("smoke", [0, 1], data=ROWS[ROWS["smoke"] == 1])
    assert_allclose(smokers.predicted, own.predicted[2:])
    assert (smokers.se < own.se[2:]).all()


def test_a_function_gets_its_whole_column_with_the_users_index_and_labels():
    changes = {"bmi": lambda b: b.where(ROWS["sex"] == "f", b.median())}
    changes["sex"] = lambda s: s.replace("f", "m")
    rows = ROWS.assign(**{name: function(ROWS[name]) for name, function in changes.items()})
    assert_allclose(RESULTS.scenarios({"a": changes}).predicted, THEIRS.predict(rows).mean())


def test_a_risks_interval_stays_within_its_range():
    rows = pd.DataFrame({"a": [0] * 12 + [1] * 12, "y": [0] * 11 + [1] * 12 + [0]})
    for family in ("gaussian", "poisson"):
        limits = fit("y ~ a", rows, family).standardize("a", [0, 1]).conf_int()
        assert limits.min() >= 0
        assert limits.max() == 1


def test_a_scenario_without_support_warns_with_its_share():
    share = (ROWS["age"] + 20 > 82.45).mean()
    with pytest.warns(SSANOVAWarning, match=f"'older' takes {share:.0%} .* range of age"):
        RESULTS.scenarios({"older": {"age": lambda age: age + 20}})
    with pytest.warns(SSANOVAWarning, match=r"range of log\(age - 29\)"):
        fit("y ~ log(age - 29)", ROWS, "binomial").standardize("age", [29.1])
    data = ROWS.assign(
        smoke=ROWS["smoke"] * (ROWS["age"] > 60), packs=lambda d: d["smoke"] * d["bmi"]
    )
    with pytest.warns(
        SSANOVAWarning, match=r"smoke = 1 takes 4\d% .* no fitted row has at their age"
    ):
        fit("y ~ age + smoke", data, "binomial").standardize("smoke", [0, 1])
    results = fit("y ~ smoke + packs", data, "binomial")
    with pytest.warns(SSANOVAWarning, match=f"takes {data['smoke'].mean():.0%} .* their packs"):
        results.scenarios({"none": {"smoke": 0}})
    assert len(results.scenarios({"none": {"smoke": 0, "packs": 0}})) == 1


def test_subgroups_are_those_of_each_model_of_interaction():
    data = ROWS.assign(**{"age $band$": pd.cut(ROWS["age"], [30, 50, 80])})
    model = SSANOVA("y ~ age + smoke + dust + sex", data, "binomial")
    table = ssanova.subgroups(model, "smoke", ["region", "dust", "sex", "age $band$"])
    for name in ("region", "dust", "sex"):
        formula = f"y ~ age + dust + sex + C({name}) + smoke:C({name})".replace(f" {name} +", "")
        theirs = smf.glm(formula, data, family=families.Binomial()).fit()
        own, ours = theirs.params.index.str.startswith("smoke"), table.estimates.loc[name]
        expected = np.column_stack([theirs.params, theirs.conf_int()])[own]
        assert_allclose(ours[["estimate", "lower", "upper"]], np.exp(expected), 1e-5)
        test = theirs.wald_test(np.diff(np.eye(len(own))[own], axis=0), scalar=True)
        assert_allclose(ours["p_interaction"], test.pvalue, 1e-5)
        assert_allclose(ours[["rows", "events"]], data.groupby(name)["y"].agg(["size", "sum"]))
    texts = [item.get_text() for item in table.plot().axes[0].texts]
    assert {r"age \$band\$", "(30, 50]", *table.as_frame()["Odds ratio (95% CI)"]} <= set(texts)


MODEL = SSANOVA("y ~ age + smoke + region", ROWS, "binomial")
CLUSTERED = MODEL.fit(cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.scenarios({"a": {"smok": 0}}), "no predictor 'smok'. Did you mean 'smoke'"),
        (lambda r: r.scenarios({"a": {"sex": "x"}}), "'sex' has the value 'x'.*Use those levels"),
        (lambda r: r.scenarios({"a": {"sex": lambda s: s + "!"}}), "'sex' has the value 'f!'"),
        (lambda r: r.scenarios({"a": {"bmi": lambda b: b.where(b < 30)}}), "missing value in.*own"),
        (lambda r: r.scenarios({"a": {"bmi": lambda b: b[:5]}}), r"shape \(5,\)"),
        (lambda r: r.scenarios({"a": {"bmi": lambda b: None}}), "returned nothing"),
        (lambda r: r.scenarios({"a": {"bmi": [20, 25]}}), "several values"),
        (lambda r: r.scenarios({"smoke": 0}), "map each name to its changes"),
        (lambda r: r.scenarios(POLICY, "than", measure="ratio"), "Did you mean 'then'"),
        (lambda r: r.scenarios(POLICY, measure="attributable_fraction"), "Name it as reference="),
        (lambda r: r.scenarios(POLICY, by="regoin"), "Did you mean 'region'"),
        (lambda r: r.scenarios(POLICY, by="age"), "900 different values.*pandas.cut"),
        (lambda r: r.scenarios(POLICY, population="all"), "'sampled', 'fixed'"),
        (lambda r: r.scenarios(POLICY, start=1), "start= is for a Cox model"),
        (lambda r: r.average_slope("sex"), "no slope. Use standardize"),
        (lambda r: r.additive_interaction({"smoke": (0, 1)}), "two columns"),
        (lambda r: r.additive_interaction({"smoke": (0, 1), "dust": 1}), "two different values"),
        (lambda r: CLUSTERED.scenarios({"a": {}}, data=ROWS, population="sampled"), "use by="),
        (lambda r: ssanova.subgroups(r, "smoke", "sex"), "Leave out .fit"),
        (lambda r: ssanova.subgroups(MODEL, "region", "sex"), "'e', 'n', 's'. Name it as value="),
        (lambda r: ssanova.subgroups(MODEL, "smoke", "smoke"), "is the exposure"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(SSANOVAError, match=message):
        call(RESULTS)
