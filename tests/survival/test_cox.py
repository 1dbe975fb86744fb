"""Cox models and matched sets: dense calculations, identities and refusals."""

import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from ssanova.control import Control
from tests.studies.designs import DESIGNS
from tests.support import assert_same_fit, assert_within_reference, fit


def cohort(size=400, seed=0):
    rng = np.random.default_rng(seed)
    x, z, a = rng.uniform(size=size), rng.normal(size=size), rng.integers(0, 2, size)
    id = rng.integers(0, 25, size)
    eta = np.sin(5 * x) + 0.4 * z + 0.5 * a + rng.normal(0, 0.5, 25)[id]
    death, lost = rng.weibull(1.3, size) * np.exp(-eta) * 5, rng.uniform(1, 12, size)
    t = np.minimum(death, lost) + 0.01
    columns = {"t": t, "e": death < lost, "start": t * rng.uniform(size=size) * (z > 0), "id": id}
    columns |= {"x": x, "z": z, "a": a, "g": rng.choice(list("uvw"), size), "year": np.ceil(t)}
    return pd.DataFrame(columns | {"f": rng.integers(1, 4, size), "set": np.arange(size) // 5})


ROWS = cohort()


def cox(terms, data=ROWS, outcome="Surv(t, e)", **options):
    return fit(f"{outcome} ~ {terms}", data, "cox", **options)


def dense_efron(x, beta, data):
    """The score and the information, one event at a time."""
    risk, score, information = np.exp(x @ beta), x[data["e"]].sum(axis=0), 0
    for (g, time), ended in data[data["e"]].groupby(["g", "year"]):
        at_risk = (data["g"] == g) & (data["start"] < time) & (data["year"] >= time)
        for k in range(len(ended)):
            p = (risk * (at_risk - k / len(ended) * data.index.isin(ended.index))).to_numpy()
            mean = p @ x / p.sum()
            score, information = score - mean, information + (x - mean).T * p @ (x - mean) / p.sum()
    return score, information


def test_a_smooth_fit_solves_the_dense_equations():
    results = cox("s(x)*s(z) + a + strata(g)", outcome="Surv(start, year, e)", method="reml")
    fitted = results._fitted
    x = fitted.design.matrix(fitted.source.overview).dense.T[:, 1:]
    beta, penalty = fitted.posterior.beta[1:], fitted.design.penalty(fitted.record.rho)[1:]
    score, information = dense_efron(x, beta, ROWS)
    inverse, centred = np.linalg.inv(information + np.diag(penalty)), x - x.mean(axis=0)
    found = results.get_prediction(which="linear")
    assert_allclose(centred @ inverse @ (score - penalty * beta), 0, atol=1e-4)
    assert_allclose(found.predicted, centred @ beta, atol=1e-8)
    assert_allclose(found.se**2, np.sum(centred @ inverse * centred, axis=1), rtol=1e-3)
    assert results.edf.sum() == pytest.approx(np.trace(inverse @ information), rel=1e-3)
    assert list(results.params.index) == ["a"] and "Intercept" not in results.edf


def test_several_cases_in_a_set_equal_a_sum_over_all_their_choices():
    data = ROWS.assign(w=ROWS["set"] % 3 + 1)
    results = fit("e ~ s(x) + z + strata(set)", data, "conditional_logistic", var_weights="w")
    eta, total, chance = results.predict(which="linear"), 0, pd.Series(0.0, data.index)
    for _, rows in data.groupby("set"):
        choices = list(map(list, itertools.combinations(rows.index, rows["e"].sum())))
        odds = np.array([eta[choice].sum() for choice in choices])
        total += rows["w"].iloc[0] * (eta[rows.index[rows["e"]]].sum() - logsumexp(odds))
        for choice, log in zip(choices, odds - logsumexp(odds), strict=True):
            chance[choice] += np.exp(log)
    assert results.llf == pytest.approx(total)
    assert_allclose(results.resid_martingale, data["e"] - chance, atol=1e-9)
    blank = (data.groupby("set")["e"].nunique() == 1).sum()
    assert f"{blank} of 80 matched sets have no case or no control" in results.summary().extra_txt


@pytest.mark.parametrize("options", [{}, {"ties": "breslow", "cov_type": "HC0"}])
def test_equivalent_data_give_one_fit(options):
    terms, results = "s(x) + z + strata(g)", cox("s(x) + z + strata(g)", **options)
    assert_same_fit(
        results, cox(terms, ROWS.sample(frac=1).assign(t=ROWS["t"] * 1e4), **options), ROWS
    )
    days = pd.to_timedelta(ROWS["t"], "D")
    dates = ROWS.assign(
        begin=pd.Timestamp("2001-01-01"), end=pd.Timestamp("2001-01-01") + days * 1000, days=days
    )
    for outcome in ("Surv(days, e)", "Surv(end - begin, e)", "Surv(begin, end, e)"):
        assert_same_fit(results, cox(terms, dates, outcome, **options), ROWS, 1e-3)
    repeated = cox(terms, ROWS.loc[ROWS.index.repeat(ROWS["f"])], "Surv(year, e)", **options)
    assert_same_fit(
        repeated, cox(terms, ROWS, "Surv(year, e)", freq_weights="f", **options), ROWS, 1e-4
    )


def test_splitting_follow_up_changes_nothing():
    halves = [ROWS.assign(start=0, t=ROWS["t"] / 2, e=False), ROWS.assign(start=ROWS["t"] / 2)]
    whole, split = cox("s(x) + z"), cox("s(x) + z", pd.concat(halves), "Surv(start, t, e)")
    assert_same_fit(whole, split, ROWS, 1e-3)
    assert_allclose(whole.concordance, split.concordance, 1e-3)
    assert (
        whole.summary().header.at["Person-time", "value"]
        == split.summary().header.at["Person-time", "value"]
    )
    with pytest.warns(SSANOVAWarning, match="counts each row as a person"):
        split.standardize("z", [0], time=3)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("Surv(start, t, e) ~ s(x)*a + s(z) + strata(g)", "cox"),
        ("Surv(year, e) ~ s(x) + s(z) + (1|id)", "cox"),
        ("e ~ s(x) + s(z) + strata(set)", "conditional_logistic"),
    ],
)
def test_bins_and_groups_of_times_lose_nothing(formula, family):
    data = cohort(14_000)
    fast, slow = (
        fit(formula, data, family, Control(large_rows=rows), method="reml")
        for rows in (12_000, 10**9)
    )
    assert "correct the score" in list(fast.mle_retvals["history"]["action"])
    reference = slow.get_prediction(data[:500], "linear")
    assert_within_reference(
        fast.get_prediction(data[:500], "linear"), reference.predicted, reference.se
    )
    if family == "cox":
        reference = slow.survival(data[:20], [1, 3, 8])
        assert_within_reference(
            fast.survival(data[:20], [1, 3, 8]), reference.predicted, reference.se
        )


