"""Groupings with a dense border, against the sparse elimination and a dense calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from ssanova.linalg.bordered import BorderedMatrix
from ssanova.mixed.matrix import RandomMatrix
from ssanova.mixed.precision import Precision


@pytest.mark.parametrize("narrow", [True, False])
@pytest.mark.parametrize(
    "shapes", [[(30, 1), (5, 1)], [(20, 2), (3, 12), (4, 1)], [(3, 20), (6, 2)], [(3, 20)]]
)
def test_the_precision_and_its_slopes_match_a_dense_calculation(shapes, narrow, monkeypatch):
    monkeypatch.setattr("ssanova.linalg.bordered._WIDEST", 300 * narrow)
    rng, size = np.random.default_rng(0), 200
    codes = [rng.permutation(np.arange(size) % levels) for levels, _ in shapes]
    z = RandomMatrix(codes, [rng.normal(size=(size, width)) for _, width in shapes], shapes)
    roots = [np.tril(rng.normal(size=(width, width))) for _, width in shapes]
    weights, whole = rng.uniform(size=size), z.sparse.toarray()

    def dense(roots):
        pairs = zip(shapes, roots, strict=True)
        a = whole @ block_diag(*(np.kron(np.eye(levels), root) for (levels, _), root in pairs))
        return a, a.T @ (a * weights[:, None]) + np.eye(a.shape[1])

    (a, matrix), precision = dense(roots), Precision.of(z.gram(weights), roots)
    assert isinstance(precision.gram, BorderedMatrix) == (narrow and len(shapes) > 1)
    right = rng.normal(size=(len(matrix), 2))
    assert_allclose(precision.gram.times(right), whole.T @ (weights[:, None] * (whole @ right)))
    assert_allclose(precision.sparse_factor.solve(right), np.linalg.solve(matrix, right))
    assert_allclose(precision.factor.logdet, np.linalg.slogdet(matrix)[1])
    leverage = np.diag(a @ np.linalg.solve(matrix, a.T))
    assert_allclose(z.quadratic(precision.inverse, roots), leverage)
    moves = [1e-6 * rng.normal(size=root.shape) for root in roots]
    up, down = (
        np.linalg.slogdet(dense([r + sign * m for r, m in zip(roots, moves, strict=True)])[1])[1]
        for sign in (1, -1)
    )
    slope = sum(map(np.vdot, precision.logdet_gradient(), moves))
    assert_allclose(slope, (up - down) / 4, rtol=1e-4)
