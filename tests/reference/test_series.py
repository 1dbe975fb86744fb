"""Autoregressive errors, against the fits that make_series.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("series.json").read_text())
DAY = np.arange(1, 601)
ROWS = ssanova.datasets.load("chicago")[:600].assign(date=lambda d: pd.to_datetime(d["date"]))
ROWS = ROWS.assign(day=DAY, block=(DAY - 1) // 30, hour=DAY + DAY % 7 / 10, precision=1 + DAY % 3)


@pytest.mark.parametrize("terms", RECORDED)
def test_reml_is_nlmes_with_gaps_and_in_any_order(terms):
    theirs, weights = RECORDED[terms], {"var_weights": "precision"} if "date" in terms else {}
    rows = ROWS.sample(frac=1, random_state=0)
    results = fit(f"temp ~ o3 + pm10 + {terms}", rows, method="reml", **weights)
    assert_allclose((results.params - theirs["coef"]) / results.bse, 0, atol=1e-3)
    assert_allclose(results.bse, theirs["se"], 1e-3)
    assert_allclose(results.variance_components.xs("rho", level=1)["estimate"], theirs["rho"], 1e-4)
    assert_allclose(np.sqrt(results.scale), theirs["sigma"], 1e-3)
