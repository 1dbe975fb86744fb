"""Columns that may mean something other than they seem to."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.support import fit


def cox(status, data, **options):
    return fit(f"Surv(t, {status}) ~ x", data, "cox", **options)


@pytest.mark.parametrize("name", ["CNSR", "censored", "cens", "os_cnsr", "isCensored", "censor2"])
@pytest.mark.parametrize("codes", [(0, 1), (False, True), ("N", "Y"), (1, 2)])
def test_an_event_named_as_censoring_is_questioned_until_it_is_spelled_out(name, codes, data):
    data[name] = np.where(data["binary"], *codes)
    with pytest.warns(SSANOVAWarning, match=f"write {name} == {codes[0]!r} if"):
        doubtful = cox(name, data)
    assert "censored rows" in doubtful.summary().extra_txt
    assert_allclose(cox(f"{name} == {codes[0]!r}", data).params, cox("binary", data).params)
    assert_allclose(cox(f"{name} == {codes[1]!r}", data).params, doubtful.params)
    assert_allclose(cox(name, data, event=codes[1]).params, doubtful.params)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "licensed"])
def test_other_names_are_not_questioned(name, data):
    cox(name, data.rename(columns={"binary": name}))


def test_censoring_may_be_the_outcome_of_a_logistic_model(data):
    fit("censored ~ x", data.rename(columns={"binary": "censored"}), "binomial")


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_a_status_of_1_and_2_is_read_as_in_r(dtype, data, tmp_path):
    data["status"] = (data["binary"] + 1).astype(dtype)
    results = cox("status", data)
    assert_allclose(results.params, cox("binary", data).params)
    results.save(tmp_path / "model")
    header = ssanova.load(tmp_path / "model").summary().header
    assert header.at["Event", "value"] == "status = 2"
    assert_allclose(cox("status", data, event=1).params, cox("binary == 0", data).params)


def test_1_and_2_are_not_guessed_among_three_codes_or_in_a_matched_study(data):
    with pytest.raises(SSANOVAError, match="several causes"):
        cox("status", data.assign(status=data["f"] - 1))
    with pytest.raises(SSANOVAError, match="event="):
        fit("case ~ x + strata(id)", data.assign(case=data["binary"] + 1), "conditional_logistic")


def test_a_third_code_is_not_hidden_by_the_rows_that_are_left_out(data):
    data["status"] = data["f"] - 1
    with pytest.raises(SSANOVAError, match="several causes"):
        cox("status", data.assign(x=data["x"].where(data["status"] > 0)))


@pytest.mark.parametrize("kind", ["text", "bytes", "dask"])
def test_text_codes_keep_their_slope_and_are_questioned(kind, data):
    coded = data.assign(f=data["f"].astype(str))
    coded = coded.assign(f=coded["f"].map(str.encode)) if kind == "bytes" else coded
    coded = dd.from_pandas(coded, 3) if kind == "dask" else coded
    with pytest.warns(SSANOVAWarning, match=r"'1', '2', '3'.*C\(f\).*as.numeric\(f\)") as caught:
        results = fit("y ~ f", coded)
    assert len(caught) == 1
    assert_allclose(results.params, fit("y ~ f", data).params)
    assert_allclose(fit("y ~ as.numeric(f)", coded).params, results.params)
    assert len(fit("y ~ C(f)", coded).params) == 3


def test_many_codes_are_questioned_only_if_they_are_padded(data):
    fit("y ~ id + binary + z", data.astype(dict.fromkeys(["id", "binary", "z"], str)))
    with pytest.warns(SSANOVAWarning, match=r"C\(id\)"):
        fit("y ~ id", data.assign(id=pd.Series(map("{:03d}".format, data["id"]))))
