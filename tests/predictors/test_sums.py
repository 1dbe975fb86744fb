"""The likelihoods with several linear predictors, against differences and dense calculations."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from ssanova.control import DEFAULT
from tests.support import fit, mixed_data

MODELS = {
    "ordinal": ("grade", {}),
    "multinomial": ("grade", {}),
    "gaussian": ("y", {"dispersion": "~ s(x) + h"}),
    "gamma": ("positive", {"dispersion": "~ z"}),
    "inverse_gaussian": ("positive", {"dispersion": "~ z"}),
    "lms": ("size", {"dispersion": "~ z", "skewness": "~ w"}),
}


def rows(size=300):
    data = mixed_data(size)
    return data.assign(grade=np.digitize(data["y"], [0, 0.7, 1.4]), size=np.exp(data["y"] / 4))


def fitted(name, data, terms="s(x) + z", **options):
    outcome, own = MODELS[name]
    return fit(f"{outcome} ~ {terms}", data, name, **own | options)


def parts(results):
    one = results._fitted
    table = one.source.overview
    return one.family, table, one.posterior.predictors(table)


@pytest.mark.parametrize("name", MODELS)
def test_the_score_is_the_slope_of_the_log_density_and_has_the_information_as_its_variance(name):
    family, table, eta = parts(fitted(name, rows()))
    weight = np.full(len(table), 1.0 if name == "lms" else 2.0)
    for k, step in enumerate(1e-5 * np.eye(len(eta))[:, :, None]):
        above, below = (family.log_density(table.y, eta + it, weight) for it in (step, -step))
        assert_allclose(
            family.joint(table.y, eta, weight).score[k], (above - below) / 2e-5, 1e-5, 1e-6
        )
    if family.discrete:
        y, shares = np.arange(4.0), family.chances(eta)[:, 0]
    else:
        y = family.centile(eta[:, :1], ndtri((np.arange(40_000) + 0.5) / 40_000))
        shares = np.full(len(y), 1 / len(y))
    row = family.joint(y, eta[:, :1].repeat(len(y), axis=1), np.ones(len(y)))
    information = np.einsum("rji,rki,i->jk", row.roots, row.roots, shares)
    size = np.sqrt(information.diagonal())
    assert_allclose(
        (row.score * shares @ row.score.T - information) / size / size[:, None], 0, atol=0.02
    )


@pytest.mark.parametrize("name", ["ordinal", "multinomial", "gaussian"])
def test_leaving_out_clusters_by_one_step_is_nearly_the_jackknife(name):
    data = rows(480).assign(id=np.arange(480) % 24)
    clustered = fitted(name, data, cov_type="cluster", cov_kwds={"groups": "id"})
    held = {"method": "reml", "lambdas": clustered.lambdas}
    each = [fitted(name, data[data["id"] != k], **held).params for k in range(24)]
    jackknife, own = np.std(each, axis=0) * np.sqrt(23), clustered.params.index.str.endswith("z")
    assert_allclose(clustered.bse[own], jackknife[own], 0.12)


@pytest.mark.parametrize("name", ["ordinal", "multinomial", "lms"])
def test_bins_and_dask_give_the_fit_of_the_exact_rows(name):
    data, options = rows(3000), {"dispersion": "~ s(z)"} if name == "lms" else {}
    exact = fitted(name, data, "s(x)*h + s(z)", **options).get_prediction(data[:50])
    binned = replace(DEFAULT, large_rows=1000)
    frame = dd.from_pandas(data, npartitions=2)
    found = fitted(name, frame, "s(x)*h + s(z)", control=binned, **options)
    assert "correct the score" in found.mle_retvals["history"]["action"].tolist()
    own = found.get_prediction(data[:50])
    assert_allclose((own.predicted - exact.predicted) / exact.se, 0, atol=0.1)
    assert_allclose(own.se, exact.se, 0.05)
    assert_allclose(found.predict(frame).compute()[:50].to_numpy().T.ravel(), own.predicted)


@pytest.mark.parametrize("name", ["ordinal", "multinomial", "lms"])
def test_its_own_lambdas_give_a_named_fit_again(name):
    data, options = rows(), {"dispersion": "~ s(t, penalty='local')"} if name == "lms" else {}
    first = fitted(name, data, "s(x)*s(z)", method="reml", **options)
    again = fitted(name, data, "s(x)*s(z)", method="reml", lambdas=first.lambdas, **options)
    assert_allclose((again.params - first.params) / first.bse, 0, atol=0.02)
    assert_allclose(first.edf.sum(), again.df_model + 1, 0.01)
