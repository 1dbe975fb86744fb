"""The default method: its quadrature, its choice of penalty, debiasing and left-out clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, ndtri, softmax

import ssanova
from ssanova.fitting.kernels import other_kernels
from ssanova.kernels.local import Bandwidth
from ssanova.kernels.marginal import SOLO
from ssanova.linalg.cholesky import Factor
from ssanova.smoothing.jackknife import influential_axes, left_out_residuals
from ssanova.smoothing.quadrature import PRIOR
from tests.studies import claims
from tests.studies import skewed as skewed_study
from tests.studies.designs import DESIGNS
from tests.support import assert_same_fit, fit, unit

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def skewed(shape, size=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.lognormal(size=size), rng.normal(size=size)
    return pd.DataFrame({"x": x, "z": z, "y": shape(x) + 0.3 * z + rng.normal(0, 0.5, size)})


def study(name, seed=0):
    return DESIGNS[name](np.random.default_rng(seed))


def dense_mixture(results, y, scale):
    """The weight, mean and covariance of beta under each kernel and rho, for one subspace."""
    fitted = results._fitted
    x = fitted.design.matrix(fitted.source.overview).dense.T
    own, rhos = fitted.design.subspace_of == 0, np.linspace(-20, 40, 600)
    kernels, kinks, kink_odds = other_kernels(
        fitted.family, fitted.linearised.basis, fitted.record.compared, 0
    )
    density, means, covariances = [], [], []
    roots = [(0, np.eye(own.sum())), *((odds, np.linalg.cholesky(c)) for odds, c in kernels)]
    roots += [(kink_odds - np.log(kinks.shape[1]), kink[:, None]) for kink in kinks.T]
    for odds, root in roots:
        root = block_diag(np.eye(2), root)
        z, size = x @ root, root.shape[1] - 2
        unit = np.log(np.mean(z[:, 2:] ** 2) * size / (PRIOR.main_effect * 0.5) ** 2)
        grid = rhos if size > 1 else unit + np.arange(-4, 7, 2)
        for rho in grid:
            inverse = np.linalg.inv(z.T @ z + np.diag([0, 0, *[np.exp(rho)] * size]))
            beta, logdet = inverse @ z.T @ y, np.linalg.slogdet(inverse)[1] + size * rho
            means.append(root @ beta), covariances.append(scale * root @ inverse @ root.T)
            prior = PRIOR.log_density((unit - rho) / 2) + odds + np.log(grid[1] - grid[0])
            density.append((y @ z @ beta / scale + logdet) / 2 + prior)
    mode = rhos[np.argmax(density[: len(rhos)])]
    return x, softmax(density), np.array(means), np.array(covariances), mode


@pytest.mark.parametrize(("x", "kernels"), [("z, penalty='uniform'", 2), ("exp(3*z)", 4)])
def test_quadrature_equals_a_dense_sum_over_lambda_and_kernels(data, x, kernels):
    results = fit(f"y ~ s({x})", data, scale=0.5)
    x, weights, means, covariances, mode = dense_mixture(results, data["y"].to_numpy(), 0.5)
    mean, within = weights @ means @ x.T, np.tensordot(weights, covariances, 1)
    se = np.sqrt(np.sum(x @ within * x, axis=1) + weights @ (means @ x.T - mean) ** 2)
    found = results.get_prediction()
    assert len(weights) == 600 * kernels + 6 * 37
    assert_allclose((found.predicted - mean) / se, 0, atol=0.01)
    assert_allclose(found.se, se, rtol=0.01)
    assert np.log(results.lambdas.iloc[0] * 300) == pytest.approx(mode, abs=0.1)


def test_a_simultaneous_band_has_the_tails_of_the_mixture(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.linspace(0, 1, 100), "y": rng.normal(size=100)})
    results = fit("y ~ s(x)", data, scale=1.0)
    x, weights, means, covariances, _ = dense_mixture(results, data["y"].to_numpy(), 1.0)
    priors = rng.choice(len(weights), 20_000, p=weights)
    noise = np.linalg.cholesky(covariances + 1e-9 * np.eye(x.shape[1]))[priors] @ rng.normal(
        size=(20_000, x.shape[1], 1)
    )
    draws = (means[priors] + noise[:, :, 0]) @ (x[1:] - x[:-1]).T
    errors = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    normal = rng.multivariate_normal(0 * errors[0], np.cov(errors.T), 20_000)
    expected, too_short = (np.quantile(np.abs(e).max(axis=1), 0.95) for e in (errors, normal))
    results.save(tmp_path / "model")
    for model in (results, ssanova.load(tmp_path / "model")):
        steps = model.contrast(data[1:], data[:-1])
        found = np.ptp(steps.conf_int(simultaneous=True), axis=1) / steps.se / 2
        assert_allclose(found, expected, rtol=0.03)
    assert expected > 1.08 * too_short
    assert_allclose(results.sample(40_000).std(axis=0), results.get_prediction().se, rtol=0.05)


@pytest.mark.parametrize("penalty", ["uniform", "local"])
def test_kernels_equal_the_double_integrals_of_their_curvature(penalty, monkeypatch):
    monkeypatch.setattr("ssanova.kernels.curvature._LEADING", np.inf)
    data = skewed(np.log, 150).assign(x=lambda d: d["x"] ** 0.7)
    fitted = fit(f"y ~ s(x, penalty='{penalty}')", data, method="reml", basis="exact")._fitted
    recipe = fitted.linearised.basis.structure.recipes["s(x)"]
    spline = fitted.design.marginals["s(x)"]
    curvature, x = recipe.curvature(spline, SOLO), data["x"].to_numpy()
    features, edges = spline.evaluate(x)[1:], np.linspace(x.min(), x.max(), 1500)
    t, line = (edges[1:] + edges[:-1]) / 2, np.linalg.qr(np.column_stack([x**0, x]))[0]
    ramps = np.maximum(x[:, None] - t, 0)
    ramps -= line @ (line.T @ ramps)
    for bandwidth in (None, recipe.bandwidth):
        h, g = (bandwidth(t), bandwidth.logarithmic(t)) if bandwidth else (t**0, t**0)
        places = np.cumsum(1 / g) / np.sum(1 / g)
        lags = np.sqrt(3) * np.abs(places[:, None] - places) / 0.18
        for prior, bends in (
            (curvature.rough, np.diag(h**-2)),
            (curvature.smooth, (1 + lags) * np.exp(-lags) / np.outer(g, g) ** 2),
        ):
            found, expected = features.T @ prior(bandwidth) @ features, ramps @ bends @ ramps.T
            assert_allclose(found / found.max(), expected / expected.max(), atol=0.005)
    kink, expected = features.T @ curvature.kinks(t[[300]])[:, 0], ramps[:, 300]
    assert_allclose(kink / kink.max(), expected / expected.max(), atol=0.02)


def test_a_logarithms_origin_is_that_of_log_normal_values_on_either_side():
    values = 7 + np.exp(0.5 * ndtri((np.arange(4000) + 0.5) / 4000))
    for sign in (1, -1):
        bandwidth = Bandwidth.of(np.sort(sign * values), np.ones(4000))
        assert_allclose(bandwidth.logarithmic(sign * values), values - 7, atol=0.01)


def test_the_average_takes_no_row_to_the_wrong_side():
    """Under one kernel the last rows are sure events, with no weight; another bends down there."""
    data = skewed_study.sample(0, 429)
    results = fit("y ~ s(x)", data, "binomial")
    assert results.method == "auto" and np.abs(results.resid_deviance).max() < 4


def test_the_local_penalty_equals_its_dense_kernel():
    data = skewed(np.log, 200)
    u, lam = unit(data["x"]), 1e-6
    values = np.sort(data["x"])
    t = np.union1d(np.linspace(0, 1, 4000) ** 4, u)
    middles = (t[1:] + t[:-1]) / 2
    bandwidth = Bandwidth.of(values, np.ones(200))
    h = bandwidth(values[0] + np.ptp(values) * middles)
    inside = np.abs(values[:, None] - values) <= (bandwidth(values) * bandwidth.unit)[:, None]
    assert_allclose(inside.mean(axis=1), 0.2, atol=0.03)
    features = np.maximum(u[:, None] - middles, 0) * np.sqrt(np.diff(t)) / h
    null, covariance = np.column_stack([u**0, u]), features @ features.T / (200 * lam)
    inverse = np.linalg.inv(covariance + np.eye(200))
    line = null @ np.linalg.solve(null.T @ inverse @ null, null.T @ inverse @ data["y"])
    expected = line + covariance @ inverse @ (data["y"] - line)
    found = fit("y ~ s(x, penalty='local')", data, lambdas={"s(x)": lam}).get_prediction()
    assert_allclose((found.predicted - expected) / found.se, 0, atol=0.05)


@pytest.mark.parametrize("terms", ["s(x) + z", "s(x)*s(z)", "C(z > 0) + s(x):C(z > 0)"])
def test_the_data_choose_the_penalty_and_the_lambdas_come_back(terms, tmp_path, monkeypatch):
    # The lambdas are those of a penalty's own kernel, and give the average under that.
    monkeypatch.setattr("ssanova.fitting.optimizers.other_kernels", lambda *_: None)
    for shape, local in ((lambda x: np.cos(2 * np.log(x)), True), (lambda x: np.sin(2 * x), False)):
        model = ssanova.SSANOVA(f"y ~ {terms}", skewed(shape))
        results, named = model.fit(), model.fit("reml")
        assert ("local(x)" in results.lambdas) == local and "local(x)" not in named.lambdas
        assert set(named.lambdas.index) <= set(results.lambdas.index)
        assert ("Local penalty" in results.summary().as_text()) >= local
        modal = model.fit(lambdas=results.lambdas.to_dict())
        assert_allclose(modal.lambdas, results.lambdas)
        errors = (modal.predict() - results.predict()) / results.get_prediction().se
        assert np.sqrt(np.mean(errors**2)) < 0.2
        results.save(tmp_path / "model")
        assert ssanova.load(tmp_path / "model").lambdas.equals(results.lambdas)


def test_a_given_lambda_or_penalty_means_the_papers():
    data = skewed(np.log)
    results = fit("y ~ s(x) + s(z)", data, lambdas={"s(x)": 1e-8})
    assert results.method == "auto" and "local(x)" not in results.lambdas
    assert "local(x)" not in fit("y ~ s(x, penalty='uniform')", data).lambdas
    with pytest.raises(ssanova.SSANOVAError, match="'uniform', 'local'"):
        fit("y ~ s(x, penalty='adaptive')", data)
    with pytest.raises(ssanova.SSANOVAError, match="periodic, which has no penalty="):
        fit("y ~ s(x, period=3, penalty='local')", data)


def test_a_skewed_fit_ignores_row_order_units_and_the_seed():
    data = skewed(np.log).round(3).assign(y=lambda d: d["y"] > 0)
    other = data[::-1].assign(x=lambda d: 1e6 + 1e3 * d["x"])
    one, two = (
        fit("y ~ s(x)*s(z)", data, "binomial"),
        fit("y ~ s(x)*s(z)", other, "binomial", seed=5),
    )
    assert_allclose(one.fittedvalues, two.fittedvalues.sort_index(), atol=1e-5)
    assert_allclose(one.predict(), expit(one.predict(which="linear")))
    curve = fit("y ~ s(x)", data, "binomial")
    values = curve.plot_criterion().axes[0].lines[0].get_ydata()
    assert np.nanmin(values) == pytest.approx(curve.score, abs=0.1 / len(data))


def test_debiased_is_the_regression_on_a_smoothed_exposures_residual(tmp_path):
    data = study("confounded").data
    data["y"] = np.sin(0.9 * data["x"]) / 4 + np.random.default_rng(1).normal(size=len(data))
    r = fit("a ~ s(x)", data, method="reml").resid_response
    for method in ("reml", "auto"):
        results = fit("y ~ a + s(x)", data, method=method)
        expected = results.params["a"] + r @ results.resid_response / (r @ data["a"])
        se = np.sqrt(results.scale * r @ r) / (r @ data["a"])
        found = results.debiased()
        assert list(found) == ["coef", "se", "lower", "upper", "p"]
        assert_allclose(found.at["a", "coef"], expected, atol=0.01 * se)
        if method == "reml":
            assert_allclose(found.at["a", "se"], se, rtol=0.01)
        curve = results.effect_curve("a", 0, values=[1], debiased=True)
        assert_allclose(curve.conf_int()[0], found.loc["a", ["lower", "upper"]], atol=0.01 * se)
    results.save(tmp_path / "model")
    results.report(tmp_path / "report.html")
    loaded = ssanova.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.debiased(), found)
    for text in (loaded.summary().extra_txt, (tmp_path / "report.html").read_text()):
        assert "a follows a smooth term" in text and "debiased()" in text


def test_the_debiased_error_is_that_of_its_dense_linear_map():
    """The estimate is l'y, and its error is that of l on the noise and on the prior's curves."""
    data = study("confounded").data.assign(y=lambda d: np.sin(d["x"]) + d["y"])
    results = fit("y ~ a + s(x)", data, scale=0.25)
    fitted, exposure = results._fitted, fit("a ~ s(x)", data, method="reml")
    x, r = fitted.design.matrix(fitted.source.overview).dense.T, exposure.resid_response.to_numpy()
    penalty = fitted.design.penalty(fitted.linearised.rho)
    smoother, r = np.linalg.solve(x.T @ x + np.diag(penalty), x.T), r / (r @ data["a"])
    coefficient = np.linalg.lstsq(x, np.column_stack([r**0, data["a"], data["x"]]), rcond=None)[0]
    c = np.linalg.pinv(coefficient)[1]
    loadings = c @ smoother + r - r @ x @ smoother
    bias = (loadings @ x - c)[penalty > 0]
    se = np.sqrt(0.25 * (loadings @ loadings + bias**2 @ (1 / penalty[penalty > 0])))
    assert results.debiased().at["a", "se"] == pytest.approx(se, rel=0.005)
    assert se > results.bse["a"]


def test_a_confounded_curve_has_a_note_and_a_correction(tmp_path):
    rng = np.random.default_rng(3)
    c, noise = rng.uniform(0, 10, 500), rng.normal(size=(2, 500))
    data = pd.DataFrame({"c": c, "x": np.sin(2 * c) + 0.4 * noise[0], "g": np.arange(500) % 25})
    data["y"] = 0.35 * np.sin(2 * c) + noise[1]
    results, request = fit("y ~ s(x) + s(c)", data), {"reference": -1, "values": [1]}
    plain, corrected = (
        results.effect_curve("x", **request, debiased=flag) for flag in (False, True)
    )
    # With the confounder's true shape as a column, nothing is left to leak.
    oracle = fit("y ~ s(x) + sin(2*c)", data).effect_curve("x", **request)
    assert abs(corrected.predicted - oracle.predicted) < 0.5 * oracle.se
    assert abs(plain.predicted - oracle.predicted) > oracle.se
    assert corrected.se == pytest.approx(oracle.se, rel=0.15) and "debiased" in repr(corrected)
    results.save(tmp_path / "model")
    loaded = ssanova.load(tmp_path / "model")
    assert "effect_curve('x', debiased=True)" in loaded.summary().extra_txt
    assert_allclose(
        loaded.effect_curve("x", **request, debiased=True).conf_int(), corrected.conf_int()
    )
    groups = fit("y ~ s(c) + s(C(g))", data, method="reml")
    assert_allclose(*(groups.effect_curve("g", debiased=flag).se for flag in (False, True)))
    with pytest.raises(ssanova.SSANOVAError, match="population's curve of x"):
        fit(
            "y ~ s(x) + s(c) + (x|g)", data.assign(y=data["y"] + data["x"] * data["g"] / 9)
        ).effect_curve("x", at={"g": 3}, debiased=True)


def test_debiasing_finds_features_that_the_outcome_did_not_need():
    rng = np.random.default_rng(0)
    u = rng.uniform(size=3000)
    a = np.sin(65 * u) + rng.normal(0, 0.3, 3000)
    results = fit("y ~ a + s(u)", {"u": u, "a": a, "y": rng.normal(size=3000)})
    assert results.debiased().at["a", "se"] == pytest.approx(1 / 0.3 / np.sqrt(3000), rel=0.1)


def test_with_no_smooth_it_is_the_glm_whatever_the_covariance():
    data = study("40 clusters").data
    ours = fit("y ~ x + a", data, **CLUSTER)
    theirs = smf.ols("y ~ x + a", data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
    assert_allclose(
        [ours.params, ours.bse, ours.pvalues], [theirs.params, theirs.bse, theirs.pvalues]
    )
    assert_allclose(ours.debiased()[["coef", "se"]].T, [ours.params, ours.bse])


def test_one_step_leaves_out_a_cluster_exactly(monkeypatch):
    monkeypatch.setattr("ssanova.smoothing.jackknife.MOST_LEVERAGE", 1)
    rng = np.random.default_rng(0)
    member, penalty = np.repeat(np.arange(6), [1, 2, 3, 9, 12, 30]), np.arange(5.0)
    x, y = rng.normal(size=(len(member), 5)), rng.normal(size=len(member))
    factor = Factor(x.T @ x, penalty)
    residual, axes = y - x @ factor.solve(x.T @ y), influential_axes(factor)
    scores = np.array([residual[member == g] @ x[member == g] for g in range(6)])
    found = residual + left_out_residuals(x @ axes, member, scores @ axes)
    for out in member == np.arange(6)[:, None]:
        beta = Factor(x[~out].T @ x[~out], penalty).solve(x[~out].T @ y[~out])
        assert_allclose(found[out], y[out] - x[out] @ beta)


def test_a_curve_does_not_follow_the_means_of_clusters():
    g = np.repeat(np.arange(40), 25)

    def sample(seed):
        rng = np.random.default_rng(seed)
        z, level = rng.normal(size=(2, 40))[:, g]
        return {"g": g, "z": z, "y": level + rng.normal(size=1000)}

    fits, data = [fit("y ~ s(z)", sample(seed), **CLUSTER) for seed in range(60)], sample(3)
    assert fits[3].edf["s(z)"] < 3 and np.mean([item.edf["s(z)"] for item in fits]) < 3
    assert sum(item.anova().at["s(z)", "p"] < 0.05 for item in fits) <= 6
    with pytest.warns(ssanova.SSANOVAWarning, match=r"rows as independent.*s\(z\)"):
        assert fit("y ~ s(z)", data, method="reml", **CLUSTER).edf["s(z)"] > 10
    assert fit("y ~ s(z)", data | {"g": np.arange(1000) % 40}, method="reml", **CLUSTER).converged


def test_copies_of_rows_in_a_cluster_add_nothing(data):
    once = data[:150].assign(g=np.arange(150))
    one, two = (fit("y ~ s(x)", rows, **CLUSTER) for rows in (once, pd.concat([once] * 6)))
    assert_same_fit(one, two, once, 0.1)


@pytest.mark.parametrize(
    ("name", "text"),
    [("unequal variances", "changes with x.*HC1"), ("overdispersed", "Poisson count")],
)
def test_the_summary_warns_of_a_wrong_variance(name, text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
        assert (
            pd.Series(study(name).fit("s(x) + w + a").summary().extra_txt).str.contains(text).all()
        )
    assert study("heaped").fit("s(x) + w + a").summary().extra_txt is None


def test_claims_hold_on_a_few_runs():
    """Of some 500 claims at 5%, more than 8.5% are wrong about once in a thousand."""
    names = ["mild bend", "log-normal", "confounded", "40 clusters"]
    runs = pd.DataFrame(
        [claims.one_run(name, 500, seed)[0] for name in names for seed in range(14)]
    )
    assert runs.drop(columns=["bias note", "warned"]).astype(float).mean().mean() < 0.085
    assert runs["bias note"].groupby(np.repeat(names, 14)).mean().round().to_dict() == {
        name: name == "confounded" for name in names
    }


def test_a_variable_that_a_curve_reproduces_has_no_precise_debiased_value():
    rng, k = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    data = {"k": k, "arm": (k >= 10) * 1, "y": rng.normal(size=20)[k] + rng.normal(size=200)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssanova.SSANOVAWarning)  # k looks like an id
        results = fit("y ~ arm + s(k)", data)
    assert results.debiased().at["arm", "se"] > 10 * results.bse["arm"]
    assert "nan" not in str(results.summary())
