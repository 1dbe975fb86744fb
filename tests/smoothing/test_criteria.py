"""Each criterion against the papers' n x n formulas, and its gradient against differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ssanova
from ssanova.control import DEFAULT, Tolerance
from ssanova.fitting.driver import solve_model
from ssanova.fitting.methods import make_objective
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.smoothing.bayes import PRIOR
from ssanova.smoothing.pirls import pirls
from tests.support import assert_same_fit, fit, inverse_hessian, spline_kernel, unit

LAMBDAS = {"s(x)": 3e-5, "s(z)": 1e-3}
PROBIT = sm.families.Binomial(sm.families.links.Probit())


def dense_h(data, weights):
    x, z = unit(data["x"]), unit(data["z"])
    prior = spline_kernel(x, x) / LAMBDAS["s(x)"] + spline_kernel(z, z) / LAMBDAS["s(z)"]
    return inverse_hessian(np.column_stack([np.ones(len(x)), x, z]), prior / len(x), weights)


@pytest.mark.parametrize(("outcome", "family"), [("binary", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize(
    ("method", "alpha"),
    [("acv", 1), ("gacv", 1), ("gacv", 1.4), ("gacv2", 1), ("gcv", 1), ("gcv", 1.4), ("ubr", 1.4)],
)
def test_criteria_for_counts_equal_the_dense_formulas(data, outcome, family, method, alpha):
    data, n = data.head(100), 100
    options = {"method": method, "lambdas": LAMBDAS, "basis": "exact", "alpha": alpha}
    results = fit(f"{outcome} ~ s(x) + s(z)", data, family, **options)
    y, eta, mu = data[outcome], results.predict(which="linear"), results.fittedvalues.to_numpy()
    w = mu * (1 - mu) if family == "binomial" else mu
    h = np.diag(dense_h(data, w))
    observed = np.mean(-y * eta + (np.logaddexp(0, eta) if family == "binomial" else mu))
    edf, pearson = h @ w, np.mean((y - mu) ** 2 / w)
    expected = {
        "acv": observed + np.mean(h * y * (y - mu) / (1 - h * w)),
        "gacv": observed + alpha * h.mean() * np.sum(y * (y - mu)) / (n - edf),
        "gacv2": observed + edf * pearson / (n - edf),
        "gcv": pearson / (1 - alpha * edf / n) ** 2,
        "ubr": pearson + 2 * alpha * edf / n,
    }
    assert results.score == pytest.approx(expected[method], rel=2e-6)


def test_gml_and_ubr_equal_the_dense_formulas(data):
    data = data.head(100)
    y, rest = data["y"].to_numpy(), np.eye(100) - dense_h(data, np.ones(100))
    gml = y @ rest @ y / 100 / np.exp(np.log(np.linalg.eigvalsh(rest)[3:]).mean())
    ubr = np.mean((rest @ y) ** 2) + 2 * 0.16 * (1 - np.trace(rest) / 100)
    model = ssanova.SSANOVA("y ~ s(x) + s(z)", data)
    assert model.fit("gml", lambdas=LAMBDAS, basis="exact").score == pytest.approx(gml, rel=1e-5)
    assert model.fit("ubr", lambdas=LAMBDAS, basis="exact", scale=0.16).score == pytest.approx(
        ubr, rel=1e-5
    )


@pytest.mark.parametrize(
    "term", ["ridge(x, z, w)", *(f"s(x, order={m}, domain=(0, 1))" for m in (1, 2, 3))]
)
def test_press_equals_literal_refits(data, term):
    data, n = data.head(25), 25
    results = fit(f"y ~ {term}", data, method="gml", basis="exact")
    press = fit(f"y ~ {term}", data, method="press", lambdas=results.lambdas, basis="exact").score
    lambdas, errors = results.lambdas * n / (n - 1), []
    for row in range(n):
        # A vanishing weight leaves the row out of the fit, and keeps its knot.
        weights = np.where(np.arange(n) == row, 1e-12, 1.0)
        left_out = fit(
            f"y ~ {term}", data, var_weights=weights, lambdas=results.lambdas, basis="exact"
        )
        errors.append(left_out.resid_response[row])
        if "order=1" not in term:
            refit = fit(f"y ~ {term}", data.drop(index=row), lambdas=lambdas, basis="exact")
            assert refit.predict(data)[row] == pytest.approx(left_out.fittedvalues[row], abs=1e-4)
    assert press == pytest.approx(np.mean(np.square(errors)), rel=1e-5)


def test_leave_one_out_folds_equal_press(data):
    model = ssanova.SSANOVA("y ~ s(x) + s(z)", data.head(40))
    folded = model.fit("kfold", folds=40, lambdas=LAMBDAS)
    assert folded.score == pytest.approx(model.fit("press", lambdas=LAMBDAS).score, rel=1e-8)


def test_rangacv_tends_to_gacv(data):
    model = ssanova.SSANOVA("binary ~ s(x) + s(z)", data, "binomial")
    exact = model.fit("gacv", lambdas=LAMBDAS).score

    def error(replicates):
        scores = [
            model.fit("rangacv", lambdas=LAMBDAS, replicates=replicates, seed=s).score
            for s in range(8)
        ]
        return np.sqrt(np.mean((np.array(scores) - exact) ** 2))

    assert error(2000) < error(30) / 3 < error(1) / 6
    assert error(2000) < 5e-4


def test_multistep_rangacv_is_close_to_one_step(data):
    model = ssanova.SSANOVA("binary ~ s(x) + s(z)", data, "binomial")
    one, many = (
        model.fit("rangacv", lambdas=LAMBDAS, multistep=flag).score for flag in (False, True)
    )
    assert 0 < abs(one - many) < 1e-5


@pytest.mark.parametrize(
    ("outcome", "family", "method"),
    [
        *(("binary", "binomial", m) for m in ("gacv", "gacv2", "acv", "reml", "gcv", "kfold")),
        *(("cbind(events, others)", "binomial", m) for m in ("gacv", "acv")),
        *(("count", "poisson", m) for m in ("gacv", "acv", "reml", "gcv")),
        *(("y", "gaussian", m) for m in ("reml", "gcv", "ubr", "press", "kfold")),
        *(("binary", PROBIT, m) for m in ("reml", "gcv", "kfold")),
        *(("positive", "gamma", m) for m in ("reml", "gcv")),
        ("spread", "negative_binomial", "reml"),
    ],
)
def test_gradients_match_finite_differences(data, outcome, family, method):
    source = ssanova.SSANOVA(f"{outcome} ~ s(x)*s(z) + g", data, family, var_weights="f")._source
    lambdas = LAMBDAS | {"s(x):lin(z)": 1e-4, "lin(x):s(z)": 1e-5, "s(x):s(z)": 1e-6}
    options = Options(method, lambdas).resolved(source.schema.family)
    state = solve_model(source, {}, options, DEFAULT, Progress(False))
    at, step = state.fit, 1e-3
    objective = make_objective(options, source, state.basis.design, at, state.scale)

    def value(shift):
        return objective.value(pirls(at.with_rho(at.rho + shift), Tolerance(1e-10))[0])

    differences = [(value(step * axis) - value(-step * axis)) / (2 * step) for axis in np.eye(5)]
    assert_allclose(objective.with_gradient(at)[1], differences, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize(
    ("outcome", "family", "method"),
    [
        ("binary", "binomial", "gacv"),
        ("binary", "binomial", "gacv2"),
        ("binary", PROBIT, "reml"),
        ("count", "poisson", "gcv"),
        ("positive", "gamma", "reml"),
        ("spread", "negative_binomial", "reml"),
        ("y", "gaussian", "gcv"),
    ],
)
def test_optimizers_agree(data, outcome, family, method):
    model = ssanova.SSANOVA(f"{outcome} ~ s(x) + s(z)", data, family)
    fast = model.fit(method)
    for options in ({"optimizer": "lbfgs"}, {"optimizer": "simplex"}, {"hypercube": 12}):
        slow = model.fit(method, **options)
        assert fast.converged and slow.converged
        assert_same_fit(fast, slow, tolerance=0.1)


@pytest.mark.parametrize("method", ["gcv", "ubr"])
def test_per_iteration_algorithm_is_a_fixed_point_of_the_gaussian_criterion(data, method):
    results = fit("binary ~ s(x)", data, "binomial", method=method, optimizer="iteration")
    mu = results.fittedvalues
    pseudo = data.assign(
        y=results.predict(which="linear") + results.resid_response / (mu * (1 - mu))
    )
    working = fit("y ~ s(x)", pseudo, var_weights=mu * (1 - mu), method=method, scale=1.0)
    assert_allclose(results.lambdas, working.lambdas, rtol=0.03)


@pytest.mark.parametrize("method", ["gcv", "ubr", "gacv"])
def test_alpha_gives_a_smoother_fit(data, method):
    model = ssanova.SSANOVA("count ~ s(x)", data, "poisson")
    assert model.fit(method, alpha=2).edf["s(x)"] < model.fit(method).edf["s(x)"] - 0.1


def test_bayes_equals_quadrature_over_lambda(data):
    model = ssanova.SSANOVA("y ~ s(x)", data.head(60))
    u = unit(data["x"].head(60))
    null = np.linalg.qr(np.column_stack([np.ones(60), u]))[0]
    variance = np.trace(spline_kernel(u, u) @ (np.eye(60) - null @ null.T)) / 60
    fits = [model.fit("reml", lambdas={"s(x)": lam}, scale=0.16) for lam in np.logspace(-7, 1, 50)]
    amplitude = np.array([np.sqrt(0.16 * variance / (60 * f.lambdas.iloc[0])) / 0.4 for f in fits])
    weights = np.exp(PRIOR.log_density(np.log(amplitude)) - 60 * np.array([f.score for f in fits]))
    means, errors = (
        np.array([getattr(f.get_prediction(), name) for f in fits]) for name in ("predicted", "se")
    )
    mean = np.average(means, 0, weights)
    se = np.sqrt(np.average(errors**2 + (means - mean) ** 2, 0, weights))
    averaged = model.fit("bayes", scale=0.16).get_prediction()
    assert np.abs((averaged.predicted - mean) / se).max() < 0.05
    assert_allclose(averaged.se, se, rtol=0.03)
