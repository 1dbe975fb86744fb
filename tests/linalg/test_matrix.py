import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssanova.discrete.binned import Tabulated
from ssanova.discrete.tensor import Tensor
from ssanova.linalg.cross_products import CrossProducts
from ssanova.linalg.lookup import Indicators
from ssanova.linalg.matrix import Matrix


@pytest.mark.parametrize("seed", range(6))
def test_coded_features_equal_the_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    functions = [rng.normal(size=(5, 30)), rng.normal(size=(1 + seed, 20))]
    index = rng.permutation(np.indices((5, 1 + seed)).reshape(2, -1), axis=1)[:, :17]
    products = np.einsum("ka,kb->kab", functions[0][index[0]], functions[1][index[1]])
    tables = [rng.normal(size=shape) for shape in [(3, 400), (2, 500), (1, 9), (90, 300)]]
    tables += [np.eye(4), np.eye(300), products.reshape(-1, 600)]
    edges = np.cumsum([len(table) for table in tables])
    size = 2 + edges[-1]
    columns = np.split(2 + rng.permutation(edges[-1]), edges[:-1])
    books = [*map(Tabulated, columns[:4], tables), *map(Indicators, columns[4:6])]
    books.append(Tensor(columns[6], functions, index))
    codes = [rng.integers(book.size, size=1500) for book in books]
    dense = rng.normal(size=(size, 1500))
    for own, table, code in zip(columns, tables, codes, strict=True):
        dense[own] = table[:, code]
    coded, plain = Matrix(dense[:2], CrossProducts(books), codes), Matrix(dense)
    values, middle = rng.normal(size=1500), np.cov(rng.normal(size=(size, 30)))
    for method, arguments in [
        ("predict", [middle[0]]),
        ("predict", [middle]),
        ("project", [values]),
        ("project", [dense[:3].T]),
        ("gram", [values]),
        ("gram", [values**2]),
        ("quadratic", [middle]),
        ("group_totals", [values, codes[2]]),
        ("rows", [slice(5, 50)]),
    ]:
        assert_allclose(
            getattr(coded, method)(*arguments), getattr(plain, method)(*arguments), atol=1e-10
        )
    assert_allclose(plain.quadratic(middle), np.diag(dense.T @ middle @ dense))
