"""Fixed bases, factors and term algebra, against R's recorded fits and against formulaic."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit, mixed_data

RECORDED = json.loads(Path(__file__).with_name("formulas.json").read_text())
ROWS = ssanova.datasets.load("wesdr").assign(g=lambda d: np.array([*"abc"])[(d.index + 1) % 3])


@pytest.mark.filterwarnings("ignore:.*outside:ssanova.SSANOVAWarning")
@pytest.mark.parametrize("term", RECORDED["fits"])
def test_coefficients_and_predictions_are_rs(term, tmp_path):
    results, theirs = fit(f"gly ~ bmi + {term}", ROWS), RECORDED["fits"][term]
    assert_allclose(np.sort(results.params), np.sort(theirs["coef"]), rtol=1e-6)
    results.save(tmp_path / "model")
    found = ssanova.load(tmp_path / "model").get_prediction(RECORDED["new"])
    assert_allclose(found.predicted, theirs["fit"], rtol=1e-6)
    assert_allclose(found.se, theirs["se"], rtol=1e-6)


@pytest.mark.parametrize(
    "count, shares", [(3, [0.1, 0.5, 0.9]), (5, [0.05, 0.275, 0.5, 0.725, 0.95])]
)
def test_rcs_is_the_natural_spline_on_harrells_knots(count, shares):
    low, *inner, high = ROWS["dur"].quantile(shares)
    natural = f"ns(dur, knots=c({', '.join(map(str, inner))}), Boundary.knots=c({low}, {high}))"
    one, other = (fit(f"ret ~ {t}", ROWS, "binomial") for t in (f"rcs(dur, {count})", natural))
    assert_allclose(one.fittedvalues, other.fittedvalues, rtol=1e-6)
    curved = one.wald_test(np.eye(count)[2:], scalar=True).pvalue
    for results in (one, other):
        assert results.anova()["p_nonlinear"].iloc[-1] == pytest.approx(curved, rel=1e-5)
    assert len(one.plot().axes) == 1


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) + z",
        "bs(x, df=5)*h",
        "cr(x, df=4) - 1",
        "cc(x, df=4) - 1",
        "C(g, contr.sum) + x",
        "C(g, contr.helmert)*z",
        "C(g, contr.treatment(base='b'))",
        "C(g, contr.helmert(scale=True))",
        "C(g, contr.poly)",
        "C(g, contr.diff)",
        "(x + z + g)**2 - x:z",
        "g/x + h",
        "(x + z):(w + t) + g*h",
        "0 + g + g:x",
    ],
)
def test_a_formula_means_what_it_does_in_formulaic(terms, data):
    formula = formulaic.Formula(f"y ~ {terms}")
    y, x = formula.get_model_matrix(data)
    theirs = sm.OLS(np.asarray(y), np.asarray(x, float)).fit()
    for given in (f"y ~ {terms}", formula):
        results = fit(given, data)
        assert_allclose(results.fittedvalues, theirs.fittedvalues, atol=1e-8)
        assert_allclose(np.sort(results.params), np.sort(theirs.params), atol=1e-7)


def test_random_term_algebra_expands_as_formulaics_does():
    rng, data = np.random.default_rng(0), mixed_data()

    def expression(names):
        if len(names) == 1:
            return names[0]
        cut = rng.integers(1, len(names))
        return f"({expression(names[:cut])} {rng.choice([*'+*:'])} {expression(names[cut:])})"

    for _ in range(25):
        first, *others = rng.permutation([*"xzwt"]).tolist()
        formula = f"y ~ ({first} + {expression(others)}){rng.choice(['', '**2'])}"
        theirs = formulaic.model_matrix(formula, data).rhs.columns
        assert {frozenset(name.split(":")) for name in fit(formula, data).params.index} == {
            frozenset(name.split(":")) for name in theirs
        }
