import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import ssanova
from tests.support import assert_same_fit, assert_within_reference, fit, mixed_data


def test_small_partitions_give_the_pandas_fit(data):
    data = data.sort_values("g").reset_index(drop=True)  # no partition has every level
    data.loc[:59, "x"], data.loc[100:105, "f"], data.loc[200, "g"] = np.nan, 0, None
    options = {"freq_weights": "f", "exposure": "t", "cov_type": "HC1"}
    formula, frame = "count ~ s(x)*s(z) + g + C(h)", dd.from_pandas(data, 5)
    lazy, plain = (fit(formula, rows, "poisson", **options) for rows in (frame, data))
    assert_same_fit(lazy, plain, data.dropna()[data.dropna()["f"] > 0], 1e-5)
    assert lazy.summary().as_text() == plain.summary().as_text()
    assert isinstance(lazy.fittedvalues, dd.Series)
    assert list(lazy.resid_pearson.compute().index) == list(plain.resid_pearson.index)
    assert_allclose(lazy.resid_pearson.compute(), plain.resid_pearson, atol=1e-6)
    assert_allclose(
        lazy.predict(frame.loc[110:]).compute(), plain.predict(data.loc[110:]), rtol=1e-6
    )
    assert_allclose(lazy.standardize("g", ["a"]).se, plain.standardize("g", ["a"]).se, rtol=1e-6)


def test_a_local_cluster_agrees_with_pandas(tmp_path, monkeypatch):
    data = mixed_data(200_000)[["binary", "x", "z", "g"]]
    data.loc[150_000, "x"] = 1.2
    data.loc[199_000:199_040, "g"] = "rare"
    dd.from_pandas(data, 4).to_parquet(tmp_path)
    formula, rows = "binary ~ s(x)*s(z) + g", data[::50]
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        lazy = fit(formula, dd.read_parquet(tmp_path), "binomial")
        with monkeypatch.context() as patch:
            patch.setattr("ssanova.inference.term_tests._EXACT_ROWS", 0)
            tests = lazy.anova()
    results = fit(formula, data, "binomial")
    plain = results.get_prediction(rows, "linear")
    assert_allclose(tests["statistic"], results.anova()["statistic"], rtol=0.05)
    assert lazy.converged and lazy.nobs == 200_000 and "g[T.rare]" in lazy.params
    assert_within_reference(lazy.get_prediction(rows, "linear"), plain.predicted, plain.se)


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ s(x)", {"method": "kfold"}, "in memory"),
        ("y ~ center(x)", {}, "Compute it as a column"),
        ("y ~ x", {"offset": np.ones(300)}, "name of a column"),
        ("y ~ x", {"missing": "raise"}, "missing"),
    ],
)
def test_what_dask_cannot_do_is_refused(data, formula, options, text):
    data.loc[250, "x"] = np.nan
    with pytest.raises(ssanova.SSANOVAError, match=text):
        fit(formula, dd.from_pandas(data, 3), **options)
