"""An argument means what it does in its home library, or is refused: none is ignored."""

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.support import assert_same_fit, fit

OUTSIDE = pytest.mark.filterwarnings("ignore:.*outside the fitted:ssanova.SSANOVAWarning")


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ poly(x, z, degree=2)", "poly(x, 2) + poly(z, 2) + x:z"),
        ("y ~ poly(x, z)", "z is a column too"),
        ("y ~ poly(x, log(z), degree=2)", "log(z) is an argument too many"),
        ("y ~ poly(x, 2, raw='FALSE')", "raw= is the text"),
        ("y ~ ns(x, 0)", "from 1 to 200, not 0"),
        ("y ~ ns(x, df=4, knots=c(0.3, 0.5))", "df=4 needs 3 knots, not 2"),
        ("y ~ bs(x, 7, knots=0.5)", "df=7 needs 4 knots, not 1"),
        ("y ~ bs(x, 5, intercept=TRUE, include_intercept=FALSE)", "repeats another"),
        ("y ~ bs(x, 5, lower_bound=-1, Boundary.knots=c(0, 1))", "repeats another"),
        ("y ~ bs(x, knots=c(0.5, 0.5, 0.5, 0.5))", "4 knots fall on 0.5"),
        ("y ~ ns(x, knots=2)", "must rise"),
        ("y ~ ns(x, knots=quantile(z, 0.5))", "can summarise x, but not z"),
        ("y ~ rcs(x, 4, nk=5)", "repeats another"),
        ("y ~ rcs(binary, 3)", "ties leave only"),
        ("y ~ cc(x, 4, extrapolation='zero')", "'extend' or 'clip'"),
        ("y ~ bs(x, 4, extrapolation='na')", "'extend' or 'clip'"),
        ("y ~ np.fmax(x, z, w)", "takes 2 arguments"),
        ("y ~ log(x, base=2, base=3)", "base= twice"),
        ("y ~ round(x, digits=1, decimals=2)", "given twice"),
        ("y ~ cut(x, seq(0, 1, 0.5, length.out=4))", "in place of by"),
        ("y ~ I(f %in% id)", "x == a | x == b"),
        ("y ~ I(f %in% c(id, 1))", "x == a | x == b"),
        ("y ~ I(f %==% 1)", "not an expression"),
        ("y ~ I(x:z)", "not an expression"),
        ("y ~ x - offset(z)", "+ offset(-(z))"),
        ("y ~ factor(f, c(3, 1, 2), c('a', 'b', 'c'))", "cannot relabel"),
        ("y ~ relevel(C(g, Treatment('b')), 'c')", "two reference levels"),
        ("y ~ relevel(C(g, contr.treatment(base='b')), 'c')", "two reference levels"),
        ("y ~ s(C(o, levels=c(1, 0, 2, 3)))", "Reorder the column's categories"),
        ("Surv(t, binary, type='left') ~ x", "type='left', but only right censoring"),
        ("Surv(w, t, type='interval2') ~ x", "type='interval2'"),
        ("Surv(t, binary, type='counting') ~ x", "which is type='counting'"),
        ("Surv(w, t, binary, type='right') ~ x", "which is type='right'"),
        ("Surv(t, binary, origin=1) ~ x", "not understood"),
    ],
)
def test_an_argument_that_cannot_act_is_refused(data, formula, remedy):
    with pytest.raises(SSANOVAError) as caught:
        fit(formula, data)
    assert remedy in str(caught.value)


@pytest.mark.parametrize(
    ("terms", "plain", "message"),
    [
        ("s(C(g, Sum))", "s(g)", "have no effect"),
        ("s(C(g, levels=c('b', 'a', 'c')))", "s(g)", "ordered pandas.Categorical"),
        ("(x - 1)", "x", "leaves the intercept in"),
    ],
)
def test_what_is_harmless_but_has_no_effect_is_warned_of(data, terms, plain, message):
    with pytest.warns(SSANOVAWarning, match=message):
        results = fit(f"y ~ {terms}", data)
    assert_same_fit(results, fit(f"y ~ {plain}", data))