def test_dask_gives_the_same_fit():
    formula = "Surv(start, year, e) ~ s(x) + z + strata(g)"
    ours, theirs = (
        fit(formula, rows, "cox", cov_type="HC0") for rows in (dd.from_pandas(ROWS, 3), ROWS)
    )
    assert_same_fit(ours, theirs, ROWS, 1e-5)
    assert_allclose(ours.resid_martingale.compute(), theirs.resid_martingale, atol=1e-5)
    assert_allclose(ours.survival(ROWS[:2], [2, 5]).se, theirs.survival(ROWS[:2], [2, 5]).se, 1e-5)
    assert_allclose(ours.test_proportional_hazards(), theirs.test_proportional_hazards(), 1e-4)
    assert ours.summary().header.equals(theirs.summary().header)


@pytest.mark.parametrize("terms", ["s(x) + a + strata(g)", "z + a + s(year):a"])
def test_standardised_risks_and_areas_are_averages_of_curves(terms):
    results, rows = cox(terms, outcome="Surv(year, e)"), ROWS[:60]
    curves = [results.survival(rows.assign(a=a), range(6)) for a in (0, 1)]
    alive = np.array([item.predicted.reshape(60, 6).mean(axis=0) for item in curves])
    risks = results.standardize("a", [0, 1], time=5, data=rows)
    assert_allclose(risks.predicted, 1 - alive[:, 5])
    assert_allclose(
        results.standardize("a", [0, 1], time=5.5, measure="rmst", data=rows).predicted,
        alive @ [1, 1, 1, 1, 1, 0.5],
    )
    gained = results.standardize("a", [1], reference=0, time=5, measure="rmst", data=rows)
    assert_allclose(gained.predicted, np.diff(alive[:, :5].sum(axis=1)))
    one = results.standardize("a", [1], time=5, data=rows[:1])
    assert_allclose(one.se, curves[1].se[5])
    draws = curves[1]._band.draws(4000, np.random.default_rng(0)).reshape(-1, 60, 6).mean(axis=1)
    assert risks.se[1] == pytest.approx(draws[:, 5].std(), rel=0.06)
    assert_allclose(
        np.exp(-results.cumulative_hazard(rows.assign(a=0), range(6)).predicted),
        curves[0].predicted,
    )


