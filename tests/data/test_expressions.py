"""An expression sees the user's own values, at the fit and at prediction alike."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.support import assert_same_fit, fit


def fitted(terms, data, **functions):
    return ssanova.SSANOVA(f"y ~ {terms}", data, functions=functions).fit()


def assert_is_column(results, data, column):
    """The model's one term is this column, in the fit and in prediction."""
    expected = fit("y ~ v", data.assign(v=column))
    assert list(results.fittedvalues.index) == list(expected.fittedvalues.index)
    assert_allclose(results.params, expected.params, rtol=1e-7)
    assert_allclose(results.predict(data), expected.predict({"v": column}), rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
@pytest.mark.parametrize("test", [">=", ">", "==", "<="])
def test_single_precision_rows_on_a_cut_off_fall_on_the_right_side(data, dtype, test):
    exact = data.assign(a1c=np.tile(np.arange(50, 70) / 10, 15))
    results = fitted(f"I(a1c {test} 5.7)", exact.astype({"a1c": dtype}))
    assert_is_column(results, exact, exact.eval(f"a1c {test} 5.7"))


def test_single_precision_levels_are_named_and_found_as_typed(data):
    doses = data.assign(dose=(data["f"] / 10).astype("float32"))
    results = fitted("C(dose)", doses)
    assert list(results.params.index[1:]) == ["C(dose)[T.0.2]", "C(dose)[T.0.3]"]
    assert results.predict({"dose": [0.1]})[0] == pytest.approx(results.params["Intercept"])


@pytest.fixture
def smoking(data):
    data = data.assign(
        smoker=(data.index % 2).astype(float), packs=lambda d: d["x"].where(d["smoker"] == 1)
    )
    data.loc[[1, 3], "packs"], data.loc[[4, 5], "smoker"] = np.nan, np.nan
    return data


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        (
            "np.where(smoker == 1, packs, 0)",
            lambda d: d["packs"].where(d["smoker"] != 0, 0).where(d["smoker"].notna()),
        ),
        ("ifelse(is.na(packs), 0, packs)", lambda d: d["packs"].fillna(0)),
        ("ifelse(x > 0.9, NA, x)", lambda d: d["x"].mask(d["x"] > 0.9)),
        ("I(packs > 0.5)", lambda d: d["packs"].astype("Float64") > 0.5),
        ("I(!(packs > 0.5))", lambda d: ~(d["packs"].astype("Float64") > 0.5)),
        (
            "I(smoker == 1 & packs > 0.5)",
            lambda d: (d["smoker"].astype("Float64") == 1) & (d["packs"].astype("Float64") > 0.5),
        ),
        (
            "I(smoker == 0 | packs > 0.5)",
            lambda d: (d["smoker"].astype("Float64") == 0) | (d["packs"].astype("Float64") > 0.5),
        ),
        (
            "ifelse(smoker == 0, 'never', ifelse(packs > 0.5, 'heavy', 'light'))",
            lambda d: (
                (d["packs"] // 0.5)
                .map({0: "light", 1: "heavy"})
                .where(d["smoker"] != 0, "never")
                .where(d["smoker"].notna())
            ),
        ),
        ("center(packs)", lambda d: d["packs"] - d["packs"].mean()),
    ],
)
def test_a_row_is_dropped_only_if_the_result_is_missing(smoking, terms, expected):
    assert_is_column(fitted(terms, smoking), smoking, expected(smoking))


def test_a_column_that_is_missing_in_fitted_rows_can_be_reported(smoking, tmp_path):
    results = fit("binary ~ s(np.where(smoker == 1, packs, 0))", smoking, "binomial")
    assert "Missing values: smoker (2), packs (3)" in results.summary().as_text()
    assert np.isfinite(results.derivative("packs").predicted).all()
    with pytest.warns(ssanova.SSANOVAWarning, match="no fitted row has at their smoker"):
        assert np.isfinite(results.standardize("packs", [0.5]).se).all()
    results.report(tmp_path / "report.html")
    results.save(tmp_path / "model")
    assert_allclose(ssanova.load(tmp_path / "model").predict(smoking), results.predict(smoking))


def test_a_bad_value_in_a_dropped_row_is_no_error(data):
    data.loc[0, ["x", "z"]] = -1, np.nan
    assert fitted("log(x) + I(z^2)", data).nobs == 299


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        (lambda x: x.fillna(0), lambda x: x.fillna(0)),
        (np.nan_to_num, lambda x: x.fillna(0)),
        (lambda x: np.where(np.isnan(x), 0, x), lambda x: x.fillna(0)),
        (pd.isna, pd.isna),
        (lambda x: x.mask(x > 0.9), lambda x: x.mask(x > 0.9)),
        (lambda x: x > 0.5, lambda x: x.astype("Float64") > 0.5),
        (
            lambda x: np.where((x > 0.3) & (x < 0.6), 1, 0),
            lambda x: x.between(0.3, 0.6).astype(float).where(x.notna()),
        ),
        (lambda x: np.digitize(x, [0.3, 0.6]), lambda x: np.minimum(x // 0.3, 2)),
        (lambda x: (10 * x).astype(int), lambda x: np.floor(10 * x)),
        (lambda x: np.array([int(10 * v) for v in x]), lambda x: np.floor(10 * x)),
        (lambda x: x[:, None] @ [2.0], lambda x: 2 * x),
    ],
)
def test_an_own_function_may_fill_a_gap_but_never_sorts_one_into_a_category(smoking, own, expected):
    assert_is_column(fitted("own(packs)", smoking, own=own), smoking, expected(smoking["packs"]))


