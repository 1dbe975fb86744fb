"""Noticing serial correlation, rows in groups, and slopes that differ between groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import ssanova
from ssanova.fitting.dependence.patterns import Groups, Series, unequal_slopes
from tests.studies import dependence
from tests.studies.dependence import warning_of
from tests.support import fit

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def sample(name, strength=1, seed=0):
    data, terms, family, _ = dependence.ALL[name](strength, np.random.default_rng(seed))
    return f"y ~ {terms}", pd.DataFrame(data), family


def test_a_patterns_sums_equal_those_of_its_dense_correlation():
    rng = np.random.default_rng(0)
    member, columns = rng.integers(0, 4, 30), rng.normal(size=(30, 3))
    order, same = np.argsort(member, kind="stable"), member[:, None] == member
    gaps = np.abs(np.subtract.outer(*[np.argsort(order)] * 2))
    for pattern, pairs, dense in (
        (Series.of(order, member), same & (gaps == 1), lambda r: same * r**gaps),
        (Groups(member), same & (gaps > 0), lambda r: np.eye(30) + same * r / (1 - r)),
    ):
        products = pairs * np.outer(columns[:, 0], columns[:, 0])
        expected = products.sum(), 2 * np.square(products).sum(), pairs.sum()
        assert_allclose(pattern.excess(columns[:, 0])[:3], expected)
        for correlation, gram, logdet in pattern.models(columns, columns.T @ columns):
            assert_allclose(gram, columns.T @ np.linalg.solve(dense(correlation), columns))
            assert logdet == pytest.approx(np.linalg.slogdet(dense(correlation))[1])


def test_with_balanced_light_tailed_noise_the_test_of_slopes_is_the_f_test():
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(12), 6), np.tile(np.arange(6.0), 12)
    data = pd.DataFrame({"g": g, "t": t, "y": rng.choice([-1, 1], 72) + 0.01 * g * t})
    small, large = (smf.ols(f"y ~ C(g) {sign} t", data).fit() for sign in "+*")
    found = unequal_slopes(Groups(g), t, small.resid.to_numpy(), np.ones(72), 1)
    assert_allclose(found, large.compare_f_test(small)[:2])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("400 days", "neighbours in t are correlated.*add ar1"),
        ("the same, strongly", "neighbours in t are correlated"),
        ("the same, in any order", "neighbours in t are correlated"),
        ("the same, with a straight trend", r"add s\(t\)"),
        ("ten adjacent rows a person", r"runs with the same z.*\(1\|id\)"),
        ("the same, shuffled and rounded", r"rows with the same z.*\(1\|id\)"),
        ("the same, binary, 150 subjects", r"slope of t differs.*\(t\|g\)"),
    ],
)
def test_the_summary_names_a_dependence_and_its_remedy(name, words, tmp_path):
    results = fit(*sample(name))
    results.save(tmp_path / "model")
    assert pd.Series(warning_of(ssanova.load(tmp_path / "model"))).str.contains(words).all()
    assert not warning_of(fit(*sample(name, 0)))


def test_a_correlation_that_the_curve_has_swallowed_is_found():
    results = fit(*sample("the same, strongly"))
    residuals = results.resid_response.to_numpy()
    assert residuals[1:] @ residuals[:-1] < 0.05 * residuals @ residuals
    assert "correlated (0.92)" in warning_of(results)


def test_each_remedy_is_a_model_with_no_such_warning():
    formula, data, _ = sample("ten adjacent rows a person")
    data["id"] = np.arange(800) // 10
    assert not any(map(warning_of, (fit(f"{formula} + (1|{g})", data) for g in ("id", "z"))))
    assert not warning_of(fit(formula, data, **CLUSTER))
    assert "adjacent rows" in warning_of(fit("y ~ x", data))
    formula, data, _ = sample("subjects' own slopes", 2)
    assert "slope of t" in warning_of(fit("y ~ t + s(C(g))", data, method="reml"))
    assert not warning_of(fit("y ~ t + (t|g)", data))
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(30), 12), np.tile(np.arange(12), 30)
    data = {
        "g": g,
        "t": t,
        "y": 2 * rng.normal(size=30)[g] * np.cos(t / 1.75) + rng.normal(size=360),
    }
    assert "s(t)*s(C(g))" in warning_of(fit("y ~ t + (t|g)", data))
    assert not warning_of(fit("y ~ s(t)*s(C(g))", data))


def test_a_line_through_a_curve_is_told_to_be_smooth():
    rng = np.random.default_rng(0)
    age = rng.integers(20, 80, 1000)
    data = {"age in years": age, "y": np.cos(age / 10) + rng.normal(size=1000)}
    assert "write s(`age in years`)" in warning_of(fit("y ~ `age in years`", data))


def test_dates_are_ordered_within_each_level_of_a_factor():
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=200)
    noise = np.concatenate([dependence.autoregression(0.5, 200, rng) for _ in "abc"])
    data = pd.DataFrame({"when": np.tile(days, 3), "city": np.repeat([*"abc"], 200), "y": noise})
    assert "neighbours in when" in warning_of(
        fit("y ~ s(when) + city", data.sample(frac=1, random_state=0))
    )


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_rows_that_were_sorted_by_their_outcome_are_independent(family):
    data, terms, *_ = dependence.cohort(0, np.random.default_rng(0), family, by=["sex", "y"])
    assert not warning_of(fit(f"y ~ {terms}", data, family))


def test_right_models_are_seldom_warned():
    names = ["400 days", "ten adjacent rows a person", "subjects' own slopes"]
    warned = [
        dependence.one_run(name, 0, 900, seed)["warned"] for name in names for seed in range(20)
    ]
    assert sum(warned) <= stats.binom.ppf(0.99, len(warned), 0.03)


def test_the_subjects_of_the_sleep_study_are_found():
    sleep = ssanova.datasets.load("sleepstudy")
    assert "(Days|Subject)" in warning_of(fit("Reaction ~ Days + (1|Subject)", sleep))
    assert "adjacent rows" in warning_of(fit("Reaction ~ Days", sleep))


def test_a_slight_correlation_down_the_frame_matters_only_if_a_predictor_shares_it():
    rng = np.random.default_rng(0)
    y, slow, fast = (dependence.autoregression(rho, 3000, rng) for rho in (0.17, 0.9, 0))
    assert "adjacent rows" in warning_of(fit("y ~ x", {"y": y, "x": slow}))
    assert not warning_of(fit("y ~ x", {"y": y, "x": fast}))


def test_a_pool_gives_the_warning_once():
    formula, data, _ = sample("400 days")
    noise = np.random.default_rng(0).normal(size=(4, 400)) * (np.arange(400) % 3 == 0)
    fits = [fit(formula, data.assign(y=data["y"] + k * noise[k] / 5)) for k in range(4)]
    assert len(set(map(warning_of, fits))) > 1
    assert ssanova.pool(fits).summary().extra_txt.count("are correlated") == 1
