"""Absolute risks: the baseline's variance, and the times at which it is known."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAWarning, Survey
from ssanova.control import Control
from tests.support import assert_within_reference, fit
from tests.survival.test_cox import ROWS, cohort, cox

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
NEW = ROWS[:6].assign(w=1)


def risks(results):
    found = [
        results.survival(NEW[:3], [1, 3]),
        results.standardize("a", [0, 1], time=3, data=NEW),
        results.standardize("a", [1], reference=0, measure="difference", time=3, data=NEW),
        results.standardize("a", [1], measure="rmst", time=4, data=NEW),
    ]
    return np.hstack([[item.predicted, item.se] for item in found])


def influence(terms, outcome, data, unit):
    """The slopes of the risks in each unit's weight, by refitting."""

    def moved(own, step):
        rows = data.assign(w=data["w"] * (1 + step * own))
        return risks(cox(terms, rows, outcome, var_weights="w", cov_type="HC0"))[0]

    owns = (data[unit] == level for level in np.unique(data[unit]))
    return np.array([(moved(own, 1e-4) - moved(own, -1e-4)) / 2e-4 for own in owns])


@pytest.mark.parametrize(
    ("terms", "outcome"),
    [
        ("z + a + strata(g)", "Surv(start, t, e)"),
        ("z + a + I(a*(year > 2)) + strata(g)", "Surv(year, e)"),
    ],
)
def test_a_robust_risk_has_the_variance_of_its_units_influence(terms, outcome):
    data = ROWS.assign(w=0.5 + ROWS["x"], id=ROWS["id"] % 20, layer=ROWS["id"] % 2)
    slopes = influence(terms, outcome, data, "id")
    clustered = risks(cox(terms, data, outcome, var_weights="w", **CLUSTER))
    assert_allclose(clustered[1], np.linalg.norm(slopes, axis=0), 1e-5)
    surveyed = risks(cox(terms, data, outcome, survey=Survey("w", "layer", "id")))
    assert_allclose(
        surveyed[1] ** 2, sum(10 * slopes[k::2].var(axis=0, ddof=1) for k in (0, 1)), 1e-4
    )


def test_replicates_give_a_risk_the_variance_of_the_design_that_made_them():
    data = ROWS.assign(w=0.5 + ROWS["x"])
    columns = {f"r{k}": data["w"] * (data["id"] != k) * 25 / 24 for k in range(25)}
    replicated = Survey("w", replicates=list(columns), replicate_type="jk1")
    found = risks(cox("z + a", data.assign(**columns), survey=replicated))
    assert_allclose(found, risks(cox("z + a", data, survey=Survey("w", psu="id"))), 0.07)


def test_the_scale_of_the_weights_changes_no_robust_risk():
    found = [
        risks(
            cox("z + a", ROWS.assign(w=(0.5 + ROWS["x"]) * size), var_weights="w", cov_type="HC0")
        )
        for size in (1, 2.5, 1e-3)
    ]
    assert_allclose(found[1:], [found[0]] * 2, 1e-6)


def test_dask_and_grouped_times_give_the_same_robust_risks():
    options = {"outcome": "Surv(start, t, e)", "cov_type": "HC0", "lambdas": {"s(x)": 1e-4}}
    expected = risks(cox("s(x) + a + strata(g)", **options))
    found = cox("s(x) + a + strata(g)", dd.from_pandas(ROWS, 3), **options)
    assert_allclose(risks(found), expected, 2e-3)
    exact = found.survival(NEW, [1, 3])
    coarse = cox("s(x) + a + strata(g)", control=Control(large_rows=100), **options)
    assert_within_reference(coarse.survival(NEW, [1, 3]), exact.predicted, exact.se)


def test_a_stratum_that_is_one_cluster_keeps_the_noise_of_its_rows():
    data = ROWS.assign(id=ROWS["id"] % 21)
    errors = [
        cox("z + strata(id)", data, **options).survival({"z": 0, "id": range(21)}, [2]).se
        for options in (CLUSTER, {"cov_type": "HC0"})
    ]
    assert_allclose(*errors, 0.05)
    results = cox("z + strata(k)", data.assign(k=data["id"] < 3), **CLUSTER)
    with pytest.warns(SSANOVAWarning, match="few clusters in the stratum k = True"):
        results.survival({"z": 0, "k": True}, [2])


