import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator, make_smoothing_spline

from ssanova.arrays import bin_numbers
from ssanova.kernels.marginal import JOINT
from ssanova.kernels.spline_space import expand_spline
from tests.support import fit, inverse_hessian, spline_kernel, unit


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_spline_features_reproduce_the_bernoulli_kernel(order, periodic):
    rng = np.random.default_rng(order)
    knots, points = np.sort(rng.uniform(size=15)), rng.uniform(size=40)
    options = {"domain": (0, 1), "order": order, "periodic": periodic, "knots": 20, "joint": True}
    marginal = expand_spline(knots, np.ones(15), **options).marginal
    at_knots, at_points = (marginal.evaluate(x)[marginal.start(JOINT) :] for x in (knots, points))
    assert_allclose(
        at_knots.T @ at_points, spline_kernel(knots, points, order, periodic), atol=1e-13
    )


def test_cubic_spline_matches_scipy(data):
    data = data.sort_values("x")
    theirs = make_smoothing_spline(unit(data["x"]), data["y"], lam=len(data) * 1e-5)
    ours = fit("y ~ s(x)", data, lambdas={"s(x)": 1e-5}, basis="exact")
    assert_allclose(ours.fittedvalues, theirs(unit(data["x"])), atol=1e-5)


@pytest.mark.parametrize(
    ("names", "kernel", "constant"),
    [("xz", "thin_plate_spline", 8 * np.pi), ("xzw", "linear", 8 * np.pi)],
)
def test_thin_plate_matches_scipy_in_the_variables_own_units(data, names, kernel, constant):
    data = data.head(120).assign(**{name: 7 * data[name] + 3 for name in names})
    term, points = f"s({', '.join(names)})", data[list(names)].to_numpy()
    theirs = RBFInterpolator(
        points, data["y"], kernel=kernel, smoothing=120 * 1e-3 * constant, degree=1
    )
    ours = fit(f"y ~ {term}", data, lambdas={term: 1e-3}, basis="exact")
    assert_allclose(ours.fittedvalues, theirs(points), atol=1e-6)


def test_finite_kernels_and_their_products_match_a_dense_fit(data):
    data, size = data.head(90), 90
    u, codes = unit(data["x"]), data["o"].cat.codes.to_numpy()
    cubic, line = spline_kernel(u, u), np.outer(u - 0.5, u - 0.5)
    nominal = (data["g"].to_numpy()[:, None] == data["g"].to_numpy()) - 1 / 3
    steps = np.diff(np.eye(4), axis=0)
    ordinal = np.linalg.pinv(steps.T @ steps)[codes][:, codes]
    ridge = data[["z", "w"]].to_numpy() @ data[["z", "w"]].to_numpy().T
    kernels = {"s(x)": cubic, "s(g)": nominal, "s(o)": ordinal, "ridge(z, w)": ridge}
    kernels |= {"lin(x):s(g)": line * nominal, "s(x):s(g)": cubic * nominal}
    lambdas = dict(zip(kernels, [1e-4, 0.1, 0.05, 0.02, 0.01, 1e-4], strict=True))
    prior = sum(kernels[name] / (size * lambdas[name]) for name in kernels)
    hat = inverse_hessian(np.column_stack([np.ones(size), u]), prior, np.ones(size))
    results = fit("y ~ s(x)*s(g) + s(o) + ridge(z, w)", data, lambdas=lambdas, basis="exact")
    assert_allclose(results.fittedvalues, hat @ data["y"], atol=1e-5)
    assert_allclose(results.get_prediction().se ** 2, results.scale * np.diag(hat), rtol=1e-4)
    assert results.edf.sum() == pytest.approx(np.trace(hat), rel=1e-4)


def test_periodic_spline_repeats(data):
    results = fit("y ~ s(x, period=0.7)", data)
    values = results.predict(pd.DataFrame({"x": [0.1, 0.8, -0.6, 0, 0.7]}))
    assert_allclose(values, values[[0, 0, 0, 3, 3]])


def test_bin_numbers_equal_searchsorted():
    rng = np.random.default_rng(0)
    edges = np.sort(np.exp(3 * rng.standard_normal(50)))
    x = np.concatenate([np.exp(4 * rng.standard_normal(9000)), edges, np.nextafter(edges, 0), [-5]])
    assert (bin_numbers(edges, x) == np.searchsorted(edges, x, "right")).all()
