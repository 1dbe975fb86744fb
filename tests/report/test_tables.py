"""The tables of a paper, and comparisons of models."""

import csv
import io
import re

import docx
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit


@pytest.mark.parametrize("variable", ["g", "z"])
def test_a_table_of_a_parametric_exposure_holds_statsmodels_odds_ratios(variable, data):
    formulas = {"Crude": f"binary ~ {variable}", "Adjusted": f"binary ~ {variable} + x"}
    table = ssanova.table({k: fit(f, data, "binomial") for k, f in formulas.items()}, variable)
    for name, formula in formulas.items():
        theirs = smf.glm(formula, data, family=sm.families.Binomial()).fit()
        own = theirs.params.index.str.startswith(variable)
        found = table.estimates.loc[name].tail(own.sum())
        assert_allclose(found["estimate"], np.exp(theirs.params[own]), rtol=1e-5)
        assert_allclose(found[["lower", "upper"]], np.exp(theirs.conf_int()[own]), rtol=1e-5)
        assert table.as_frame().at["Events", name] == str(data["binary"].sum())


def test_a_table_of_a_smooth_holds_its_curve(data):
    results = fit("y ~ s(x) + z", data)
    table = ssanova.table(results, "x", [0.2, 0.8], 0.5).estimates.loc["Model 1"]
    curve = results.effect_curve("x", 0.5, values=[0.2, 0.8])
    rows = {"x": [0.2, 0.8, 0.5], "z": 0}
    assert_allclose(curve.predicted, (results.predict(rows) - results.predict(rows)[2])[:2])
    assert_allclose(table[["lower", "upper"]].iloc[[0, -1]], curve.conf_int())


def test_a_table_warns_of_different_rows(data):
    holed = data.assign(w=data["w"].mask(data.index < 20))
    models = [fit(formula, holed) for formula in ("y ~ z", "y ~ z + w")]
    with pytest.warns(ssanova.SSANOVAWarning, match="different rows.*300.*280"):
        ssanova.table(models, "z")


def test_users_text_stays_text_in_every_format(data, tmp_path):
    name, label = "=1+1 & <b>", "50% of $x_1$"
    table = ssanova.table({name: fit("y ~ g", data, labels={"g": label})}, "g")
    assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
    assert r"50\% of \$x\_1\$" in table.as_latex()
    assert not next(csv.reader(io.StringIO(table.as_csv())))[1].startswith("=")
    table.to_docx(tmp_path / "table.docx")
    cells = docx.Document(str(tmp_path / "table.docx")).tables[0].rows[0].cells
    assert [cell.text for cell in cells] == [label, name]


def test_a_ratio_per_small_unit_shows_its_digits(data):
    results = fit("binary ~ big", data.assign(big=data["z"] * 1e5), "binomial")
    row = next(line for line in str(results.summary()).splitlines() if line.startswith("big"))
    assert len(set(re.findall(r"1\.0000\d*", row))) == 3


def test_compare_tests_the_added_terms(data):
    fits = [fit(f"y ~ {terms}", data) for terms in ("x", "x + g", "s(x) + g", "z")]
    found = ssanova.compare(*fits)
    theirs = smf.glm("y ~ x + g", data).fit().wald_test("g[T.b] = 0, g[T.c] = 0", scalar=True)
    assert found.at[2, "p"] == pytest.approx(theirs.pvalue, rel=1e-6)
    assert found.at[3, "p"] == pytest.approx(fits[2].anova().at["s(x)", "p_nonlinear"])
    assert np.isnan(found.at[4, "p"]) and list(found["aic"]) == [item.aic for item in fits]


def test_concurvity_of_lines_is_r_squared(data):
    data["near"] = data["x"] + 0.3 * data["w"]
    theirs = smf.ols("near ~ x + z", data).fit().rsquared_adj
    assert fit("y ~ x + z + near", data).concurvity()["near"] == pytest.approx(theirs, abs=1e-3)


def test_concurvity_sees_a_curved_relation_and_the_report_notes_it(data, tmp_path):
    data["near"] = np.sin(6 * data["x"]) + 0.2 * data["w"]
    results = fit("y ~ s(x) + z + near", data)
    assert results.concurvity()["near"] > 0.95 and results.concurvity()["z"] < 0.1
    results.report(tmp_path / "report.html")
    assert "oncurvity" in (tmp_path / "report.html").read_text(encoding="utf-8")