def test_an_outcomes_levels_must_agree_with_its_event(data):
    for outcome in ("relevel(binary, ref=1)", "factor(binary, c(1, 0))"):
        with pytest.raises(SSANOVAError, match="event=0"):
            fit(f"{outcome} ~ x", data, "binomial")
    agreeing = fit("factor(binary, levels=c(1, 0)) ~ x", data, "binomial", event=0)
    assert_allclose(agreeing.params, -fit("binary ~ x", data, "binomial").params)


@pytest.mark.parametrize(
    ("outcome", "plain"),
    [
        ("t, binary, type='right'", "t, binary"),
        ('event=binary, time=t, type="right"', "t, binary"),
        ("binary, time=t", "t, binary"),
        ("start, t, binary, 'counting'", "start, t, binary"),
        ("time=start, time2=t, event=binary, type='counting'", "start, t, binary"),
        ("start, binary, time2=t", "start, t, binary"),
    ],
)
def test_surv_takes_its_arguments_as_in_r(data, outcome, plain):
    data["start"] = data["t"] * data["w"]
    one, other = (fit(f"Surv({text}) ~ x", data, "cox") for text in (outcome, plain))
    assert_allclose(one.params, other.params)


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("factor(g, Sum)", "C(g, Sum)"),
        ("factor(f, c(3, 1, 2))", "C(f, levels=[3, 1, 2])"),
        ("ns(x, df=3, knots=c(0.3, 0.5))", "ns(x, knots=c(0.3, 0.5))"),
        ("ns(x, knots=quantile(x, 1:3/4))", "ns(x, 4)"),
        ("ns(log(x), knots=median(log(x)))", "ns(log(x), 2)"),
        ("I(~x > 0.5)", "I(x <= 0.5)"),
        ("I(~g %in% c('a', 'b'))", "I(g == 'c')"),
        ("I(0.2 < x <= 0.6)", "I(x > 0.2 & x <= 0.6)"),
    ],
)
def test_two_spellings_agree(data, terms, same):
    assert_allclose(fit(f"y ~ {terms}", data).params, fit(f"y ~ {same}", data).params)


def test_knots_come_from_the_column_and_not_from_the_callers_namesake(data):
    x, more = np.zeros(3), np.array([0.7, 0.9])  # noqa: F841
    ours = ssanova.SSANOVA("y ~ ns(x, knots=c(quantile(x, 0.25), more))", data).fit()
    expected = fit(f"y ~ ns(x, knots=c({data['x'].quantile(0.25)}, 0.7, 0.9))", data)
    assert_allclose(ours.params, expected.params)


@pytest.mark.parametrize(
    "text", ["~(x > 0.5) * z", "z * ~(x > 0.5) * w", "~(x > 0.5) + z", "2 * id % 3", "3 * id // 2"]
)
def test_pythons_operators_bind_as_in_python(data, text):
    formula = f"y ~ I({text})"
    assert_allclose(fit(formula, data).params, smf.ols(formula, data).fit().params)


def test_in_keeps_the_rows_whose_value_is_missing(data):
    data["g"] = data["g"].where(data.index % 4 > 0)
    results, plain = fit("y ~ I(g %in% c('a'))", data), data.assign(v=data["g"].isin(["a"]))
    assert results.nobs == len(data)
    assert_allclose(results.predict(data), fit("y ~ v", plain).fittedvalues)


@pytest.mark.parametrize(
    "terms", ["I((x + z)^2)", "log((2 * x)^2 + z):w", "I(((x > 0.5) | (z > 0.5)) & (w > 0.5))"]
)
def test_a_formula_object_keeps_its_brackets(data, terms):
    ours = fit(formulaic.Formula(f"y ~ {terms}"), data)
    assert_allclose(ours.params, fit(f"y ~ {terms}", data).params)