def test_a_time_is_checked_against_each_stratums_follow_up(tmp_path):
    short = (ROWS["g"] == "u") & (ROWS["t"] > 3)
    results = cox(
        "z + a + strata(g)", ROWS.assign(t=ROWS["t"].mask(short, 3), e=ROWS["e"] & ~short)
    )
    results.save(tmp_path / "model")
    for own in (results, ssanova.load(tmp_path / "model")):
        both = {"z": 0, "a": 0, "g": ["u", "v"]}
        for call in (
            lambda r: r.survival({"z": 0, "a": 0, "g": "u"}, [2, 6]),
            lambda r: r.cumulative_hazard(both),  # noqa: B023
            lambda r: r.standardize("a", [0], time=6, data=ROWS),
            lambda r: r.standardize("a", [0], time=6, measure="rmst", data=ROWS),
        ):
            with pytest.warns(SSANOVAWarning, match="ended at t = 3 in the stratum g = 'u'"):
                call(own)
        own.standardize("a", [0], time=6, data=ROWS[ROWS["g"] != "u"])
        default = own.survival({"z": 0, "a": 0, "g": "u"}).summary_frame()
        assert default.index.get_level_values("time").max() <= 3


def test_a_time_with_nobody_at_risk_is_remarked_on():
    ages = ROWS.assign(entry=40 + ROWS["start"], exit=40 + ROWS["t"])
    results = cox("z + a", ages, "Surv(entry, exit, e)")
    with pytest.warns(SSANOVAWarning, match="exit = 10 is before the first entry, at exit = 40"):
        results.standardize("a", [0], time=10)
    assert "from exit = 40 to exit = 43" in repr(results.standardize("a", [0], time=43))
    assert "Survival from exit = 40" in repr(results.survival(NEW, [43]))
    later = ages[["entry", "exit"]].add(30 * (ages["g"] == "w"), axis=0)
    for terms, text in (("z + a", "at risk for"), ("z + a + strata(g)", "at risk for .* g = 'w'")):
        with pytest.warns(SSANOVAWarning, match=text):
            results = cox(terms, ages.assign(**later), "Surv(entry, exit, e)")
            results.survival({"z": 0, "a": 0, "g": "w"}, [73])
    sparse = cox("z + strata(g, a)", ROWS.query("g != 'u' or a == 0"))
    with pytest.warns(SSANOVAWarning, match="No row was fitted in the stratum g = 'u', a = 1"):
        sparse.survival({"z": 0, "g": "u", "a": 1}, [1])


def split(data, at):
    early = data.assign(t=data["t"].clip(upper=at), e=data["e"] & (data["t"] <= at), early=1)
    late = data[data["t"] > at].assign(start=lambda d: d["start"].clip(lower=at), early=0)
    return pd.concat([early[early["start"] < at], late])


def test_the_restricted_mean_runs_from_the_first_entry():
    data = ROWS.assign(t=ROWS["t"] + 2, start=0.0)
    expected = cox("z + a", data).standardize("a", [0, 1], measure="rmst", time=7)
    with pytest.warns(SSANOVAWarning, match="the 400 first rows"):
        pieces = cox("z + a", split(data, 4), "Surv(start, t, e)")
        found = pieces.standardize("a", [0, 1], measure="rmst", time=7)
    assert_allclose(found.conf_int(), expected.conf_int())
    shifted = cox("z + a", data.assign(start=40, t=data["t"] + 40), "Surv(start, t, e)")
    assert_allclose(shifted.standardize("a", [0, 1], measure="rmst", time=47).se, expected.se)


