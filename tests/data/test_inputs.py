from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from ssanova.control import Control
from tests.support import assert_same_fit, fit


def prose(results):
    return " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(
    ("recode", "event", "shown"),
    [
        (lambda y: y == 1, None, "True"),
        (lambda y: (y == 1).astype("boolean"), None, "True"),
        (lambda y: y.astype(str), None, "1"),
        (lambda y: y.map({0: "No", 1: "YES"}), None, "YES"),
        (
            lambda y: y.map({0: "no", 1: "yes"}).astype(pd.CategoricalDtype(["yes", "no"])),
            None,
            "yes",
        ),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill"]), None, "ill"),
        (lambda y: y.map({0: "well", 1: "ill"}), "ill", "ill"),
        (lambda y: 2 - y, 1, "1"),
        (lambda y: y + 1.0, "2", "2"),
    ],
)
def test_binary_outcomes(data, recode, event, shown):
    results = fit("v ~ x", data.assign(v=recode(data["binary"])), "binomial", event=event)
    assert_same_fit(results, fit("binary ~ x", data, "binomial"))
    facts = results.summary().header["value"]
    assert (facts["Event"], facts["Events"]) == (f"v = {shown}", f"{data['binary'].sum()} of 300")


def test_missing_values_share_one_mask(data):
    holed = data.assign(unused=np.nan, id=data["id"].astype("Int64"))
    for row, name in enumerate(["count", "x", "g", "f", "t", "z", "id"]):
        holed.loc[row, name] = None
    holed.loc[0, "x"] = 50.0  # must not stretch the domain
    options = {
        "freq_weights": "f",
        "exposure": "t",
        "cov_type": "cluster",
        "cov_kwds": {"groups": "id"},
    }
    results = fit("count ~ s(x) + g + center(z)", holed, "poisson", **options)
    complete = fit("count ~ s(x) + g + center(z)", data[7:], "poisson", **options)
    assert_same_fit(results, complete)
    assert_allclose(results.params, complete.params)
    assert list(results.fittedvalues.index) == list(range(7, 300))
    assert "Rows dropped: 7" in prose(results)
    with pytest.raises(SSANOVAError, match=r"x \(1\).*missing='drop'"):
        fit("y ~ x", holed, missing="raise")


def test_missing_values_at_prediction_keep_their_rows(data):
    results = fit("y ~ s(x) + g", data)
    new = pd.DataFrame({"x": [0.5, None, 0.5], "g": ["a", "b", None]}, index=["p", "p", "q"])
    for values in (
        results.predict(new),
        results.get_prediction(new).summary_frame()["mean_ci_lower"],
    ):
        assert list(values.index) == ["p", "p", "q"]
        assert list(values.isna()) == [False, True, True]
    assert results.predict(new[1:]).isna().all()
    assert np.isnan(results.get_prediction(new[1:]).se).all()
    assert results.predict(new[:0]).empty


@pytest.mark.parametrize(
    "convert",
    [
        *(
            lambda d, t=t: d.astype({"g": t})
            for t in (str, "string", "string[pyarrow]", "category", object)
        ),
        *(
            lambda d, t=t: d.astype({"id": t})
            for t in ("Int64", "Float64", "int8", "float32", object, str)
        ),
        lambda d: d.astype({"flag": "boolean", "g": pd.ArrowDtype(pyarrow.string())}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.assign(
            id=d["id"].map(" {}".format), y=d["y"].map(Decimal), flag=d["flag"].astype(object)
        ),
        lambda d: d.assign(g=pd.Categorical(d["g"], ["c", "never", "a", "b"])),
        lambda d: d.set_axis([0] * len(d))[d.columns[::-1]],
        lambda d: d.set_index([d["g"].rename("i"), d["id"].rename("j")]),
        lambda d: d.to_dict("list"),
        lambda d: polars.DataFrame(d.to_dict("list")),
    ],
)
def test_dtypes_indexes_and_containers_do_not_matter(data, convert):
    plain = data[["y", "id", "g"]].assign(flag=data["z"] > 0.5)
    formula, other = "y ~ s(I(id)) + I(id^2 * (g == 'a')) + g + flag", convert(plain)
    results = fit(formula, other)
    assert_same_fit(results, fit(formula, plain))
    assert_allclose(results.predict(other), results.predict(plain))


def test_the_users_frame_is_neither_changed_nor_watched(data):
    data.loc[3, "x"] = np.nan
    before = data.copy(deep=True)
    results = fit("y ~ s(x) + g", data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["x", "y"]] = 0.0
    assert results.deviance == fit("y ~ s(x) + g", before).deviance


@pytest.mark.parametrize("stray", ["<5", ".", "12,5", "n/a"])
def test_strays_in_numbers_are_refused(data, stray):
    data["x"] = data["x"].astype(object).mask(data.index == 9, stray)
    with pytest.raises(SSANOVAError, match=f"'x' looks numeric but holds '{stray}'"):
        fit("y ~ x", data)


@pytest.mark.parametrize("form", ["{:.1f}%", "{:.0f} kg", "${:,.2f}", "{:.0f}.000,50"])
def test_dressed_numbers_never_become_dummies(data, form):
    with pytest.raises(SSANOVAError, match="'x' looks numeric"):
        fit("y ~ x", data.assign(x=(100 * data["x"]).map(form.format)))


def test_labels_with_digits_are_levels(data):
    bands = data["g"].map({"a": "<40", "b": "40-59", "c": "60+"})
    assert_same_fit(fit("y ~ g", data.assign(g=bands)), fit("y ~ g", data))
    codes = data["g"].map({"a": "1.1", "b": "1.10", "c": "x"})
    assert_same_fit(fit("y ~ C(g)", data.assign(g=codes)), fit("y ~ g", data))


@pytest.mark.parametrize("twin", ["Sí ", "sí.", "si\u0301", "\uff53í"])
def test_levels_that_look_alike_warn(data, twin):
    with pytest.warns(SSANOVAWarning, match="differ only by") as caught:
        fit("y ~ g", data.replace({"g": {"a": "sí", "b": twin}}))
    assert repr(twin) in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "new", "text"),
    [
        ("y ~ g", {"g": ["d"]}, "'g' has the value 'd'"),
        ("y ~ s(o)", {"o": [7]}, "'o' has the value 7"),
        ("y ~ g", {"g": [1]}, "fitted as categorical"),
        ("y ~ C(f)", {"f": [2.5]}, "2.5"),
        ("y ~ x", {"x": ["low"]}, "fitted as a number"),
        ("y ~ x", {"X": [1]}, "Did you mean 'X'"),
        ("y ~ log(x)", {"x": [-1]}, "x = -1"),
    ],
)
def test_bad_rows_are_refused_at_prediction(data, formula, new, text):
    with pytest.raises(SSANOVAError, match=text):
        fit(formula, data).predict(new)


