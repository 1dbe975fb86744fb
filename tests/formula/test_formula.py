import sys  # noqa: F401  (a column has this name)
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.formula.formula import term_name
from ssanova.formula.parser import parse
from tests.support import assert_same_fit, fit


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("a + b + a", "Intercept a b"),
        ("a*b - 1", "a b a:b"),
        ("0 + a", "a"),
        ("-1 + a + 1", "Intercept a"),
        ("a + -1", "a"),
        ("a/b", "Intercept a a:b"),
        ("(a + b + c)^2 - b:a", "Intercept a b c a:c b:c"),
        ("(a + b):c", "Intercept a:c b:c"),
        (". - c", "Intercept a b"),
        (". + s(a)", "Intercept b c s(a)"),
        ("s(a, k=9)*s(`b`)", "Intercept s(a) s(b) s(a):s(b)"),
        ("log(a)+offset(b)", "Intercept log(a)"),
        ('Q("a")', "Intercept a"),
    ],
)
def test_term_algebra(right, terms):
    assert " ".join(map(term_name, parse(f"y ~ {right}", "yabc").terms)) == terms


@pytest.mark.parametrize(
    "name",
    [
        "sys",
        "s",
        "C",
        "log",
        "lambda",
        "class",
        "sample.yr",
        "`blood pressure`",
        "âge",
        "pi",
        "`a+b (%)`",
    ],
)
def test_awkward_names_are_columns(data, name):
    renamed = data.rename(columns={"x": name.strip("`")})
    assert_same_fit(
        fit(f"y ~ s({name}) + log({name}):z", renamed), fit("y ~ s(x) + log(x):z", data)
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(id^2)", lambda d: d["id"] ** 2),
        ("I(-x^2 + 1)", lambda d: 1 - d["x"] ** 2),
        ("exp10(x)", lambda d: 10 ** d["x"]),
        ("np.log(x)", lambda d: np.log(d["x"])),
        ("log(x, 2)", lambda d: np.log2(d["x"])),
        ("I(x > 0.3 & z < 0.6)", lambda d: 1.0 * ((d["x"] > 0.3) & (d["z"] < 0.6))),
        ("I(x * (g == 'b'))", lambda d: d["x"] * (d["g"] == "b")),
        ("scale(x)", lambda d: (d["x"] - d["x"].mean()) / d["x"].std()),
        ("I(x - np.median(x))", lambda d: d["x"] - d["x"].median()),
    ],
)
def test_expressions_are_computed_once_for_fit_and_prediction(data, text, expected):
    data["id"] = data["id"].astype("int8")
    ours = fit(f"y ~ {text}", data)
    plain = fit("y ~ v", data.assign(v=expected(data.astype({"id": int}))))
    assert_allclose(ours.params, plain.params)
    assert_allclose(ours.predict(data.head(3)), plain.fittedvalues[:3])


