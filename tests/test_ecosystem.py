"""statsmodels, patsy and joblib, each against the real thing."""

import warnings

import joblib
import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import ssanova
from tests.support import fit


@pytest.mark.parametrize(
    "terms",
    [
        'C(g, Treatment("b")) + x',
        "C(g, Treatment(reference='c'))*h",
        "C(g, Sum) + C(f, Poly) + C(o, Helmert) + C(h, Diff)",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, own)",
        "g:h + x:g + I(x**2) + np.log(z)",
        "g/x - 1",
        "I(x > 0.5)*z",
    ],
)
def test_parametric_terms_are_coded_and_named_as_by_patsy(data, terms):
    own = patsy.ContrastMatrix([[1, 0], [1, 2], [0, 5]], ["[p]", "[q]"])  # noqa: F841
    ours, theirs = ssanova.SSANOVA(f"y ~ {terms}", data).fit(), smf.ols(f"y ~ {terms}", data).fit()
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)


@pytest.mark.parametrize("use_t", [False, True])
def test_hypothesis_strings_equal_statsmodels(data, use_t):
    ours, theirs = fit("y ~ x + g", data, use_t=use_t), smf.glm("y ~ x + g", data).fit(use_t=use_t)
    for hypothesis in ("g[T.b] = g[T.c], x = -1", np.eye(4)[1:]):
        frames = [results.t_test(hypothesis).summary_frame() for results in (ours, theirs)]
        assert_allclose(*frames, rtol=1e-7)
        tests = [results.wald_test(hypothesis, scalar=True) for results in (ours, theirs)]
        assert_allclose(*[[test.statistic, test.pvalue] for test in tests], rtol=1e-7)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    with pytest.raises(ssanova.SSANOVAError, match="anova"):
        ours.t_test("s(x) = 0")


def test_summary_col_sets_our_results_beside_statsmodels(data):
    models = [fit("y ~ x + g", data), smf.glm("y ~ x + g", data).fit(), fit("y ~ s(x) + g", data)]
    table = summary_col(models, stars=True).tables[0]
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()
    assert f"{models[2].params['g[T.b]']:.4f}***" in table.iloc[:, 2].tolist()


def test_mice_pools_our_fits(data):
    data = data[["y", "x", "z"]].assign(z=data["z"].mask(data.index < 30))

    def pooled(formula, model):
        np.random.seed(0)  # noqa: NPY002  (older MICE draws from the global generator)
        seeded = (
            {"rng": np.random.default_rng(0)}
            if "rng" in mice.MICEData.__init__.__code__.co_varnames
            else {}
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="statsmodels")
            return mice.MICE(formula, model, mice.MICEData(data, **seeded), n_skip=0).fit(1, 3)

    ours, theirs = pooled("y ~ x + z", ssanova.SSANOVA), pooled("y ~ x + z", sm.OLS)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])
    smooth = pooled("y ~ s(x) + z", ssanova.SSANOVA)
    assert abs(smooth.params[1] - 1.55) < 3 * smooth.bse[1] and "SSANOVA" in str(smooth.summary())


def test_results_pass_through_joblib(data, tmp_path):
    results = fit("binary ~ s(x)*s(z) + g", data, "binomial")
    text = results.summary().as_text()
    joblib.dump(results, tmp_path / "results")
    restored = joblib.load(tmp_path / "results")
    assert restored.summary().as_text() == text and restored.fittedvalues.equals(
        results.fittedvalues
    )
