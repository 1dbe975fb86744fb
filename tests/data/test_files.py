"""A data set saved by other software and read with pandas gives the clean fit, or a refusal."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ssanova
from tests.support import assert_same_fit, fit

FORMULA = "death ~ s(sbp) + s(wt71) + sex + exercise + seen"


@pytest.fixture(scope="module")
def clean():
    data = ssanova.datasets.load("nhefs").head(500)
    data.loc[:5, "exercise"] = np.nan
    return data.assign(
        seen=pd.Timestamp("1982-01-01") + pd.to_timedelta(data.index * 37 % 400, "D")
    )


def excel(data, path):
    data.to_excel(path / "data.xlsx", index=False)
    return pd.read_excel(path / "data.xlsx")


def stata(data, path):
    data.to_stata(
        path / "data.dta", write_index=False, value_labels={"death": {0: "alive", 1: "dead"}}
    )
    return pd.read_stata(path / "data.dta")


def spss(data, path):
    labels = {"death": {0: "no", 1: "yes"}, "sex": {1: "male", 2: "female"}}
    coded = data.assign(sex=data["sex"].map({"male": 1, "female": 2}))
    pyreadstat.write_sav(coded, str(path / "data.sav"), variable_value_labels=labels)
    return pd.read_spss(path / "data.sav")


def european(data, path, **options):
    data.to_csv(path / "data.csv", sep=";", decimal=",", index=False, date_format="%d.%m.%Y")
    return pd.read_csv(path / "data.csv", **options)


def european_read_well(data, path):
    return european(data, path, sep=";", decimal=",", parse_dates=["seen"], date_format="%d.%m.%Y")


@pytest.mark.parametrize("through", [excel, stata, spss, european_read_well])
def test_the_clean_fit_survives(clean, tmp_path, through):
    assert_same_fit(
        fit(FORMULA, through(clean, tmp_path), "binomial"), fit(FORMULA, clean, "binomial")
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sep": ";"}, "decimal="),
        ({"sep": ";", "decimal": ","}, "'seen' holds dates or times as text"),
        ({"sep": "\t"}, "sep="),
    ],
)
def test_a_misread_csv_is_refused_with_the_cause(clean, tmp_path, options, cause):
    with pytest.raises(ssanova.SSANOVAError, match=cause):
        fit(FORMULA, european(clean, tmp_path, **options), "binomial")


def test_a_measurement_with_a_labelled_code_is_refused(clean, tmp_path):
    coded = clean.assign(sbp=clean["sbp"].fillna(999).astype(int))
    coded.to_stata(tmp_path / "data.dta", value_labels={"sbp": {999: "unknown"}})
    with pytest.raises(
        ssanova.SSANOVAError, match="'sbp' looks numeric but has the labels 'unknown'"
    ):
        fit(FORMULA, pd.read_stata(tmp_path / "data.dta"), "binomial")
