import dask.dataframe as dd
import numpy as np
import pandas as pd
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
            patch.setattr("ssanova.inference.core.working_sums._EXACT_ROWS", 0)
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


def rare_level(data, **change):
    data.loc[5, ["g", *change]] = ["rare", *change.values()]
    return data


@pytest.mark.parametrize(
    ("formula", "change", "options"),
    [
        ("y ~ g", lambda d: d.assign(g=["1"] * 90 + ["X"] * 110 + ["Y"] * 100), {}),
        ("y ~ g", lambda d: d.assign(g=["0", "1"] * 100 + ["2+"] * 100), {}),
        ("y ~ s(x)", lambda d: d.astype({"x": str}), {}),
        ("y ~ x + g", lambda d: rare_level(d, x=np.nan), {}),
        ("y ~ x + g", lambda d: rare_level(d, f=0), {"freq_weights": "f"}),
        (
            "cbind(events, others) ~ g",
            lambda d: rare_level(d, events=0, others=0),
            {"family": "binomial"},
        ),
        ("y ~ I(g == 'a')", lambda d: d.sort_values("g", ignore_index=True), {}),
        (
            "I(g == 'a') ~ x",
            lambda d: d.sort_values("g", ignore_index=True),
            {"family": "binomial"},
        ),
        ("y ~ g", lambda d: d.assign(g=pd.Categorical(d["g"], ["c", "none", "a", "b"])), {}),
        ("y ~ s(o)", lambda d: d, {}),
        ("y ~ ifelse(h == 'u', x, 0)", lambda d: d.assign(x=d["x"].where(d["h"] == "u")), {}),
        (
            "`0` ~ `1`",
            lambda d: d[["y", "x", "f"]].set_axis([0, 1, 2], axis=1),
            {"freq_weights": "2"},
        ),
    ],
)
def test_what_pandas_fits_dask_fits_alike(data, formula, change, options):
    data = change(data)
    lazy, plain = (fit(formula, rows, **options) for rows in (dd.from_pandas(data, 3), data))
    assert lazy.summary().as_text() == plain.summary().as_text()
    assert_allclose(lazy.fittedvalues.compute(), plain.fittedvalues, rtol=1e-6)


def test_categories_that_each_partition_found_for_itself_are_sorted(data):
    data = data.sort_values("g", ascending=False, ignore_index=True)
    frame = dd.from_pandas(data, 3).astype({"g": "category"})
    pd.testing.assert_series_equal(fit("y ~ g", frame).params, fit("y ~ g", data).params)


def test_a_stray_in_one_partition_is_refused_as_by_pandas(data):
    data["x"] = data["x"].astype(str).mask(data.index == 290, "<0.1")
    with pytest.raises(ssanova.SSANOVAError, match="'x' looks numeric but holds '<0.1'"):
        fit("y ~ x", dd.from_pandas(data, 3))


def test_an_array_is_not_recycled_over_partitions(data):
    results, frame = fit("y ~ x", data, offset="z"), dd.from_pandas(data, 2)
    for offset in (data["z"].to_numpy()[:150], data["z"], frame["z"]):
        with pytest.raises(ssanova.SSANOVAError, match="one number or the name of a column"):
            results.predict(frame, offset=offset)
    assert_allclose(results.predict(frame, offset=1).compute(), results.predict(data, offset=1))
