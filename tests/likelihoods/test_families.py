import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from ssanova.likelihoods.registry import NAMED, resolve_family
from tests.support import fit

F, L = sm.families, sm.families.links
BINOMIAL_LINKS = (L.Logit, L.Probit, L.CLogLog, L.LogLog, L.Cauchy, L.Log, L.LogC, L.Identity)
CASES = [
    *(("binary", F.Binomial(link())) for link in BINOMIAL_LINKS),
    *(("positive", F.Gaussian(link())) for link in (L.Identity, L.Log, L.InversePower)),
    *(("count", F.Poisson(link())) for link in (L.Log, L.Identity, L.Sqrt)),
    *(("positive", F.Gamma(link())) for link in (L.InversePower, L.Log, L.Identity)),
    *(
        ("positive", F.InverseGaussian(link()))
        for link in (L.InverseSquared, L.InversePower, L.Log, L.Identity)
    ),
    *(
        ("spread", F.NegativeBinomial(link, alpha=0.6))
        for link in (L.Log(), L.Identity(), L.Power(0.3), L.NegativeBinomial(0.6))
    ),
    ("count", F.Tweedie(var_power=1.5)),
]
IDS = [f"{type(family).__name__}-{type(family.link).__name__}" for _, family in CASES]
ATTRIBUTES = "params bse tvalues pvalues deviance llf aic scale df_resid pearson_chi2 null_deviance"
PER_ROW = "fittedvalues resid_response resid_pearson resid_deviance"


def glm(formula, data, family, start=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(formula, data, family=family, **options)
        results = model.fit(start_params=start, tol=1e-14, tol_criterion="params", maxiter=500)
        return {name: getattr(results, name) for name in f"{ATTRIBUTES} {PER_ROW}".split()}


def assert_equal_to(ours, theirs):
    assert list(ours.params.index) == list(theirs["params"].index)
    for name, value in theirs.items():
        assert_allclose(getattr(ours, name), value, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("outcome", "family"), CASES, ids=IDS)
def test_no_smooths_equals_statsmodels(data, outcome, family):
    formula = f"{outcome} ~ w + z + g"
    data["binary"] *= data["h"] == "u"  # keeps every link's probabilities below 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*times as much as a Poisson")
        ours = fit(formula, data, family)
    start = 1.001 * ours.params  # from far away, statsmodels leaves the range of some links
    assert ours.converged
    assert_equal_to(ours, glm(formula, data, family, start))


@pytest.mark.parametrize("weights", ["freq_weights", "var_weights"])
@pytest.mark.parametrize(
    ("outcome", "family"),
    [("y", F.Gaussian()), ("binary", F.Binomial()), ("positive", F.Gamma(L.Log()))],
)
def test_weights_and_offsets_equal_statsmodels(data, outcome, family, weights):
    options = {weights: data["f"], "offset": data["w"]}
    formula = f"{outcome} ~ x*g"
    assert_equal_to(fit(formula, data, family, **options), glm(formula, data, family, **options))


def test_two_column_binomial_equals_statsmodels(data):
    ours = fit("cbind(events, others) ~ x + g", data, "binomial")
    theirs = glm("events + others ~ x + g", data, F.Binomial())
    assert_equal_to(ours, {name: theirs[name] for name in ("params", "bse", "deviance", "llf")})


def test_quasi_family_scales_by_pearson(data):
    theirs = smf.glm("spread ~ x + g", data, family=F.Poisson()).fit(scale="X2", tol=1e-13)
    ours = fit("spread ~ x + g", data, "quasipoisson")
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert np.isnan(ours.llf)


def test_negative_binomial_dispersion_is_the_maximum_likelihood_one(data):
    theirs = smf.negativebinomial("spread ~ x + z", data).fit(method="newton", disp=0, tol=1e-12)
    ours = fit("spread ~ x + z", data, "negative_binomial")
    assert_allclose([*ours.params, ours.nb_alpha], theirs.params, rtol=1e-5)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-8)


@pytest.mark.parametrize(("outcome", "family"), CASES, ids=IDS)
def test_derivatives_match_finite_differences(outcome, family):
    ours, step = resolve_family(family), 1e-6
    y = np.array([0.0, 1.0, 1.0]) if outcome == "binary" else np.array([1.0, 2.0, 5.0])
    eta = ours.link(np.array([0.2, 0.55, 0.9]))
    at, above, below = (ours.derivatives(y, eta + shift) for shift in (0, step, -step))
    assert_allclose(at.score, (below.loss - above.loss) / (2 * step), rtol=1e-5)
    assert_allclose(at.curvature, (below.score - above.score) / (2 * step), rtol=1e-5, atol=1e-6)
    assert_allclose(at.dlog_weight, np.log(above.weight / below.weight) / (2 * step), atol=1e-5)


def test_logit_tails_are_exact():
    local = NAMED["binomial"].derivatives(np.array([0.0, 1.0]), np.array([60.0, 60.0]))
    assert_allclose(local.loss, [60, np.exp(-60)])
    assert_allclose(local.weight, np.exp(-60))


def test_overdispersed_poisson_warns(data):
    with pytest.warns(ssanova.SSANOVAWarning, match="negative_binomial"):
        fit("spread ~ x", data, "poisson")


@pytest.mark.parametrize(
    ("family", "text"), [("binomal", "'binomial'"), (F.Binomial, "Binomial()")]
)
def test_unknown_family_is_refused(data, family, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        fit("binary ~ x", data, family)