def test_functions_come_from_the_callers_scope_and_variables_do_not(data):
    def double(x):
        return 2 * x

    def rank(x):
        return np.argsort(np.argsort(x))

    outside = data["x"]  # noqa: F841
    slope = ssanova.SSANOVA("y ~ double(x)", data).fit().params["double(x)"]
    assert slope == pytest.approx(fit("y ~ x", data).params["x"] / 2)
    with pytest.raises(ssanova.SSANOVAError, match="no column 'outside'"):
        ssanova.SSANOVA("y ~ outside", data)
    with pytest.raises(ssanova.SSANOVAError, match="depends on the other rows"):
        ssanova.SSANOVA("y ~ rank(x)", data)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ s(cuont)", "Did you mean 'count'"),
        ("y ~ te(x, z)", "s(x)*s(z)"),
        ("y ~ ti(x, z)", "s(x)*s(z)"),
        ("y ~ s(x, by=g)", "g + s(x):g"),
        ('y ~ s(x, bs="cr")', "s(x) for a cubic spline"),
        ("y ~ s(x):s(z)", "s(x)*s(z)"),
        ("y ~ s(x):g", "Add g"),
        ("y ~ s(x) + s(x, order=3)", "same options"),
        ("y ~ s(x, z) + s(z, x)", "two different forms"),
        ("y ~ x^2", "I(x**2)"),
        ("y ~ s(x) - 1", "needs an intercept"),
        ("y ~ s(x, g)", "s(x)*s(g)"),
        ("y ~ s(g, k=5)", "no k="),
        ("y ~ s(x, order=7)", "order=7"),
        ("y ~ s(x, period=-1)", "positive"),
        ("y ~ s(x, domain=(0, 0.5))", "outside domain"),
        ("y ~ s(x, k=size)", "f-string"),
        ("y ~ I(g == 'B')", "not one of the levels"),
        ("y ~ C(g, Treatment('d'))", "'d' is not a level"),
        ("y ~ C(f, Treatment(0))", "0 is not a level"),
        ("y ~ x.mean()", "mean(x) and not x.mean()"),
        ("y ~ I(x[0])", "not an expression"),
        ("y ~ offset(x):z", "Add it with +"),
        ("events + others ~ x", "cbind(events, nonevents)"),
        ("cbind(events, others) ~ x", "family='binomial'"),
        ("Surv(t, binary) ~ x", "family='cox'"),
        ("y ~ y", "both the outcome"),
        ("y ~ s(x", "closing"),
        ("y ~ x z", "backticks"),
        ("s(x)", "no outcome"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests more than"),
        ("y ~ " + "x + " * 9000 + "z", "the limit is"),
        ("y ~ I(" + "-" * 5000 + "x)", "longer than"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_say_what_to_write(data, formula, remedy):
    with pytest.raises(ssanova.SSANOVAError) as caught:
        fit(formula, data)
    assert remedy in str(caught.value)


@pytest.mark.parametrize(
    ("count", "power", "limit"), [(40, 5, "500 terms"), (16, 2, "200 smoothing")]
)
def test_a_model_too_large_is_refused(count, power, limit):
    rng = np.random.default_rng(0)
    data = {f"x{i}": rng.normal(size=500) for i in range(count + 1)}
    with pytest.raises(ssanova.SSANOVAError, match=limit):
        fit(f"x0 ~ ({' + '.join(f's(x{i + 1})' for i in range(count))})**{power}", data)


def test_any_string_gives_a_model_or_a_refusal(data):
    words = "s( s( s( C( I( log( ridge( offset( cbind( center( c( Q( ( ( ) ) ) ) , ,"
    words += " + + * : - ** ^ / ~ . = == > [ ] | k= order= period= domain= levels="
    words += " x x z g o y 0 1 2 1e999 'a' `x` Sum Treatment( True é \\ \" ` $ \x00"
    seeds = [
        "s( x , k= 5 ) * g",
        "C( g , Treatment( 'a' ) ) + I( x > 0.5 )",
        "s( x , domain= ( 0 , 1 ) )",
        "ridge( x , z ) + offset( log( z ) )",
    ]
    rng, fitted = np.random.default_rng(0), 0
    for _ in range(3000):
        tokens = f"y ~ {rng.choice(seeds)}".split()
        for _ in range(rng.integers(1, 4)):
            place = rng.integers(len(tokens) + 1)
            tokens[place : place + rng.integers(2)] = rng.choice(words.split(" "), rng.integers(3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
            try:
                fitted += np.isfinite(fit(" ".join(tokens), data.head(40)).params).all()
            except ssanova.SSANOVAError:
                continue
    assert fitted > 100


@pytest.mark.parametrize(
    ("terms", "levels", "limit"),
    [
        ("C(g):C(h)", 1050, "2,000 columns"),
        ("x:C(g):C(h)", 1050, "2,000 columns"),
        ("s(x)*C(g)", 1900, "6,000 features"),
    ],
)
def test_a_limit_is_counted_before_anything_is_decomposed(terms, levels, limit, monkeypatch):
    monkeypatch.delattr("ssanova.design.basis.learn_null_space")
    row = np.arange(4200)
    data = {"g": row % levels, "h": row // levels % 2, "x": np.cos(row), "y": np.sin(row)}
    with pytest.raises(ssanova.SSANOVAError, match=limit):
        fit(f"y ~ {terms}", data)
