"""Distributed lags, against lags made by hand and known surfaces."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssanova
from tests.studies import lags
from tests.support import assert_same_fit, fit

TRUTH = np.array([0.5, 0.3, 0.1, 0.0])


@pytest.fixture(scope="module")
def towns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"town": np.repeat(list("ab"), 200), "day": np.tile(np.arange(200), 2)})
    data["x"] = rng.normal(size=400)
    data["y"] = by_hand(data).fillna(0) @ TRUTH + rng.normal(0, 0.3, 400)
    return data


@pytest.fixture(scope="module")
def results(towns):
    return fit("y ~ lagged(s(x), 3, day|town) + town", towns)


def by_hand(data):
    return pd.concat({k: data.groupby("town")["x"].shift(k) for k in range(4)}, axis=1)


def test_without_a_penalty_it_is_a_regression_on_shifted_columns(towns):
    free = {"lagged(x, 3, day|town)": 1e-12}
    ours = fit("y ~ lagged(x, 3, day|town)", towns, method="reml", lambdas=free)
    theirs = sm.OLS(towns["y"], sm.add_constant(by_hand(towns)), missing="drop").fit()
    each, total = ours.lag_curve("x", 1, 0), ours.effect_curve("x", 0, values=[1])
    assert_allclose([each.predicted, each.se], [theirs.params[1:], theirs.bse[1:]], rtol=1e-4)
    summed = theirs.t_test([0, 1, 1, 1, 1])
    assert_allclose([total.predicted, total.se], [summed.effect, summed.sd[0]], rtol=1e-4)


def test_the_order_of_rows_and_the_type_of_time_change_nothing(towns, results):
    dated = towns.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(towns["day"], "D"))
    other = fit("y ~ lagged(s(x), 3, date|town) + town", dated.sample(frac=1, random_state=0))
    with pytest.warns(ssanova.SSANOVAWarning, match="6 rows lack a whole history"):
        one, two = (item.predict(dated) for item in (results, other))
    assert_allclose(one, two, atol=1e-5)
    assert list(one.index[one.isna()]) == [0, 1, 2, 200, 201, 202]


def test_a_gap_is_never_bridged(towns):
    formula = "y ~ lagged(x, 3, day|town)"
    blank = towns.assign(x=towns["x"].mask(towns.index == 50))
    absent, missing = fit(formula, towns.drop(50)), fit(formula, blank)
    assert absent.nobs == missing.nobs == 400 - 6 - 4
    assert not {50, 51, 52, 53} & set(absent.fittedvalues.index)
    assert_allclose(absent.fittedvalues, missing.fittedvalues)
    assert "history" in absent.summary().extra_txt


def test_a_row_that_is_left_out_still_lends_its_value(towns):
    formula, wanted = "y ~ lagged(x, 3, day|town)", towns["day"] % 2 == 0
    one = fit(formula, towns.assign(y=towns["y"].where(wanted)))
    other = fit(formula, towns, subset=wanted)
    assert one.nobs == 196
    assert_same_fit(one, other)


def test_a_scenario_rebuilds_the_lags(towns, results):
    spike = {"x": lambda x: x + (np.arange(len(x)) == 50)}
    found = results.scenarios({"now": {}, "spike": spike}, "now", measure="difference")
    with pytest.warns(ssanova.SSANOVAWarning, match="lack a whole history"):
        change = results.predict(towns.assign(x=spike["x"](towns["x"]))) - results.predict(towns)
    assert_allclose(found.predicted[-1], change.mean())
    assert list(change.index[change.abs() > 1e-9]) == [50, 51, 52, 53]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lagged(s(x), 3, day)", "day.*0.*series"),
        ("lagged(town, 3, day|town)", "as.numeric"),
        ("lagged(s(x), -1, day|town)", "longest lag"),
        ("lagged(s(x), 3)", r"lagged\(s\(x\), 21, date\)"),
        ("lagged(s(x), 300, day|town)", "history"),
        ("lagged(s(x), 3, y|town)", "whole number of steps"),
    ],
)
def test_refusals_name_their_remedy(towns, term, message):
    with pytest.raises(ssanova.SSANOVAError, match=message):
        fit(f"y ~ {term}", towns)


def test_the_studys_peer_gives_dlnms_figures_for_chicago():
    estimate, error = lags.customary(lags.chicago()["death"], np.array([-15.0, 30.0]))
    found = np.exp(estimate + 1.96 * np.outer([0, -1, 1], error)).T
    assert_allclose(found, [[1.229, 1.157, 1.305], [1.031, 0.940, 1.131]], atol=6e-4)


def test_a_spike_at_one_lag_is_recovered():
    data = lags.simulated(name := "a spike at lag 9", np.random.default_rng(0))
    found = fit(f"death ~ {lags.TERMS}", data, "quasipoisson").lag_curve("temp", -5, 19)
    truth = lags.by_lag(name, np.array([-5.0]))[0]
    assert_allclose(found.predicted, truth, atol=0.2 * truth.max())


def test_the_study_runs():
    (table,) = lags.main(1, None, ["a line that fades"])
    assert table.at["mean", "width"] < 1
