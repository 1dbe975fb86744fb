import numpy as np
from numpy.testing import assert_allclose

from ssanova.solver.coded import Codebook, Codebooks
from ssanova.solver.matrix import Matrix


def test_coded_features_equal_the_dense_matrix():
    rng = np.random.default_rng(0)
    books = [
        Codebook(400, np.array([2, 4, 5]), rng.normal(size=(3, 400))),
        Codebook(500, np.array([3, 6]), rng.normal(size=(2, 500))),
        Codebook(4, np.arange(7, 11)),
        Codebook(9, np.array([11]), rng.normal(size=(1, 9))),
    ]
    codes, dense = (
        [rng.integers(book.size, size=1500) for book in books],
        rng.normal(size=(12, 1500)),
    )
    for book, code in zip(books, codes, strict=True):
        dense[book.columns] = (np.eye(book.size) if book.table is None else book.table)[:, code]
    coded, plain = Matrix(dense[:2], Codebooks(books), codes), Matrix(dense)
    values, middle = rng.normal(size=1500), np.cov(rng.normal(size=(12, 30)))
    for method, arguments in [
        ("predict", [middle[0]]),
        ("predict", [middle]),
        ("project", [values]),
        ("project", [dense[:3].T]),
        ("gram", [values]),
        ("gram", [values**2]),
        ("quadratic", [middle]),
        ("group_totals", [values, codes[3]]),
    ]:
        assert_allclose(
            getattr(coded, method)(*arguments), getattr(plain, method)(*arguments), atol=1e-10
        )
