"""Competing risks: the status, the states, and errors against the infinitesimal jackknife."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from ssanova.control import Control
from ssanova.outcomes.survival import states
from tests.support import fit


def cohort(size=240, seed=0):
    rng = np.random.default_rng(seed)
    x, a, g = rng.normal(size=size), rng.integers(0, 2, size), rng.integers(0, 24, size)
    shared = rng.normal(0, 0.5, 24)[g]
    rates = np.exp([0.5 * x + 0.6 * a + shared - 2, -0.6 * x + shared - 2, np.full(size, -3)])
    times = np.vstack([rng.uniform(2, 12, size), rng.exponential(1 / rates)])
    data = pd.DataFrame({"x": x, "a": a, "g": g, "site": rng.integers(0, 2, size), "w": 1.0})
    data = data.assign(t=times.min(axis=0), status=times.argmin(axis=0))
    entry = data["t"] * rng.uniform(size=size) * rng.integers(0, 2, size)
    return data.assign(entry=entry, year=np.ceil(data["t"]))


ROWS, NEW = cohort(), {"x": [-1, 1], "a": [0, 1], "site": [0, 1]}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def competing(terms="x + a", data=ROWS, times="t", family="cox", **options):
    return fit(f"Surv({times}, status) ~ {terms}", data, family, **{"event": 1} | options)


def aalen_johansen(data, time, start=0):
    alive, risk = 1.0, 0.0
    for t in np.unique(data["t"][(data["status"] > 0) & data["t"].between(start, time, "right")]):
        present = data[(data["entry"] < t) & (data["t"] >= t)]
        ended = present["status"] * (present["t"] == t)
        risk, alive = risk + alive * (ended == 1).mean(), alive * (ended == 0).mean()
    return risk


def test_with_no_covariates_the_incidence_is_aalen_and_johansens():
    results = competing("strata(site)", times="entry, t")
    for start in (0, 2):
        expected = [aalen_johansen(part, 6, start) for _, part in ROWS.groupby("site")]
        assert_allclose(results.cumulative_incidence(NEW, [6], start=start).predicted, expected)
        assert_allclose(
            results.standardize("site", [0, 1], time=6, start=start).predicted, expected
        )


@pytest.mark.parametrize("terms", ["s(x) + a", "x + a + t:a + strata(site)"])
@pytest.mark.filterwarnings("ignore:Follow-up ended")
def test_the_states_sum_to_one_even_where_a_step_would_pass_it(terms):
    results, rows = competing(terms), NEW | {"x": [-1, 2.4]}
    risks = [own.cumulative_incidence(rows).predicted for own in results.causes.values()]
    assert_allclose(sum(risks) + results.survival(rows).predicted, 1)
    assert min(np.diff(item.reshape(2, -1)).min() for item in risks) >= -1e-12
    far = competing("x").cumulative_incidence({"x": [12]}, [8])
    assert 0.99 < far.predicted[0] <= 1
    assert np.isfinite(far.se).all()
    mean = results.standardize("a", [1], time=[2, 5], data=ROWS[:9]).predicted
    each = results.cumulative_incidence(ROWS[:9].assign(a=1), [2, 5]).predicted
    assert_allclose(mean, each.reshape(9, 2).mean(axis=0))


def test_each_cause_has_the_fit_that_censors_the_others(tmp_path):
    results = competing("s(x) + a", labels={"x": "Dose"})
    results.save(tmp_path / "model")
    for one in (results, ssanova.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        assert list(one.causes) == [1, 2, 3]
        assert "Dose" in str(one.causes[3].summary())
        assert_allclose(one.causes[2].causes[1].params, results.params)
        assert_allclose(one.causes[2].bse, fit("Surv(t, status == 2) ~ s(x) + a", ROWS, "cox").bse)
    lazy = competing("s(x) + a", dd.from_pandas(ROWS, npartitions=3))
    risks = [item.standardize("a", [1], time=5).conf_int() for item in (lazy, results)]
    assert_allclose(*risks, 1e-3)


def _numbers(results):
    found = [results.cumulative_incidence(NEW, [3, 6])]
    found += [results.standardize("a", [1], measure="difference", time=[3, 6], by="site")]
    if results.model.family == "cox":
        found += [results.survival(NEW, [5], start=2)]
        found += [results.standardize("a", [0], measure="rmst", time=6, start=1)]
    values = np.hstack([results.params, *(item.predicted for item in found)])
    return values, np.hstack([results.bse, *(item.se for item in found)])


@pytest.mark.parametrize(
    ("family", "times", "terms"),
    [
        ("cox", "entry, t", "x + a + strata(site)"),
        ("fine_gray", "entry, t", "x + a + strata(site)"),
        ("fine_gray", "year", "x + a"),
    ],
)
def test_clustered_errors_are_the_infinitesimal_jackknifes(family, times, terms):
    """Moving a cluster's weights moves every cause, the censoring and the population together."""
    data = ROWS.assign(status=ROWS["status"].clip(upper=2))

    def at(weights):
        options = {"var_weights": weights, **CLUSTERED}
        return _numbers(competing(terms, data, times, family, **options))

    values, se = at(data["w"])
    slopes = [(at(1 + 1e-4 * (data["g"] == g))[0] - values) / 1e-4 for g in range(24)]
    assert_allclose(se, np.linalg.norm(slopes, axis=0), 2e-3 if "entry" in times else 0.02)