def test_an_own_functions_invalid_operation_is_refused(data):
    with pytest.raises(SSANOVAError, match="not finite"):
        fitted("own(x)", data, own=lambda x: np.log(x - 0.5))


def test_an_own_function_gets_true_booleans_and_text(data):
    data["flag"] = data["z"] > 0.5
    assert_is_column(fitted("own(flag)", data, own=lambda flag: ~flag), data, ~data["flag"])
    results = fitted("own(g)", data, own=lambda g: g.isin(["a", "b"]))
    assert_is_column(results, data, data["g"] != "c")


def test_two_text_columns_with_different_levels_compare(data):
    data["other"] = data["h"].map({"u": "a", "v": "q"})
    assert_is_column(fitted("I(g == other)", data), data, data["g"] == data["other"])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("terms", "own", "expected"),
    [
        (
            "own(day)",
            lambda day: pd.DatetimeIndex(day).day_of_year,
            lambda d: d["day"].dt.day_of_year,
        ),
        ("own(day)", lambda day: day.dt.hour, lambda d: d["day"].dt.hour),
        ("own(day - born)", lambda age: age.dt.days, lambda d: (d["day"] - d["born"]).dt.days),
        (
            "own(day - born)",
            lambda age: np.sqrt(age),
            lambda d: np.sqrt((d["day"] - d["born"]) / pd.Timedelta(days=1)),
        ),
        ("I(day >= '2020-02-01')", None, lambda d: d["day"] >= "2020-02-01"),
        ("I(day >= own('2020-02-01'))", pd.Timestamp, lambda d: d["day"] >= "2020-02-01"),
        ("I(day - born > '40 days')", None, lambda d: d["day"] - d["born"] > "40 days"),
    ],
)
def test_expressions_see_dates_as_dates(data, zone, terms, own, expected):
    data["day"] = pd.date_range("2020-01-01", periods=300, freq="7h", tz=zone)
    data["born"] = data["day"][0] - pd.to_timedelta(data["id"] + 1, "D")
    assert_is_column(fitted(terms, data, own=own), data, expected(data))


@pytest.fixture
def hourly():
    times = pd.date_range("2021-06-01", periods=600, freq="h", tz="America/New_York")
    noise = np.random.default_rng(0).normal(0, 0.1, 600)
    return pd.DataFrame(
        {"t": times, "y": np.exp(np.cos(2 * np.pi * (times.hour - 15) / 24) + noise)}
    )


@pytest.mark.parametrize(
    "naive",
    ["2021-06-10 15:00", pd.Timestamp("2021-06-10 15:00"), datetime.datetime(2021, 6, 10, 15)],
)
def test_a_time_with_no_zone_is_read_in_the_fitted_one(hourly, naive, tmp_path):
    fit("y ~ s(t, period=1)", hourly, "gamma").save(tmp_path / "model")
    results = ssanova.load(tmp_path / "model")
    zoned = pd.Timestamp("2021-06-10 15:00", tz="America/New_York")
    for same in (zoned, zoned.tz_convert("Asia/Tokyo"), "2021-06-10T19:00Z"):
        assert results.predict({"t": [naive]})[0] == pytest.approx(
            results.predict({"t": [same]})[0]
        )
    curve = results.ratio_curve("t", naive, values=[naive])
    assert curve.summary_frame().index[0] == zoned and "15:00 America/New_York" in repr(curve)
    assert results.plot().axes[0].get_xlabel() == "t (America/New_York)"
    with pytest.raises(SSANOVAError, match="skip or repeat"):
        results.predict({"t": ["2021-11-07 01:30"]})


def test_a_zone_that_the_fit_lacked_is_warned_of(hourly):
    results = fit("y ~ s(t, period=1)", hourly.assign(t=hourly["t"].dt.tz_localize(None)))
    with pytest.warns(SSANOVAWarning, match="fitted with no time zone"):
        results.predict(hourly)


def test_a_date_beyond_the_range_of_nanoseconds_is_read(data):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(i) for i in range(299)]
    days.append(datetime.date(9999, 12, 31))
    ordinals = data.assign(t=[day.toordinal() for day in days])
    assert_same_fit(fit("y ~ t", data.assign(t=days)), fit("y ~ t", ordinals))


def test_prediction_takes_a_value_in_any_form_that_a_fit_would(data):
    numbers, text = fitted("binary + C(f)", data), fitted("binary + C(f)", data.astype({"f": str}))
    expected = numbers.predict({"binary": [0, 1], "f": [1, 2]})
    for results in (numbers, text):
        for codes in ([1, 2], ["1", "2"], [1.0, 2.0]):
            assert_allclose(results.predict({"binary": [False, True], "f": codes}), expected)


def test_held_out_rows_need_not_have_every_level_of_the_outcome(data):
    results = fit("I(g == 'a') ~ x", data, "binomial")
    rows = data[data["g"] != "a"]
    expected = -np.log1p(-results.predict(rows)).mean()
    assert results.evaluate(rows).log_loss == pytest.approx(expected)
