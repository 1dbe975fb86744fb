"""The solver, unchanged, on likelihoods with several linear predictors."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from ssanova.control import Tolerance
from ssanova.likelihoods.links import IDENTITY
from ssanova.likelihoods.predictors import LoadedBlock, SeveralPredictors
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import HeldRows
from ssanova.smoothing.criteria import Reml
from ssanova.smoothing.pirls import pirls
from ssanova.smoothing.problem import Fit, Problem
from ssanova.smoothing.working import WorkingModel

SIZE = 600
ONES = np.ones(SIZE)


class ThreeGrades(SeveralPredictors):
    """The predictors are the log odds of being above each of the first two grades."""

    discrete = True

    def joint_derivatives(self, y, eta):
        above = expit(eta)
        chances = -np.diff(above, axis=0, prepend=1, append=0)
        slopes = np.array([[-1, 1, 0], [0, -1, 1]])[:, :, None] * (above * (1 - above))[:, None]
        own = y.astype(int), np.arange(len(y))
        information = np.einsum("jgn,kgn->jkn", slopes / chances, slopes)
        return -np.log(chances[own]), slopes[:, *own] / chances[own], information


class MeanAndSpread(SeveralPredictors):
    discrete = True  # it has no dispersion beyond its predictors

    def joint_derivatives(self, y, eta):
        z, sd = (y - eta[0]) / np.exp(eta[1]), np.exp(eta[1])
        information = np.array([[sd**-2, 0 * y], [0 * y, 2 + 0 * y]])
        return eta[1] + z**2 / 2, np.array([z / sd, z**2 - 1]), information


def solved(family, x, y, loadings, subspace_of, start, rho):
    block = LoadedBlock(Matrix(np.array(x)), y, 0 * y, ONES, ONES, np.array(loadings, float))
    problem = Problem(HeldRows([block]), np.array(subspace_of), SIZE, np.full(len(rho), np.nan))
    return pirls(Fit.at(problem, family(IDENTITY), start, rho), Tolerance(1e-7))[0]


def test_shared_columns_give_statsmodels_proportional_odds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, SIZE))
    y = np.digitize([1, -0.5] @ x + rng.logistic(size=SIZE), [-0.5, 1]).astype(float)
    loadings, start = [[1, 0, 1, 1], [0, 1, 1, 1]], np.array([1.0, -1, 0, 0])
    fit = solved(ThreeGrades, [ONES, ONES, *x], y, loadings, [-1] * 4, start, np.zeros(0))
    theirs = OrderedModel(y, x.T, distr="logit").fit(method="newton", disp=False)
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(fit.beta, [*-cuts, *theirs.params[:2]], atol=1e-5)
    assert_allclose(np.sqrt(fit.factor.inverse.diagonal()[2:]), theirs.bse[:2], rtol=0.02)


def test_each_predictor_gets_a_curve_and_a_smoothness_of_its_own():
    rng = np.random.default_rng(1)
    t = rng.uniform(size=SIZE)
    y = rng.normal(np.cos(3 * np.pi * t), 0.5)
    waves = np.cos(np.pi * np.arange(1, 9)[:, None] * t) / np.arange(1, 9)[:, None] ** 2
    x, owner = np.vstack([ONES, ONES, waves, waves]), np.repeat([0, 1, 0, 1], [1, 1, 8, 8])
    subspace_of, loadings = np.append([-1, -1], owner[2:]), np.eye(2)[:, owner]
    fit = solved(MeanAndSpread, x, y, loadings, subspace_of, np.zeros(18), np.zeros(2))
    for _ in range(5):
        model = WorkingModel(fit, Reml().adapted(fit))
        rho = model.minimise(model.at(fit.rho), *fit.problem.bounds(fit.sums.gram), 1e-6)[0].rho
        fit = pirls(fit.with_rho(rho), Tolerance(1e-7))[0]
    mean_edf, spread_edf = fit.edf @ fit.problem.members
    assert mean_edf > 5 and spread_edf < 1

    def objective(beta):
        mean, log_sd = (loadings * beta) @ x
        return np.sum(log_sd + ((y - mean) / np.exp(log_sd)) ** 2 / 2) + fit.penalty @ beta**2 / 2

    root = fit.factor.root
    best = minimize(lambda step: objective(fit.beta + step @ root), np.ones(18))
    assert np.abs(best.x).max() < 1e-3
