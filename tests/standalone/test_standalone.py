import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssanova


@pytest.mark.parametrize("seed", range(6))
def test_density_is_a_density_near_the_truth(seed):
    truth = [stats.norm(5, 2), stats.beta(2, 8), stats.gamma(3)][seed % 3]
    estimate = ssanova.density(truth.rvs([60, 3000][seed // 3], random_state=seed))
    t = np.linspace(*estimate.domain, 40_001)
    values, step = estimate.pdf(t), t[1] - t[0]
    assert values.min() >= 0 and values[1:].sum() * step == pytest.approx(1, abs=1e-6)
    assert np.abs(values - truth.pdf(t)).sum() * step < [0.45, 0.1][seed // 3]
    assert estimate.pdf(t[0] - 1) == 0 and estimate.plot().axes[0].get_ylabel() == "Density"


def test_density_follows_the_papers_formulas():
    x = np.random.default_rng(0).beta(1.3, 1.5, 120)
    frequency, t = np.arange(1, 61), np.linspace(0, 1, 9)
    coefficients = np.exp(-2j * np.pi * np.outer(frequency, x)).mean(axis=1)

    def gcv(lam):
        removed = lam / ((2 * np.pi * frequency) ** -4.0 + lam)
        return removed**2 @ np.abs(coefficients) ** 2 / removed.sum() ** 2

    estimate = ssanova.density(x, (0, 1))
    assert gcv(estimate.lam) <= min(map(gcv, np.logspace(-8, 0, 300))) * (1 + 1e-9)
    damped = coefficients / (1 + estimate.lam * (2 * np.pi * frequency) ** 4)
    assert_allclose(
        estimate.pdf(t),
        1 + 2 * (np.exp(2j * np.pi * np.outer(t, frequency)) @ damped).real,
        atol=1e-6,
    )


def test_density_of_rounded_values_is_not_a_comb():
    estimate = ssanova.density(np.round(np.random.default_rng(0).normal(50, 8, 2000)))
    assert_allclose(estimate.pdf([50, 50.5]), stats.norm(50, 8).pdf(50), rtol=0.1)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_regularize_minimises_the_dense_gcv(order):
    rng = np.random.default_rng(order)
    matrix = np.exp(-((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 15)) ** 2) * 30)
    y = matrix @ np.sin(np.linspace(0, 5, 15)) + rng.normal(0, 0.05, 40)
    steps = np.diff(np.eye(15), order, axis=0)

    def dense(lam):
        solver = np.linalg.solve(matrix.T @ matrix + 40 * lam * steps.T @ steps, matrix.T)
        return solver @ y, np.mean((y - matrix @ solver @ y) ** 2) / (
            1 - np.trace(matrix @ solver) / 40
        ) ** 2

    found = ssanova.regularize(matrix, y, order=order)
    assert_allclose(found.solution, dense(found.lam)[0], atol=1e-8)
    assert found.score == pytest.approx(dense(found.lam)[1])
    assert found.score <= min(dense(lam)[1] for lam in np.logspace(-9, 2, 200)) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("method", "scale"), [("gcv", None), ("gml", None), ("press", None), ("ubr", 1e-6)]
)
def test_regularize_inverts_an_integral(method, scale):
    t = np.linspace(0.02, 2, 100)
    y = (1 - np.cos(3 * t)) / 3 + np.random.default_rng(0).normal(0, 1e-3, 100)
    found = ssanova.regularize(
        lambda t, s: 1.0 * (s < t), y, t=t, domain=(0, 2), order=2, method=method, scale=scale
    )
    assert np.sqrt(np.mean((found.solution - np.sin(3 * found.grid)) ** 2)) < 0.01
    assert_allclose(found.plot().axes[0].lines[0].get_ydata(), found.solution)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: ssanova.density([1, 1, 2]), "2 distinct"),
        (lambda: ssanova.density(range(9), (0, 5)), "outside domain"),
        (lambda: ssanova.density([1, 2, 3, 4, np.inf]), "inf"),
        (lambda: ssanova.regularize(np.eye(3), [1, 2]), "a row for each"),
        (lambda: ssanova.regularize(np.eye(3), [1, 2, np.nan]), "nan"),
        (lambda: ssanova.regularize(np.zeros((3, 3)), [1, 2, 3]), "zero"),
        (lambda: ssanova.regularize(np.add, [1, 2, 3]), "t="),
        (lambda: ssanova.regularize(np.eye(3), [1, 2, 3], method="ubr"), "scale"),
    ],
)
def test_refusals(call, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        call()