def test_an_unused_category_is_noted(data):
    results = fit("y ~ g", data.assign(g=pd.Categorical(data["g"], ["none", "a", "b", "c"])))
    assert list(results.params.index) == ["Intercept", "g[T.b]", "g[T.c]"]
    assert "no rows at 'none'" in prose(results)


@pytest.mark.parametrize(("formula", "dropped"), [("x + s(x)", "x"), ("s(x) + z + twice", "twice")])
def test_aliased_columns_are_dropped_with_a_note(data, formula, dropped):
    with pytest.warns(SSANOVAWarning, match=f"Dropped.*: {dropped}"):
        results = fit(f"y ~ {formula}", data.assign(twice=2 * data["z"] + 1))
    assert dropped not in results.params and "Dropped" in prose(results)
    assert_same_fit(results, fit("y ~ s(x)" + " + z" * (dropped == "twice"), data))


def test_what_cannot_be_estimated_is_nan_and_never_a_ratio_of_one(data):
    data = data[(data["g"] != "c") | (data["h"] != "v")].assign(twice=lambda d: 2 * d["z"])
    with pytest.warns(SSANOVAWarning, match=r"g\[T.c\]:h\[T.v\], twice"):
        results = fit("binary ~ g*h + z + twice", data, "binomial")
    with pytest.warns(SSANOVAWarning, match="could not estimate"):
        new = results.predict({"g": ["c", "c"], "h": ["u", "v"], "z": 0.5, "twice": 1})
    with pytest.warns(SSANOVAWarning, match="could not estimate"):
        ratio = results.ratio_curve("twice", 1, values=[1.5])
    assert list(new.isna()) == [False, True] and np.isnan(ratio.predicted).all()


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
        lambda days: pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.date,
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.date.astype(
            "date32[pyarrow]"
        ),
        lambda days: pd.to_timedelta(days, "D"),
    ],
)
def test_dates_and_durations_are_continuous(data, convert):
    data["x"] = np.round(900 * data["x"])
    timed = data.assign(x=convert(data["x"]))
    results = fit("y ~ s(x)", timed)
    assert_same_fit(results, fit("y ~ s(x)", data))
    assert_allclose(results.predict(timed[:4]), results.fittedvalues[:4])
    (ax,) = results.plot().axes
    assert ax.get_xlabel() == "x (days)" or "2021" in [
        label.get_text() for label in ax.get_xticklabels()
    ]


@pytest.mark.parametrize("count", [3, 4, 5])
def test_a_smooth_of_few_values_fits(data, count):
    data["x"] = np.floor(count * data["x"])
    means = data.groupby("x")["y"].transform("mean")
    assert_allclose(fit("y ~ s(x)", data).fittedvalues, means, atol=0.1)


