"""Correlated errors, against dense algebra. Fits from nlme are in tests/reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.outcomes.series.correlated import Spacing
from ssanova.outcomes.series.whitening import Memory, Whitening
from tests.studies import dependence, series
from tests.support import assert_same_fit, fit


def correlation(memory, times, groups):
    gaps = np.abs(times[:, None] - times)
    found = memory.rho * memory.decay ** np.maximum(gaps - 1, 0)
    return np.where(gaps == 0, 1, found) * (groups[:, None] == groups)


@pytest.mark.parametrize("seed", range(12))
def test_whitening_inverts_the_covariance_wherever_the_search_may_go(seed):
    rng, groups = np.random.default_rng(seed), np.repeat([0, 1, 2], 8)
    times, weight = np.cumsum(rng.choice([1, 1, 2, 5], 24)), rng.uniform(0.5, 3, 24)
    gaps = np.where(np.diff(groups, prepend=-1), np.inf, np.diff(times, prepend=0))
    spacing, t = Spacing.of(np.arange(24), gaps), rng.uniform(-2, 3, 1 + (seed > 2))
    whitening = Whitening.of(memory := spacing.memory(t), gaps, weight)
    matrix, dense = whitening(np.eye(24)).T, correlation(memory, times, groups)
    assert_allclose(
        matrix @ (dense / np.sqrt(np.outer(weight, weight))) @ matrix.T, np.eye(24), atol=1e-9
    )
    assert_allclose(whitening.logdet, np.linalg.slogdet(dense)[1])
    assert_allclose(whitening.transposed(weight), matrix.T @ weight)
    assert_allclose(spacing.place(memory), t)


def test_counts_solve_their_estimating_equations_across_blocks_of_rows(monkeypatch):
    monkeypatch.setattr("ssanova.design.design.Design.block_rows", 50)
    data = pd.DataFrame(dependence.months(1, np.random.default_rng(0))[0]).drop([7, 50, 51])
    results = fit("y ~ t + after + ar1(t)", data, "poisson", method="reml")
    mu, times = results.fittedvalues.to_numpy(), data["t"].to_numpy()
    memory = Memory(*results.variance_components["estimate"])
    x = np.column_stack([np.ones(len(mu)), times, data["after"]]) * np.sqrt(mu)[:, None]
    inverse = np.linalg.inv(correlation(memory, times, 0 * times))
    residuals, covariance = (data["y"] - mu) / np.sqrt(mu), np.linalg.inv(x.T @ inverse @ x)
    scale = residuals @ inverse @ residuals / (len(mu) - 3)
    assert_allclose(covariance @ x.T @ inverse @ residuals / results.bse, 0, atol=0.01)
    assert_allclose(results.bse, np.sqrt(scale * covariance.diagonal()), rtol=0.01)


def test_the_white_share_of_counts_is_found():
    rng = np.random.default_rng(0)
    y = rng.poisson(25 * np.exp(0.2 * dependence.autoregression(0.8, 4000, rng)))
    found = fit("y ~ 1 + ar1(t)", {"y": y, "t": np.arange(4000)}, "poisson").variance_components
    assert np.all((found["lower"] < [0.4, 0.8]) & (found["upper"] > [0.4, 0.8]))


def test_counts_that_look_like_a_random_walk_keep_their_level():
    rng = np.random.default_rng([100_236, sum(b"the same, with a straight trend")])
    data, _, family, _ = dependence.months(1, rng)
    results = fit("y ~ t + C(month) + after + ar1(t)", data, family)
    assert_allclose(results.fittedvalues.mean(), data["y"].mean(), rtol=0.05)


@pytest.fixture(scope="module")
def days():
    return dependence.days(1, np.random.default_rng(3))[0]


def test_dates_in_any_order_are_numbers_in_order(days):
    dated = days.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * days["t"], "D"))
    one = fit("y ~ s(t) + x + ar1(t)", days)
    other = fit("y ~ s(t) + x + ar1(day)", dated.sample(frac=1, random_state=0))
    assert_same_fit(one, other, dated, 1e-4)
    assert_allclose(one.variance_components, other.variance_components, rtol=1e-4)
    assert "step of 1 week" in other.summary().extra_txt
    assert one.edf["s(t)"] < 2 and not dependence.warning_of(one)


def test_the_panel_shows_what_the_term_leaves(days):
    figure = fit("y ~ t + x + ar1(t)", days).plot_diagnostics()
    (ax,) = [ax for ax in figure.axes if ax.get_title() == "Autocorrelation"]
    plain, whitened = (
        [ends[1, 1] for ends in ax.collections[1].get_segments()],
        ax.lines[0].get_ydata(),
    )
    assert plain[0] > 0.45 and np.std(whitened) < 1.3 / np.sqrt(400)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("ar1(week)", {}, "week = 1 is repeated"),
        ("ar1(t|t)", {}, "no series has two rows"),
        ("ar1(t) + ar1(t|week)", {}, "one"),
        ("ar1(t, 0.5)", {}, "rho is estimated"),
        ("ar1(t):x", {}, "ar1"),
        ("ar1(t) + (1|week)", {}, r"Write ar1\(t\|week\)"),
        ("ar1(t)", {"freq_weights": "week"}, "one row for each time"),
        ("ar1(t)", {"method": "gcv"}, "reml"),
        ("corAR1(form = ~t)", {}, r"ar1\("),
        ("lag(x)", {}, r"lagged\("),
        ("crossbasis(x, lag=3)", {}, r"lagged\("),
    ],
)
def test_refusals_name_their_remedy(days, terms, options, message):
    with pytest.raises(ssanova.SSANOVAError, match=message):
        fit(f"y ~ s(x) + {terms}", days.assign(week=1 + days["t"] // 7), **options)


def test_the_study_runs():
    (table,) = series.main(2, None, ["120 months", "binary diaries"])
    assert table["width"].gt(0).all()
