"""Habits from R and statsmodels either work, or are answered with our spelling."""

import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit


@pytest.mark.parametrize(
    "term, advice",
    [
        ("pspline(x)", r"s\(x\)"),
        ("lo(x)", r"s\(x\)"),
        ("s(x, 4)", r"ns\(x|s\(x\)"),
        ("g.isin(['a'])", "%in%"),
        ("strata(g)", "cox"),
        ("cut(x, 3)", "breaks"),
        ("ns(g, 3)", "takes numbers"),
    ],
)
def test_a_foreign_term_is_answered_with_ours(term, advice, data):
    with pytest.raises(ssanova.SSANOVAError, match=advice):
        fit(f"y ~ {term}", data)


def test_a_foreign_keyword_is_answered_with_ours(data):
    results = fit("y ~ z", data)
    for call, advice in [
        (lambda: ssanova.SSANOVA("y ~ z", data, weights="x"), "freq_weights=.*Survey"),
        (lambda: results.predict(newdata=data), "data="),
        (lambda: results.predict(data, type="response"), "which="),
        (lambda: results.ratio_curve("z", ref=1), "reference="),
    ]:
        with pytest.raises(ssanova.SSANOVAError, match=advice):
            call()


def test_subset_and_exog_mean_what_they_do_in_statsmodels(data):
    part = ssanova.SSANOVA.from_formula("y ~ z", data, subset=data["x"] > 0.5).fit()
    assert_allclose(part.predict(exog=data), fit("y ~ z", data[data["x"] > 0.5]).predict(data))