def test_merged_steps_are_nearly_exact(monkeypatch):
    results = competing("x + a + strata(site)", cohort(3000))

    def numbers():
        kinds = ("mean", "survival", "rmst")
        found = [results.standardize("a", [1], measure=m, time=[2, 9]) for m in kinds]
        return np.hstack([[item.predicted, item.se] for item in found])

    exact = numbers()
    monkeypatch.setattr(states, "_BUDGET", 1)
    merged = numbers()
    assert not np.array_equal(merged, exact)
    assert_allclose((merged - exact) / exact[1], 0, atol=0.02)


def test_fine_and_grays_fit_is_the_same_on_a_coarse_timeline():
    data, large = cohort(1500), {"control": Control(large_rows=1000)}
    fits = [
        competing("s(x) + a", data, family="fine_gray", method="reml", **o) for o in ({}, large)
    ]
    assert fits[1]._fitted.family.timeline.coarse
    one, other = (item.cumulative_incidence(NEW, [5]) for item in fits)
    assert_allclose((one.predicted - other.predicted) / one.se, 0, atol=0.02)
    assert_allclose(one.se, other.se, 0.01)


def test_a_status_is_read_by_its_labels():
    names = np.array(["alive", "relapse", "death", "lost"])
    data = ROWS.assign(status=names[ROWS["status"]])
    results = competing(data=data, event="relapse", censored=["alive", "lost"])
    numbered = competing(data=ROWS.assign(status=ROWS["status"] % 3))
    assert set(results.causes) == {"relapse", "death"}
    assert_allclose(*(r.cumulative_incidence(NEW, [5]).conf_int() for r in (results, numbered)))
    ended = ROWS[ROWS["status"].isin([1, 2])]
    assert not competing(data=ended).causes
    assert list(competing(data=ended, censored=0).causes) == [1, 2]
    with pytest.warns(SSANOVAWarning, match="status = 2 is taken as censoring"):
        competing(subset=ROWS["status"].isin([1, 2]))
    with pytest.warns(SSANOVAWarning, match="never 0"):
        competing(data=ROWS[ROWS["status"] > 0])


def test_a_risk_that_passes_over_other_events_says_so():
    results = fit("Surv(t, status == 1) ~ a", ROWS, "cox")
    for ask in (
        lambda: results.survival(NEW, [3]),
        lambda: results.standardize("a", [0, 1], time=np.arange(8)),
    ):
        with pytest.warns(SSANOVAWarning, match="status = 0, 2, 3 are all taken as censoring"):
            estimate = ask()
        assert "competing" in repr(estimate)
        assert any("competing" in text.get_text() for text in estimate.plot().axes[0].texts)
    any_event = fit("Surv(t, status > 0) ~ a", ROWS, "cox")
    assert "Note" not in repr(any_event.survival(NEW, [3]))


def test_a_risk_from_a_later_time_is_conditional_on_reaching_it():
    results = fit("Surv(entry, t, status > 0) ~ x + a", ROWS, "cox")
    early, late = results.survival(NEW, [2, 5]).predicted.reshape(2, 2).T
    assert_allclose(results.survival(NEW, [5], start=2).predicted, late / early)
    assert_allclose(results.cumulative_hazard(NEW, [5], start=2).predicted, np.log(early / late))
    assert "from t = 2 to t = 5" in repr(results.standardize("a", [0], time=5, start=2))
    whole, part = (results.cumulative_incidence(NEW, [5], start=s) for s in (None, 0))
    assert_allclose(whole.conf_int(), part.conf_int())


def test_adjusted_curves_print_the_numbers_at_risk():
    ax = competing().standardize("a", [0, 1], time=np.arange(9)).plot().axes[0]
    texts = [item.get_text() for item in ax.texts]
    for arm, rows in ROWS.groupby("a"):
        counts = [str((rows["t"] >= time).sum()) for time in (0, 2, 4, 6, 8)]
        assert texts[texts.index(f"a = {arm}") - 5 :][:5] == counts


LABELLED = ROWS.assign(status=np.array(["alive", "relapse", "death", "death"])[ROWS["status"]])
GAP = pd.concat([ROWS[ROWS["status"] == 2][:1].assign(entry=0, t=0.1), ROWS.query("entry > 0.2")])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: competing(event=None), "several causes.*event=3"),
        (lambda: competing(event=4), "no events: event=4.*Choose from 1, 2, 3"),
        (lambda: competing(event=0), "no events: event=0"),
        (lambda: competing(data=LABELLED, event="relapse"), "'alive'.*censored="),
        (lambda: competing(data=LABELLED, event="relapse", censored="lost"), "'lost' is not a"),
        (lambda: fit("a ~ x", ROWS, "binomial", censored=0), "censored= is for Surv"),
        (lambda: fit("Surv(t, status == 1) ~ x", ROWS, "fine_gray"), "needs a competing event"),
        (lambda: competing("x + t:x", family="fine_gray"), "use.*family='cox'|Use strata"),
        (lambda: competing("x", GAP, "entry, t", "fine_gray"), "t = 0.1.*Start follow-up after"),
        (lambda: competing(family="fine_gray").cumulative_incidence(NEW, start=1), "start=, use"),
        (lambda: competing().cumulative_incidence(NEW, [1], start=2), "1 is before start=2"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(SSANOVAError, match=message):
        call()
