"""Weights that are not what a fit takes them for get one hint, in every family."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ssanova import SSANOVAWarning, Survey
from tests.support import fit


def treated(size=1000):
    """Treatment depends on x, and w is the inverse of its probability."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    a, y = rng.random(size) < expit(x), x + rng.normal(size=size)
    data = pd.DataFrame({"a": a, "y": y, "w": 1 / expit(np.where(a, x, -x)), "binary": y > 0})
    return data.assign(
        count=rng.poisson(np.exp(x / 2)), t=rng.gamma(3, np.exp(x / 4)), id=np.arange(size) // 10
    )


MODELS = {
    "gaussian": "y ~ a",
    "gamma": "t ~ a",
    "binomial": "binary ~ a",
    "quasibinomial": "binary ~ a",
    "poisson": "count ~ a",
    "quasipoisson": "count ~ a",
    "negative_binomial": "count ~ a",
    "cox": "Surv(t, binary) ~ a",
}
HINT = "inverse-probability weights, pass survey="


@pytest.mark.parametrize(("family", "formula"), MODELS.items())
def test_inverse_probability_weights_are_noticed_and_both_remedies_are_silent(family, formula):
    data = treated()
    for options in ({"var_weights": "w"}, {"freq_weights": "w", "cov_type": "HC0"}):
        with pytest.warns(SSANOVAWarning, match=HINT) as caught:
            assert "sampling weights" in fit(formula, data, family, **options).summary().extra_txt
        assert len(caught) == 1
    robust = fit(formula, data, family, var_weights="w", cov_type="HC0")
    surveyed = fit(formula, data, family, survey=Survey("w"))
    assert robust.bse.iloc[-1] == pytest.approx(surveyed.bse.iloc[-1], rel=0.01)


@pytest.mark.parametrize("terms", ["a", "a + (1|id)"])
def test_true_precisions_get_no_hint(terms):
    data, rng = treated(), np.random.default_rng(1)
    between = rng.normal(size=100)[data["id"]] * ("id" in terms)
    for _ in range(10):
        noise = rng.normal(size=1000) / np.sqrt(data["w"])
        summary = fit(f"y ~ {terms}", data.assign(y=between + noise), var_weights="w").summary()
        assert "weights" not in (summary.extra_txt or "")
    with pytest.warns(SSANOVAWarning, match=HINT):
        fit(f"y ~ {terms}", data.assign(y=between + data["y"]), var_weights="w")


@pytest.mark.parametrize("method", ["auto", "reml"])
def test_hc1_is_hc0_with_its_factor(data, method):
    plain, adjusted = (
        fit("y ~ s(x) + z", data[:60], method=method, cov_type=kind) for kind in ("HC0", "HC1")
    )
    assert plain.params.equals(adjusted.params)
    ratio = (adjusted.bse["z"] / plain.bse["z"]) ** 2
    assert ratio == pytest.approx(60 / plain.df_resid, rel=0.01)