@pytest.mark.parametrize(
    ("formula", "family", "change", "options", "text"),
    [
        ("y ~ s(binary)", "gaussian", {}, {}, "Write binary without s"),
        ("y ~ s(x)", "gaussian", {"x": 1}, {}, "Remove the term"),
        ("y ~ g", "gaussian", {"g": "a"}, {}, "'a' in every row"),
        ("y ~ s(x)", "gaussian", {"x": np.inf}, {}, "x = inf"),
        ("y ~ log(binary)", "gaussian", {}, {}, "binary = 0"),
        ("y ~ x", "poisson", {}, {}, "no negative values"),
        ("count ~ x", "gamma", {}, {}, "count is 0.0"),
        ("f ~ x", "binomial", {}, {}, "cbind"),
        ("f ~ x", "binomial", {"f": lambda d: d["binary"] + 1}, {}, "event="),
        ("h ~ x", "binomial", {}, {}, "event="),
        ("h ~ x", "binomial", {}, {"event": "w"}, "Choose from 'u', 'v'"),
        ("g ~ x", "binomial", {}, {"event": "a"}, "3 values"),
        ("cbind(events, -others) ~ x", "binomial", {}, {}, "A count in"),
        ("y ~ x", "gaussian", {"f": -1}, {"freq_weights": "f"}, "not negative"),
        ("y ~ x", "gaussian", {}, {"var_weights": [1, 2]}, "300 rows"),
        ("y ~ x", "gaussian", {}, {"exposure": "t"}, "log link"),
        ("count ~ x", "poisson", {}, {"exposure": "binary"}, r"exposure \(binary\) is 0.0"),
        ("y ~ x", "gaussian", {"y": 2}, {}, "2.0 in every row"),
        ("y ~ x", "gaussian", {"x": np.nan}, {}, r"no rows to fit.*x \(300\)"),
        ("y ~ s(C(x))", "gaussian", {}, {}, "a level for every row"),
        ("y ~ C(x) + z", "gaussian", {}, {}, "301 unpenalised columns"),
        ("y ~ x", "gaussian", {"x": lambda d: d["x"] * 1e200}, {}, "units"),
        ("y ~ x", "gaussian", {"y": lambda d: d["y"] * 1e200}, {}, "units"),
    ],
)
def test_impossible_data_are_refused(data, formula, family, change, options, text):
    with pytest.raises(SSANOVAError, match=text):
        fit(formula, data.assign(**change), family, **options)


def test_a_shifted_parametric_variable_keeps_its_interactions(data):
    shifted = fit("y ~ x*g", data.assign(x=data["x"] + 1e9))
    assert_allclose(shifted.params[3:], fit("y ~ x*g", data).params[3:], rtol=1e-4)


def test_an_empty_frame_and_twin_columns_are_refused(data):
    with pytest.raises(SSANOVAError, match="no rows"):
        fit("y ~ s(x) + g", data[:0])
    with pytest.raises(SSANOVAError, match="2 columns named 'x'"):
        fit("y ~ x", data[["y", "x", "x"]])


def test_a_series_of_weights_is_aligned_by_its_index(data):
    assert_same_fit(
        fit("y ~ x", data, var_weights=data["f"][::-1]), fit("y ~ x", data, var_weights="f")
    )


@pytest.mark.parametrize(
    ("formula", "family"), [("binary ~ s(x) + g", "binomial"), ("count ~ s(x) + g", "poisson")]
)
def test_separation_names_the_term(data, formula, family):
    data.loc[data["g"] == "c", ["binary", "count"]] = 0
    with pytest.warns(SSANOVAWarning, match="Separation: g predicts"):
        results = fit(formula, data, family)
    assert not results.converged and "Separation" in prose(results)


def test_complete_separation_by_a_smooth_warns(data):
    for outcome in (data["x"] > 0.5, (data["x"] - 0.5).abs() > 0.2):
        with pytest.warns(SSANOVAWarning, match=r"s\(x\)"):
            results = fit("v ~ s(x)", data.assign(v=outcome), "binomial")
        assert "Warning" in prose(results)


def test_a_log_link_binomial_that_reaches_one_warns(data):
    data.loc[data["z"] > 0.7, "binary"] = 1
    with pytest.warns(SSANOVAWarning, match="z takes the fitted mean to its limit of 1"):
        results = fit("binary ~ z", data, sm.families.Binomial(sm.families.links.Log()))
    assert not results.converged


def test_a_failed_search_warns(data):
    with pytest.warns(SSANOVAWarning, match=r"s\(x\) did not converge"):
        results = fit(
            "binary ~ s(x)", data, "binomial", Control(most_steps=1, search=1e-9), method="ubr"
        )
    assert not results.converged and "Converged: NO" in prose(results)


def test_the_frame_is_read_once(data):
    weights, before = data["f"].to_numpy(float, copy=True), data.copy(deep=True)
    model = ssanova.SSANOVA("y ~ x", data, var_weights=weights)
    data.loc[:, "y"], data.loc[:, "id"], weights[:100] = 100 * data["y"], data["f"], 9
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    assert_same_fit(model.fit(**options), fit("y ~ x", before, var_weights="f", **options))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_large_weights_on_a_binary_outcome_are_called_sampling_weights(data, family):
    for weights in (100 * data["f"], 100 * data["t"]):
        with pytest.warns(SSANOVAWarning, match="sampling weights"):
            ssanova.SSANOVA("binary ~ x", data, family, var_weights=weights)
