"""Levels, their order and their names come from the data, however those were read."""

import io
import sys

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.support import assert_same_fit, fit


def in_polars(data, dtype=polars.Categorical):
    return polars.DataFrame(data.to_dict("list")).cast({"g": dtype, "v": dtype})


def in_arrow(data):
    columns = data.to_dict("list")
    coded = {name: pyarrow.array(columns[name]).dictionary_encode() for name in ("g", "v")}
    return pyarrow.table(columns | coded)


@pytest.mark.parametrize("convert", [in_polars, in_arrow])
@pytest.mark.parametrize("ascending", [True, False])
def test_the_order_of_the_rows_sets_neither_the_event_nor_the_reference(data, convert, ascending):
    data = data[["x", "g"]].assign(v=np.where(data["binary"], "dead", "alive"))
    table = convert(data.sort_values(["v", "g"], ascending=ascending))
    with pytest.raises(SSANOVAError, match="Say which is the event"):
        fit("v ~ x + g", table, "binomial")
    found, expected = (fit("v ~ x + g", rows, "binomial", event="dead") for rows in (table, data))
    pd.testing.assert_series_equal(found.params, expected.params)


def test_polars_needs_no_pyarrow_and_ignores_unused_columns(data, monkeypatch):
    order = ["c", "a", "b"]
    data["t"] = pd.date_range("2020-01-01", periods=300, tz="Europe/Paris")
    expected = fit("y ~ s(g) + t", data.astype({"g": pd.CategoricalDtype(order, ordered=True)}))
    table = polars.from_pandas(data[["y", "g", "t", "id"]]).cast(
        {"g": polars.Enum(order), "id": getattr(polars, "Int128", polars.Int64)}
    )
    table = table.with_columns(nested=polars.struct("y"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    results = fit("y ~ s(g) + t", table)
    predicted = results.predict(table)
    monkeypatch.undo()
    assert_allclose(predicted, expected.fittedvalues)
    with pytest.raises(SSANOVAError, match=r"collect\(\)"):
        fit("y ~ g", table.lazy())


@pytest.mark.parametrize(
    "labels",
    [
        ("case", "control"),
        ("Died", "Survived"),
        ("diabetes", "no diabetes"),
        ("malignant", "other"),
    ],
)
def test_an_event_that_looks_like_the_nonevent_is_warned_of(data, labels):
    data["v"] = pd.Categorical(np.where(data["binary"], *labels))
    with pytest.warns(SSANOVAWarning, match=f"Pass event='{labels[0]}'"):
        fit("v ~ x", data, "binomial")
    assert_same_fit(
        fit("v ~ x", data, "binomial", event=labels[0]), fit("binary ~ x", data, "binomial")
    )


def test_an_expression_does_not_inherit_its_columns_declared_order(data):
    with pytest.raises(SSANOVAError, match="Say which is the event"):
        fit("ifelse(g == 'a', 'ill', 'well') ~ x", data.astype({"g": "category"}), "binomial")


def test_an_ordinal_smooth_is_named_and_can_be_declined(data):
    file = io.BytesIO()
    labels = {"f": {1: "north", 2: "east", 3: "south"}}
    data[["y", "f"]].to_stata(file, write_index=False, value_labels=labels)
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    text = " ".join(fit("y ~ s(f)", read).summary().as_text().split())
    assert "s(f) is ordinal" in text and "north < east < south" in text
    results = fit("y ~ s(C(f, ordered=False))", read)
    assert_same_fit(results, fit("y ~ s(C(f))", data))
    assert "ordinal" not in results.summary().as_text()


@pytest.mark.parametrize("top", ["3+", "3 or more", ">=3", "≥3", "3-5"])
@pytest.mark.parametrize("cast", [str, int])
def test_a_few_counts_and_a_range_are_levels(data, top, cast):
    children = [cast(value) if value < 3 else top for value in data["o"]]
    results = fit("y ~ children", data.assign(children=children))
    assert_allclose(results.params, fit("y ~ C(o)", data).params)
    assert results.predict({"children": [0]})[0] == pytest.approx(results.params["Intercept"])
    with pytest.raises(SSANOVAError, match=r"looks numeric but holds.*'\.'"):
        fit("y ~ children", data.assign(children=[".", *children[1:]]))


def test_a_sas_transport_frame_has_its_text_blanks_and_zeros(data):
    data = data.assign(g=data["g"].replace("c", ""), w=data.index % 3 * 1.0)
    sas = data.assign(g=data["g"].map(str.encode), w=data["w"].replace(0, 16.0**-65))
    for formula, options in (("y ~ g", {"var_weights": "w"}), ("y ~ I(w == 0) + I(g == 'a')", {})):
        found, expected = (fit(formula, rows, **options) for rows in (sas, data))
        assert found.nobs == expected.nobs
        pd.testing.assert_series_equal(found.bse, expected.bse)


def test_a_code_held_as_both_number_and_text_is_one_level(data):
    mixed = data.assign(f=[str(code) if row % 2 else code for row, code in enumerate(data["f"])])
    pd.testing.assert_series_equal(fit("y ~ C(f)", mixed).params, fit("y ~ C(f)", data).params)


@pytest.mark.parametrize(
    "names", [("Bern", "Gen\udce8ve", "Z\udcfcrich"), ("a\0x", "a\0y", "a\0z")]
)
def test_text_that_pandas_hashes_badly_keeps_its_levels(data, names):
    labels = dict(zip("abc", names, strict=True))
    odd = data.assign(g=pd.Series([labels[value] for value in data["g"]], dtype=object))
    results = fit("y ~ g", odd)
    assert_allclose(results.predict(odd), fit("y ~ g", data).fittedvalues)


@pytest.mark.parametrize("name", ["उम्र", "อายุ", "வயது", "سن\u200cسال"])
def test_a_name_with_combining_marks_needs_no_backticks(data, name):
    assert_same_fit(fit(f"y ~ s({name})", data.rename(columns={"x": name})), fit("y ~ s(x)", data))


@pytest.mark.parametrize(
    ("term", "column"),
    [("s(x, period=1)", "period"), ("s(log(x))", "log"), ("s(x, k=5) + offset(sqrt(x))", "sqrt")],
)
def test_the_dot_keeps_a_column_that_is_named_like_an_option_or_function(data, term, column):
    rows = data[["y", "x", "z"]].rename(columns={"z": column})
    with pytest.warns(SSANOVAWarning, match="cap") if "k=" in term else np.errstate():
        assert list(fit(f"y ~ {term} + .", rows).params.index) == ["Intercept", column]


def test_names_that_differ_by_a_space_are_told_apart(data):
    rows = data.rename(columns={"x": "a b", "z": "ab"})
    model = ssanova.SSANOVA("y ~ s(`a b`) + s(ab)", rows)
    for typed, own, other in (("s(`a b`)", "s(a b)", "s(ab)"), ("s(ab)", "s(ab)", "s(a b)")):
        results = model.fit(lambdas={typed: 1e-3})
        assert results.lambdas[own] == pytest.approx(1e-3) != results.lambdas[other]
        assert own in repr(results.get_component(typed))
    with pytest.raises(SSANOVAError, match="could mean any of"):
        model.fit(lambdas={"s( ab )": 1})


@pytest.mark.parametrize("terms", ["x:z + `x:z`", "s(x) + `s(x)`"])
def test_a_column_named_like_another_term_is_refused(data, terms):
    with pytest.raises(SSANOVAError, match="means two things"):
        fit(f"y ~ {terms}", data.assign(**{"x:z": data["w"], "s(x)": data["w"]}))


def test_a_logged_column_with_a_dot_in_its_name_has_a_log_axis(data):
    results = fit("y ~ s(log(crl.tot))", data.rename(columns={"t": "crl.tot"}))
    assert results.plot().axes[0].get_xscale() == "log"
