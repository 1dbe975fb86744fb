"""Nothing that a call changes in the process outlives it, on any thread."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import pytest
import threadpoolctl

import ssanova
from ssanova.errors import muted, warn
from ssanova.parallel import one_blas_thread
from tests.support import fit, mixed_data


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {item["num_threads"] for item in found if item["user_api"] == "blas"}


def test_blas_stays_limited_for_the_last_of_overlapping_calls_and_is_then_restored():
    before, second_in, first_out = blas_threads(), threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            second_in.set()
            first_out.wait()
            while blas_threads() != {1} and threading.active_count() > count:
                pass  # the limit is changing hands
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            during = pool.submit(second)
            second_in.wait()
            count = threading.active_count()
        first_out.set()
        assert during.result() == {1}
        assert blas_threads() == before


def test_a_lazy_prediction_does_not_leave_blas_on_one_thread():
    before, data = blas_threads(), mixed_data(20_000)
    lazy = fit("y ~ s(x)", data).predict(dd.from_pandas(data, 8))
    assert len(lazy.compute(scheduler="threads", num_workers=4)) == len(data)
    assert blas_threads() == before


def test_reports_and_fits_do_not_touch_the_warning_filters(data, tmp_path, monkeypatch):
    results = fit("y ~ s(x)", data)
    monkeypatch.setattr(warnings, "_add_filter", lambda *item, **_: added.append(item))
    added = []
    results.report(tmp_path / "report.html")
    fit("y ~ s(x)", data, basis="cluster")
    assert not [
        item for item in added if item[2] is ssanova.SSANOVAWarning or "cluster" in str(item)
    ]


def test_one_thread_does_not_silence_another():
    with muted(), ThreadPoolExecutor(1) as pool, pytest.warns(ssanova.SSANOVAWarning) as caught:
        warn("mine")
        pool.submit(warn, "yours").result()
    assert [str(item.message) for item in caught] == ["yours"]
