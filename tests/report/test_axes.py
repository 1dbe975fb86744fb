"""Axes show where the data are, in the reader's words."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ssanova
from tests.support import fit


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(0)
    x, b, k = rng.lognormal(0, 1.3, 2000), rng.integers(0, 2, 2000), rng.poisson(12, 2000)
    y = rng.random(2000) < expit(np.log1p(x) + 0.5 * b - 1.5)
    data = pd.DataFrame({"x": x, "b": b, "k": k, "y": y})
    return data, fit("y ~ s(x) + s(k) + b", data, "binomial", labels={"x": ("CRP", "mg/l")})


def test_a_long_tail_is_left_off_the_axis_and_the_label_says_so(skewed):
    data, results = skewed
    axis = results.plot("s(x)").axes[0]
    assert axis.get_xlim()[1] == pytest.approx(data["x"].quantile(0.99), rel=0.15)
    assert all(word in axis.get_xlabel() for word in ("CRP", "mg/l", "99th"))
    assert results.plot("s(x)", xlim="all").axes[0].get_xlim()[1] >= data["x"].max()
    assert results.plot("s(x)", xlim={"x": (1, 5)}).axes[0].get_xlim() == pytest.approx((1, 5), 0.3)


def test_plotting_changes_no_estimate(skewed):
    data, results = skewed
    curve = results.ratio_curve("x", 1)
    before = curve.summary_frame()
    axis = curve.plot().axes[0]
    pd.testing.assert_frame_equal(curve.summary_frame(), before)
    assert before.index.max() > axis.get_xlim()[1]
    assert {"1", "2"} <= {label.get_text() for label in axis.get_yticklabels()}


def test_a_binary_variable_is_drawn_as_two_groups(skewed):
    axis = skewed[1].plot("b").axes[0]
    assert [label.get_text() for label in axis.get_xticklabels()] == ["0", "1"]


def test_labels_are_saved_and_can_be_changed(skewed, tmp_path):
    skewed[1].save(tmp_path / "model")
    loaded = ssanova.load(tmp_path / "model")
    assert "s(CRP)" in str(loaded.summary()) and "s(x)" in loaded.anova().index
    assert "s(Visits)" in str(loaded.with_labels({"k": "Visits"}).summary())
    with pytest.raises(ssanova.SSANOVAError, match="labels= names 'xx'"):
        fit("y ~ x", skewed[0], "binomial", labels={"xx": "CRP"})


def test_a_rate_is_shown_per_a_number(data):
    rate = fit("count ~ s(x)", data, "quasipoisson", exposure="t").standardize(
        "x", [0.2, 0.5], measure="rate"
    )
    assert_allclose(rate.per(1000).conf_int(), 1000 * rate.conf_int())
    assert "per 1,000" in rate.per(1000).plot().axes[0].get_ylabel().replace("\n", " ")


def test_a_map_has_equal_aspect(data):
    assert fit("y ~ s(x, z)", data).plot().axes[0].get_aspect() == 1