def test_a_formula_object_keeps_the_brackets_within_braces(data):
    ours = fit(formulaic.Formula("y ~ {(x + z)^2}"), data)
    assert_allclose(ours.params, fit("y ~ I((x + z)^2)", data).params)


@OUTSIDE
@pytest.mark.parametrize(
    "basis",
    [
        "cr(x, df=4, extrapolation='clip')",
        "cr(x, df=4, extrapolation='extend')",
        "cc(x, df=4, extrapolation='clip')",
        "cr(x, df=4, cyclic=True)",
        "cc(x, df=4, cyclic=False)",
        "cr(x, df=4, lower_bound=0.2, upper_bound=0.8, extrapolation='clip')",
        "bs(x, df=5, extrapolation='clip')",
        "bs(x, df=5, extrapolation='extend')",
        "bs(x, df=5, lower_bound=0.2, upper_bound=0.8, extrapolation='clip')",
    ],
)
def test_a_basis_goes_on_beyond_the_data_as_in_formulaic(data, basis, tmp_path):
    y, x = formulaic.model_matrix(f"y ~ 0 + {basis}", data)
    new = data.head(4).assign(x=[-0.5, 0.1, 0.5, 1.7])
    expected = np.asarray(x.model_spec.get_model_matrix(new)) @ sm.OLS(y, x).fit().params
    fit(f"y ~ 0 + {basis}", data).save(tmp_path / "model")
    assert_allclose(ssanova.load(tmp_path / "model").predict(new), expected, atol=1e-8)


@pytest.mark.parametrize(
    "basis", ["cr(x, df=4)", "cc(x, df=4)", "bs(x, df=5, include_intercept=True)"]
)
@pytest.mark.parametrize(
    "terms",
    [
        "z:B",
        "z + z:B",
        "B + z:B",
        "z*B",
        "g + g:B",
        "B + g:B",
        "g*B",
        "g:h + g:B",
        "g:z + g:z:B",
        "B + B:cr(z, df=3)",
        "B*cr(z, df=3)",
    ],
)
def test_a_basis_spans_in_an_interaction_what_it_does_in_patsy(data, basis, terms):
    formula = f"y ~ {terms.replace('B', basis)}"
    ours, x = fit(formula, data), smf.ols(formula, data).exog
    assert_allclose(ours.fittedvalues, x @ np.linalg.lstsq(x, data["y"], 1e-9)[0], atol=1e-7)
    assert len(ours.params) == np.linalg.matrix_rank(x, 1e-8)


def test_a_basis_for_each_level_loses_only_what_the_intercept_holds(data):
    with pytest.warns(SSANOVAWarning, match="Dropped"):
        ours = fit("y ~ g:cr(x, df=4)", data)
    assert_allclose(ours.fittedvalues, fit("y ~ g*cr(x, df=4)", data).fittedvalues)


def test_a_whole_basis_multiplies_a_smooth_that_is_not_there_alone(data):
    ours = fit("y ~ cr(x, 3) + s(z):cr(x, 3)", data, lambdas={"s(z):cr(x, 3)": 1e9})
    assert_allclose(ours.fittedvalues, fit("y ~ cr(x, 3)*z", data).fittedvalues, atol=1e-6)


def test_a_whole_basis_varies_between_groups_that_have_no_intercepts(data):
    found = fit("y ~ x + (0 + cr(x, 3)||id)", data).variance_components
    assert len(found.loc["id"]) == 3


@pytest.mark.parametrize("basis", ["bs", "cr", "cc"])
def test_a_basis_can_refuse_to_extrapolate(data, basis):
    strict, usual = (
        fit(f"y ~ {basis}(x, df=4{more})", data) for more in (", extrapolation='raise'", "")
    )
    assert_allclose(strict.predict(data), usual.predict(data))
    with pytest.raises(SSANOVAError, match="outside the fitted range"):
        strict.predict({"x": [2]})