def waning(size=1500):
    """The hazard ratio of `a` is exp(1.2) until time 1, and then 1."""
    rng = np.random.default_rng(0)
    a, spent = rng.integers(0, 2, size), rng.exponential(size=size) / 0.2
    early = np.exp(1.2 * a)
    death = np.where(spent < early, spent / early, 1 + spent - early)
    return pd.DataFrame(
        {"a": a, "z": rng.normal(size=size), "t": np.minimum(death, 5), "e": death < 5}
    )


@pytest.mark.parametrize("name", ["a", "C(a)"])
def test_a_hazard_ratio_may_vary_with_time(name):
    data = waning()
    tests = cox(f"{name} + s(z)", data).test_proportional_hazards()
    assert tests.at[name, "p"] < 1e-6 < 0.01 < tests.at["s(z)", "p"] and tests.index[-1] == "GLOBAL"
    results, finer = (
        cox(f"{name} + s(t):{name} + z", data, control=Control(time_intervals=k))
        for k in (128, 256)
    )
    new = pd.DataFrame({"t": np.linspace(0.1, 4.8, 30), "a": 1, "z": 0})
    found, reference = (item.contrast(new, new.assign(a=0)) for item in (results, finer))
    assert_within_reference(found, reference.predicted, reference.se)
    assert_allclose(found.predicted[[2, 20]], [1.2, 0], atol=0.3)
    assert results.nobs == len(results.resid_martingale) == 1500
    assert results.resid_martingale.sum() == pytest.approx(0, abs=1e-6)
    assert results.anova().at[f"s(t):{name}", "p"] < 1e-6
    times, drawn = results.plot(f"s(t):{name}").axes[0].lines[0].get_data()
    assert_allclose(np.interp(new["t"], times, drawn), found.predicted, atol=0.005)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("Surv(start, t, e) ~ s(x)*g + strata(a)", "cox", {}),
        ("Surv(year, e) ~ s(x) + a + s(year):a", "cox", {"cov_type": "HC0"}),
        ("Surv(t, e) ~ s(x) + (1|id)", "cox", {}),
        ("Surv(t, e) ~ s(x) + z", "cox", {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}),
        (
            "e ~ s(x)*a + strata(set)",
            "conditional_logistic",
            {"cov_type": "cluster", "cov_kwds": {"groups": "set"}},
        ),
    ],
)
def test_everything_on_the_results_works_and_is_saved(formula, family, options, tmp_path):
    results = fit(formula, ROWS, family, **options)
    results.save(tmp_path / "model")
    results.report(tmp_path / "report.html")
    assert ("Cox model" if family == "cox" else "conditional logistic") in (
        tmp_path / "report.html"
    ).read_text()
    for other in (ssanova.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        assert other.summary().as_text() == results.summary().as_text()
        assert_allclose(other.ratio_curve("x").conf_int(), results.ratio_curve("x").conf_int())
        found = other.evaluate(ROWS)
        assert_allclose(
            [found.concordance, found.log_loss],
            [results.concordance, -results.llf / ROWS["e"].sum()],
        )
        assert other.plot_diagnostics(ROWS).axes and other.plot_criterion(ROWS).axes
        if family == "cox":
            assert_allclose(
                other.survival(ROWS[:2]).conf_int(), results.survival(ROWS[:2]).conf_int()
            )
            assert other.test_proportional_hazards().equals(results.test_proportional_hazards())
    assert results.anova().at["s(x)", "p"] < 0.01


def test_the_robust_test_of_proportional_hazards_is_an_infinitesimal_jackknife():
    rows = ROWS[:120]
    results = cox("z + a", rows, "Surv(start, t, e)", cov_type="cluster", cov_kwds={"groups": "id"})
    start, t, e, ids, x = (rows[name].to_numpy() for name in ("start", "t", "e", "id", ["z", "a"]))
    times = np.sort(t[e])
    at_risk, dying = (start < times[:, None]) & (t >= times[:, None]), t == times[:, None]
    g = 1 - np.append(1, np.cumprod(1 - 1 / at_risk.sum(axis=1)))[:-1]

    def score(weights, beta):
        risk = at_risk * weights * np.exp(x @ beta)
        gaps = (dying @ x - risk @ x / risk.sum(axis=1, keepdims=True)) * (dying @ weights)[:, None]
        return np.append(gaps.sum(axis=0), g @ gaps)

    ones, beta, step = np.ones(len(rows)), results.params.to_numpy(), 1e-20j
    slopes = np.array([score(ones, beta + step * unit).imag for unit in np.eye(2)])
    units = np.array([score(ones + step * (ids == i), beta).imag for i in set(ids)])
    units = (units[:, 2:] - units[:, :2] @ np.linalg.solve(slopes[:, :2], slopes[:, 2:])) * 1e20
    tilted, df = score(ones, beta)[2:], len(units) - 1
    expected = tilted @ np.linalg.solve(units.T @ units, tilted)
    assert_allclose(
        results.test_proportional_hazards().loc["GLOBAL"],
        [expected, 2, stats.f.sf(expected * (df - 1) / (2 * df), 2, df - 1)],
        1e-5,
    )


@pytest.mark.parametrize("terms", ["s(x) + a + strata(g)", "s(x) + z + a + s(year):a"])
def test_copies_within_clusters_add_no_evidence_against_proportional_hazards(terms):
    rows, options = ROWS.reset_index(), {"cov_type": "cluster", "cov_kwds": {"groups": "index"}}
    once, thrice = (
        cox(terms, data, "Surv(year, e)", ties="breslow", **options).test_proportional_hazards()
        for data in (rows, pd.concat([rows] * 3, ignore_index=True))
    )
    assert_allclose(thrice["chisq"], once["chisq"], rtol=0.05, atol=0.02)


def test_a_frailty_finds_its_variance():
    results = cox("s(x) + z + a + (1|id)", cohort(3000))
    low, high = results.variance_components.iloc[0, 1:]
    assert 0.3 < low < 0.5 * 1.3 < high * 1.3 < 1.5 and len(results.random_effects["id"]) == 25


def test_what_the_strata_determine_is_dropped():
    with pytest.warns(SSANOVAWarning, match="or the strata determine it: a"):
        results = cox("z*a + strata(a)")
    assert list(results.params.index) == ["z", "z:a"] and results.predict().notna().all()
    with pytest.warns(SSANOVAWarning, match="NaN"):
        assert np.isnan(results.ratio_curve("a", 0, values=[1]).predicted).all()
    assert cox("strata(a)").survival({"a": [0, 1]}, [3]).predicted.argmax() == 0


def test_a_monotone_likelihood_warns():
    with pytest.warns(SSANOVAWarning, match="monotone likelihood.*safe"):
        assert not cox("s(x) + safe", ROWS.assign(safe=~ROWS["e"] & (ROWS["z"] > 0))).converged


def test_rows_with_no_follow_up_are_left_out_and_all_rows_may_be_events():
    with pytest.warns(SSANOVAWarning, match="100 rows stop as they start"):
        results = cox("z", ROWS.assign(start=ROWS["t"] * (ROWS.index < 100)), "Surv(start, t, e)")
    assert_same_fit(results, cox("z", ROWS[100:]), ROWS)
    for event in (True, 1, "yes"):
        assert cox("z", ROWS.assign(e=event)).summary().header.at["Events", "value"] == "400"
    assert_same_fit(cox("z", ROWS.assign(e=ROWS["e"] + 1), event=2), cox("z"))


@pytest.mark.parametrize(
    ("formula", "family", "changes", "text"),
    [
        ("Surv(t, e) ~ z", "cox", {"t": ROWS["t"] - 1}, "time t is -0.*cannot be negative"),
        ("Surv(t, start, e) ~ z", "cox", {}, "start is before t in 400 rows"),
        ("Surv(t, e) ~ z", "cox", {"e": 0}, "no events: e is 0"),
        ("Surv(t, z > 9) ~ x", "cox", {}, "no events"),
        ("Surv(t, e) ~ z", "cox", {"e": ROWS["e"] * 2}, "e is 2.*several causes.*event="),
        ("Surv(t, g) ~ z", "cox", {}, "'u', 'v', 'w'.*event=.*censored="),
        ("Surv(t, e) ~ z", "cox", {"t": pd.Timestamp("2020-01-01")}, "holds dates"),
        ("Surv(t) ~ z", "cox", {}, r"Surv\(time, event\)"),
        ("Surv(t, e) ~ z", "poisson", {}, "go together"),
        ("e ~ z", "cox", {}, "go together"),
        ("e ~ z + strata(g)", "binomial", {}, r"C\(g\)"),
        ("e ~ z", "conditional_logistic", {}, r"strata\(set\)"),
        ("e ~ z + strata(t)", "conditional_logistic", {}, "both a case and a control"),
        ("Surv(t, e) ~ z + s(t)", "cox", {}, "baseline hazard absorbs"),
        ("Surv(t / 7, e) ~ z + s(t):z", "cox", {}, "make that a column"),
        ("Surv(t, e) ~ z + (z|id)", "cox", {}, r"x\*s\(g\)"),
        ("Surv(t, e) ~ z:strata(g)", "cox", {}, "interaction"),
    ],
)
def test_bad_input_is_refused(formula, family, changes, text):
    with pytest.raises(SSANOVAError, match=text):
        fit(formula, ROWS.assign(**changes), family)


def test_bad_requests_are_refused():
    results, plain = cox("z + strata(g)"), fit("t ~ z", ROWS)
    for call, text in [
        (lambda: cox("s(x)", method="gcv"), "'reml'"),
        (lambda: results.standardize("z", [1]), "time=5"),
        (lambda: results.survival({"z": 0, "g": "q"}), "'q'"),
        (lambda: results.survival(ROWS, [-1]), "not negative"),
        (lambda: plain.survival(ROWS), "Cox model"),
        (lambda: plain.test_proportional_hazards(), "Cox model"),
        (
            lambda: fit("e ~ z + strata(set)", ROWS, "conditional_logistic", freq_weights="f"),
            "whole set",
        ),
    ]:
        with pytest.raises(SSANOVAError, match=text):
            call()
    with pytest.warns(SSANOVAWarning, match="Follow-up ended"):
        results.survival(ROWS[:1], [99])


@pytest.mark.parametrize("others", ["", " + s(x)"])
def test_a_frailty_is_not_taken_for_a_smooth_confounder(others):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 6)
    time = rng.exponential(np.exp(g % 2 + 0.8 * rng.normal(size=40)[g]))
    rows = {"time": time, "dead": g >= 0, "arm": g % 2, "g": g, "x": rng.normal(size=240)}
    results = fit(f"Surv(time, dead) ~ arm + (1|g){others}", rows, "cox")
    coef, se = results.debiased().loc["arm", ["coef", "se"]]
    assert abs(coef - results.params["arm"]) < 0.3 * se
    assert se == pytest.approx(results.bse["arm"], rel=0.15)
    assert "debiased()" not in str(results.summary())


