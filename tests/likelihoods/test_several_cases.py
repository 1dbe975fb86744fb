"""The likelihood of sets with several cases, against enumeration and closed forms."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

from ssanova.outcomes.survival.several_cases import _angles, exact_sets


def mixed(log_weights, totals):
    """The log of the sum of some weights, their shares, and the covariance of their totals."""
    shares = np.exp(log_weights - logsumexp(log_weights))
    centred = totals - shares @ totals
    return logsumexp(log_weights), shares, centred.T @ (centred * shares[:, None])


@pytest.mark.parametrize("spread", [0, 1, 30, 1e4])
def test_sets_of_every_shape_match_enumeration(spread):
    rng = np.random.default_rng(0)
    shapes = [(3, 2), (4, 2), (4, 4), (9, 8), (10, 5), (11, 3), (12, 6), (50, 2), (60, 58)]
    member = np.repeat(np.arange(len(shapes)), [size for size, _ in shapes])
    y = np.concatenate([np.arange(size) < cases for size, cases in shapes]).astype(float)
    eta, x = spread * rng.normal(size=len(y)), rng.normal(size=(len(y), 3))
    weight, loss, chance, information = 1.0 + member % 3, 0, [], 0
    for number, (size, cases) in enumerate(shapes):
        own = member == number
        picks = np.array([np.isin(range(size), pick) for pick in combinations(range(size), cases)])
        total, shares, covariance = mixed(picks @ eta[own], picks @ x[own])
        loss += weight[own][0] * (total - y[own] @ eta[own])
        information += weight[own][0] * covariance
        chance += list(shares @ picks)
    found = exact_sets(member, eta, y, weight, x)
    assert found.loss == pytest.approx(loss, rel=1e-13)
    assert_allclose(found.chance, chance, atol=1e-11)
    assert_allclose(found.information, information, atol=1e-10)


@pytest.mark.parametrize("effect", [0.0, 0.7, -6.0])
@pytest.mark.parametrize(("size", "cases"), [(100, 40), (400, 100), (5000, 3), (20_000, 9000)])
def test_a_large_set_with_one_exposure_is_noncentral_hypergeometric(size, cases, effect):
    def log_choose(n, k):
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    x, y = 1.0 * (np.arange(size) % 2), 1.0 * (np.arange(size) < cases)
    exposed = np.arange(cases + 1.0)
    ways = log_choose(size / 2, exposed) + log_choose(size / 2, cases - exposed)
    total, shares, variance = mixed(ways + effect * exposed, exposed[:, None])
    found = exact_sets(np.zeros(size, int), effect * x, y, np.ones(size), x[:, None] - 0.5)
    assert found.loss == pytest.approx(total - effect * x @ y, rel=1e-10)
    assert found.chance @ x == pytest.approx(shares @ exposed, rel=1e-9)
    assert_allclose(found.information, variance, rtol=1e-8)


def test_the_work_for_a_row_does_not_grow_with_its_set():
    for variance in np.geomspace(1e-3, 1e6, 200):
        assert _angles(np.array([variance]), np.array([1e7]))[0].shape[1] <= 30
