"""What is said of an interaction describes the curves that are drawn."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit, mixed_data


def printed_p(results, variable="x", by="h"):
    title = results.ratio_curve(variable, by=by).plot().axes[0].get_title("left")
    found = re.search(r"interaction\s[=<]\s([0-9.]+)", title)
    return found and float(found[1])


@pytest.mark.parametrize(
    ("separate", "crossed"),
    [
        ("h + s(x):h", "s(x)*h"),
        ("0 + h + h:s(x)", "s(x)*h"),
        ("g*h + s(x):g:h", "s(x)*g*h"),
        ("h + s(x):h + s(w):h + s(x):s(w):h", "s(x)*s(w)*h"),
        ("h + x:h", "x*h"),
    ],
)
def test_separate_curves_are_tested_for_a_difference_and_not_for_flatness(
    separate, crossed, tmp_path
):
    data = mixed_data(500)
    one, other = (
        fit(f"count ~ {terms} + z", data, "quasipoisson") for terms in (separate, crossed)
    )
    assert printed_p(one) > 0.02  # h is a coin toss, and x has a strong effect
    assert printed_p(one) == pytest.approx(printed_p(other), abs=0.03)
    one.save(tmp_path / "model")
    assert printed_p(ssanova.load(tmp_path / "model")) == printed_p(one)


def test_the_interaction_of_lines_is_walds(data):
    theirs = smf.logit("binary ~ x*g", data).fit(disp=0)
    p = theirs.wald_test("x:g[T.b] = 0, x:g[T.c] = 0", scalar=True).pvalue
    results = fit("binary ~ g + x:g", data, "binomial")
    assert printed_p(results, by="g") == pytest.approx(p, abs=0.005)


def test_curves_that_differ_only_through_a_third_variable_are_found():
    data = mixed_data(600)
    effect = np.where(data["h"] == "u", 6, -6) * (data["x"] - 0.5) * (data["w"] - 0.5)
    data["v"] = np.random.default_rng(1).poisson(np.exp(1 + effect))
    assert printed_p(fit("v ~ s(x)*s(w)*h", data, "poisson")) == 0.001


@pytest.mark.parametrize(
    "terms", ["s(x, z)", "I(x*z) + s(x)", "z + s(x):z + I(1 - z^2) + s(x):I(1 - z^2)"]
)
def test_no_p_is_printed_where_the_interaction_has_no_terms_of_its_own(data, terms):
    assert printed_p(fit(f"count ~ {terms}", data, "quasipoisson"), by="z") is None


def test_a_components_edf_is_the_trace_of_its_smoother():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.uniform(size=60), "b": rng.lognormal(size=60)})
    data["y"] = np.sin(6 * data["a"]) * (data["b"] - data["b"].max() / 2) + rng.normal(0, 0.5, 60)
    lambdas = {"s(a)": 1e3, "s(b)": 1e-2, "s(a):lin(b)": 1e-5, "lin(a):s(b)": 1, "s(a):s(b)": 1e-4}
    results = fit("y ~ s(a)*s(b)", data, lambdas=lambdas)
    units = [fit("y ~ s(a)*s(b)", data.assign(y=unit), lambdas=lambdas) for unit in np.eye(60)]
    traces = [
        sum(unit.get_component(term).predicted[row] for row, unit in enumerate(units))
        for term in results.edf.index
    ]
    assert_allclose(results.edf, traces, atol=1e-6)
    assert results.edf["s(a)"] > 3 and results.edf.sum() == pytest.approx(60 - results.df_resid)