def test_the_test_of_an_interaction_is_not_inflated_by_early_deaths():
    studies = (DESIGNS["Cox"](np.random.default_rng(seed)) for seed in range(100))
    p = np.array([item.fit("s(x)*s(w) + a").anova().at["s(x):s(w)", "p"] for item in studies])
    assert np.mean(p < 0.2) < 0.3 and np.mean(p < 0.05) < 0.1


@pytest.mark.parametrize("code", [60, 300, 9999])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
def test_a_late_entrant_with_a_far_outlier_changes_no_estimate(code, options):
    """Its risk is all of the one set that it is in, and must not be felt in the others."""
    time = ROWS["t"].median() + 1e-4
    entrant = ROWS.iloc[:1].assign(start=time - 1e-5, t=time, e=True, z=code)
    found, expected = (
        cox("z + a", data, "Surv(start, t, e)", **options)
        for data in (pd.concat([ROWS, entrant], ignore_index=True), ROWS)
    )
    assert_allclose(found.params, expected.params, rtol=1e-5)
    assert_allclose(found.bse, expected.bse, rtol=1e-4)
    assert_allclose(found.llf, expected.llf, atol=1e-5)
    assert "nan" not in found.summary().as_text()


def test_a_level_that_is_never_at_risk_is_dropped():
    early = ROWS.iloc[:3].assign(t=1e-3, e=False, g="x")
    with pytest.warns(SSANOVAWarning, match=r"Dropped.*g\[T.x\]"):
        found = cox("z + g", pd.concat([ROWS, early], ignore_index=True))
    assert_allclose(found.params, cox("z + g").params, rtol=1e-6)


