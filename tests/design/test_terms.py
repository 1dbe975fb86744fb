import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

FORMULAS = [
    "s(x)*s(z) + w + g",
    "(s(x) + s(z) + s(w))**2",
    "s(x)*s(z)*s(g)",
    "s(x, z)*s(w, period=1)",
    "s(x, z, w)",
    "s(x)*g",
    "g + s(x):g",
    "s(x)*g*h",
    "s(x)*s(z)*h",
    "s(x)*z",
    "z + s(x):z",
    "s(x)*z*g",
    "s(x, order=3)*s(o)",
    "s(g)*z",
    "s(g)*s(o)",
    "ridge(x, z)*s(w)",
    "ridge(x, z)*g",
    "ridge(x, z, w) - 1",
    "s(g) - 1",
    "g + s(log(x)) - 1",
    "g + s(x):g + s(z) - 1",
    "x*z + g:h + I(w > 0.5)",
    "s(I(x + z)) + s(C(id))",
    "1",
]


@pytest.fixture(scope="module", params=FORMULAS)
def results(request):
    from tests.support import mixed_data

    return fit(f"y ~ {request.param} + offset(t)", mixed_data().assign(y=lambda d: d["y"] + d["t"]))


@pytest.mark.parametrize("center", ["data", "domain"])
def test_components_add_up_to_the_linear_predictor(results, data, center):
    parts = [results.get_component(term, center=center).predicted for term in results.edf.index]
    assert_allclose(sum(parts) + data["t"], results.predict(which="linear"), atol=1e-9)
    together = results.get_component(list(results.edf.index), center=center)
    assert_allclose(together.se, results.get_prediction().se, rtol=1e-7)


def test_intercept_is_its_component(results):
    if "Intercept" in results.params:
        assert_allclose(results.get_component("Intercept").predicted, results.params["Intercept"])
    else:
        assert "Intercept" not in results.edf


def test_new_rows_take_the_path_of_fitted_ones(results, data):
    assert_allclose(results.predict(data.iloc[::-7]), results.fittedvalues.iloc[::-7], atol=1e-10)
    assert_allclose(
        results.get_prediction(data.head(1)).predicted, results.fittedvalues[0], atol=1e-10
    )


def test_every_term_is_tested_plotted_and_saved(results, tmp_path):
    assert results.anova()["p"].between(0, 1).all()
    figure = results.plot()
    figure.canvas.draw()
    titles = " ".join(ax.get_title() for ax in figure.axes).replace("\n", " ")
    assert all(term in titles for term in results.anova().index)
    results.save(tmp_path / "model")
    assert ssanova.load(tmp_path / "model").summary().as_text() == results.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "term", "variables"),
    [
        ("s(x)*s(z)", "s(x)", "x"),
        ("s(x)*s(z)", "s(x):s(z)", "xz"),
        ("s(x)*g", "s(x):g", "xg"),
        ("s(x)*z", "s(x):z", "xz"),
        ("g + s(x):g", "s(x):g", "x"),
        ("s(x)*s(o)", "s(x):s(o)", "xo"),
    ],
)
def test_component_averages_to_zero_over_each_variable(data, formula, term, variables):
    results = fit(f"y ~ {formula}", data)
    for varied in variables:
        rows = data.assign(**{name: data[name][5] for name in "xzgo" if name != varied})
        values = results.get_component(term, rows).predicted
        assert abs(values.mean()) < 1e-10 < values.std()


def test_subspaces_are_named_as_documented(data):
    assert list(fit("y ~ s(x, k=30)*s(z)", data).lambdas.index) == [
        "s(x)", "s(z)", "s(x):lin(z)", "lin(x):s(z)", "s(x):s(z)",
    ]  # fmt: skip
    assert list(fit("y ~ h + s(x):h", data).lambdas.index) == ["s(x):h[u]", "s(x):h[v]"]


def test_separate_curves_equal_separate_fits(data):
    term = "s(x, domain=(0, 1))"
    both = fit(f"y ~ h + {term}:h", data, lambdas={"s(x):h": 1e-5}, basis="exact")
    part = data[data["h"] == "v"]
    alone = fit(f"y ~ {term}", part, lambdas={"s(x)": 1e-5 * len(data) / len(part)}, basis="exact")
    assert_allclose(both.predict(part), alone.fittedvalues, atol=1e-5)


def test_huge_lambdas_give_the_parametric_model(data):
    names = fit("y ~ s(x)*z + s(w)*g", data).lambdas.index
    smooth = fit("y ~ s(x)*z + s(w)*g", data, lambdas=dict.fromkeys(names, 1e9))
    plain = fit("y ~ center(x)*z + center(w)*g", data)
    assert_allclose(smooth.params, plain.params[smooth.params.index], rtol=1e-7)
    assert_allclose(smooth.bse, plain.bse[smooth.params.index], rtol=1e-7)


def test_a_cubic_continues_as_a_line_with_one_warning(data):
    results = fit("y ~ s(x) + s(z)", data)
    with pytest.warns(ssanova.SSANOVAWarning, match="outside the fitted range of") as caught:
        beyond = results.get_prediction(pd.DataFrame({"x": [1.1, 1.5, 1.9], "z": 1.2}))
    assert len(caught) == 1
    assert np.diff(beyond.predicted, 2) == pytest.approx(0, abs=1e-10)
    assert (np.diff(beyond.se) > 0).all()