def test_episodes_are_told_from_ages_in_whole_years():
    rng = np.random.default_rng(0)
    start, length = rng.integers(40, 70, 1000), rng.exponential(20, 1000)
    people = pd.DataFrame({"start": start, "t": start + np.ceil(np.minimum(length, 10))})
    people = people.assign(e=length < 10, a=rng.integers(0, 2, 1000))
    cox("a", people, "Surv(start, t, e)").standardize("a", [0], time=70)
    yearly = people.loc[people.index.repeat(people["t"] - people["start"])]
    stop = yearly["start"] + yearly.groupby(level=0).cumcount() + 1
    yearly = yearly.assign(start=stop - 1, t=stop, e=yearly["e"] & (stop == yearly["t"]))
    for rows in (yearly, split(people, 60).sample(frac=1, random_state=0)):
        with pytest.warns(SSANOVAWarning, match="pass their first ones"):
            cox("a", rows, "Surv(start, t, e)").standardize("a", [0], time=70)


def test_the_restricted_mean_holds_nothing_of_size_strata_by_times_by_features():
    data, peaks = cohort(2000), []
    for strata in ("a", "I(set %% 100)"):
        results = cox(f"s(x) + z + strata({strata})", data)
        tracemalloc.start()
        results.standardize("z", [0], measure="rmst", time=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def early_harm(size=3000):
    """The hazard is six times as high under `a` until day 7, and events go on for years."""
    rng = np.random.default_rng(0)
    a, spent = np.arange(size) % 2, rng.exponential(1500, size)
    rate = 1 + 5 * a
    t = np.ceil(np.where(spent <= 7 * rate, spent / rate, spent - 7 * rate + 7))
    return pd.DataFrame({"a": a, "t": t.clip(max=2000), "e": t <= 2000, "start": 0.0})


@pytest.mark.parametrize(
    "term", ["I(a*(t <= 7))", "I(a*(t < 7.5))", "a:I(t > 7)", "ifelse(t > 7, 0, a)"]
)
def test_a_step_in_time_is_exact(term):
    data = early_harm()
    expected = cox("a + I(a*early)", split(data, 7), "Surv(start, t, e)")
    found = cox(f"a + {term}", data)
    assert found.llf == pytest.approx(expected.llf, abs=1e-8)
    assert_allclose(found.tvalues.abs().iloc[1], expected.tvalues.iloc[1], 1e-6)


def test_a_step_at_each_rows_own_time_is_exact(monkeypatch):
    data = ROWS.assign(wait=4 * ROWS["x"], start=0.0)
    early = data.assign(
        t=np.minimum(data["t"], data["wait"]), e=data["e"] & (data["t"] <= data["wait"])
    )
    pieces = pd.concat([early, data[data["t"] > data["wait"]].assign(start=lambda d: d["wait"])])
    expected = cox("z + I(start > 0)", pieces, "Surv(start, t, e)")
    assert_allclose(cox("z + I(t > wait)", data).conf_int(), expected.conf_int(), 1e-6)
    monkeypatch.setattr("ssanova.outcomes.survival.splitting.MOST_PIECES", 40_000)
    with pytest.warns(SSANOVAWarning, match="too many different times"):
        cox("z + I(t > wait)", data)


def test_a_smooth_function_of_time_adds_no_intervals():
    sizes = [
        len(fit(f"Surv(t, e) ~ z + {term}", ROWS, "cox")._fitted.kept("baseline").middles)
        for term in ("z:t", "z:log(t)", "I(z*sin(t))", "I(z*pmax(t - 2, 0))")
    ]
    assert len(set(sizes)) == 1


@pytest.mark.parametrize("term", ["u", "s(u)", "s(u, period=1)", "ridge(u)"])
def test_a_variable_that_the_strata_absorb_is_never_said_to_have_no_effect(term):
    data = ROWS.assign(u=ROWS["id"] % 13 / 13)
    with pytest.warns(SSANOVAWarning):
        results = cox(f"z + {term} + strata(id)", data)
    with pytest.raises(ssanova.SSANOVAError, match="determine u"):
        results.standardize("u", [0.1, 0.5], time=1)
    with pytest.warns(SSANOVAWarning, match="NaN"):
        assert np.isnan(results.derivative("u", data[:2]).predicted).all()


def test_a_subset_does_not_turn_two_causes_into_censoring_and_an_event():
    data = ROWS.assign(status=ROWS["e"] * (1 + ROWS["a"]))
    with pytest.raises(ssanova.SSANOVAError, match="two causes"):
        cox("z", data, "Surv(t, status)", subset=data["status"] > 0)