def test_events_with_no_other_row_at_risk_are_refused():
    last = ROWS["t"] == ROWS.groupby("g")["t"].transform("max")
    with pytest.raises(SSANOVAError, match="No event in e has another row at risk"):
        cox("s(x) + strata(g)", ROWS.assign(e=last))


def test_a_censored_far_outlier_changes_no_estimate():
    """It takes the mean of eta so far from the other rows that their risks would overflow."""
    rows = ROWS.iloc[:100]
    outlier = rows.iloc[:1].assign(year=3, e=False, z=-1e6)
    found, expected = (
        cox("z + a", data, "Surv(year, e)")
        for data in (pd.concat([rows, outlier], ignore_index=True), rows)
    )
    assert_allclose(found.params, expected.params, rtol=1e-4)
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    curves = (item.survival(rows.iloc[:2], [2, 5]).conf_int() for item in (found, expected))
    assert_allclose(*curves, rtol=1e-3)


def test_a_period_that_everyone_at_risk_shares_is_dropped():
    first = ROWS.assign(start=0.0, t=ROWS["t"].clip(upper=2), e=ROWS["e"] & (ROWS["t"] <= 2))
    split = pd.concat([first.assign(late=0), ROWS[ROWS["t"] > 2].assign(start=2.0, late=1)])
    with pytest.warns(SSANOVAWarning, match="Dropped.*late"):
        found = cox("z + late", split.reset_index(), "Surv(start, t, e)")
    assert_allclose(found.params["z"], cox("z").params["z"], rtol=1e-6)


def test_fractional_rows_that_share_an_event_time_keep_their_own_risks():
    time = ROWS["t"].median() + 1e-4
    pair = ROWS.iloc[:2].assign(start=time - 1e-5, t=time, e=True, z=[3, 2], f=[0.4, 0.4])
    rows = pd.concat([ROWS.assign(f=1), pair], ignore_index=True)
    with pytest.warns(SSANOVAWarning, match="not whole"):
        found = cox("z", rows, "Surv(start, t, e)", freq_weights="f", ties="breslow")
    expected = cox("z", rows, "Surv(start, t, e)", var_weights="f", ties="breslow", cov_type="HC0")
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_a_term_that_is_constant_in_every_risk_set_is_said_to_have_no_test():
    rows = cohort().assign(site=lambda own: own["g"])
    with pytest.warns(SSANOVAWarning, match="one value of g"):
        results = fit("Surv(t, e) ~ s(x) + s(g) + strata(site)", rows, "cox")
    assert results.anova()["p"].isna().tolist() == [False, True]
    assert "s(g) has no test" in results.summary().extra_txt
