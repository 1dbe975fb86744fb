"""The estimators, against scikit-learn itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import ssanova
from ssanova.sklearn import SSANOVAClassifier, SSANOVARegressor
from tests.support import fit

WEIGHTS = {
    "check_sample_weight_equivalence_on_dense_data": "Weights are relative and are not repeats; "
    "and the check has more columns than rows, which an unpenalised model refuses."
}
MISSING = {
    "check_estimators_pickle": "It predicts rows with missing values, which have a NaN "
    "probability and so no class."
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "exceptions"),
    [(SSANOVARegressor(), WEIGHTS), (SSANOVAClassifier(), WEIGHTS | MISSING)],
)
def test_scikit_learns_checks_pass_but_for_the_declared_exceptions(estimator, exceptions):
    found = check_estimator(estimator, on_fail=None)
    assert {item["check_name"] for item in found if item["status"] == "failed"} == set(exceptions)
    assert get_tags(estimator).input_tags.allow_nan


def test_regressor_cross_validates_like_least_squares(data):
    x, y = data[["x", "z"]], data["y"]
    linear = cross_val_score(LinearRegression(), x, y)
    assert_allclose(cross_val_score(SSANOVARegressor(), x, y), linear)
    assert_allclose(cross_val_score(SSANOVARegressor("x0 + x1"), x.to_numpy(), y), linear)
    smooth = SSANOVARegressor("y ~ s(x, domain=(0, 1)) + z")
    assert cross_val_score(clone(smooth), x, y).mean() > linear.mean() + 0.1


def test_classifier_works_in_a_pipeline(data):
    x, y = data[["x", "z"]].mask(data[["x", "z"]] > 0.97), data["binary"].map({0: "no", 1: "yes"})
    steps = (
        SimpleImputer().set_output(transform="pandas"),
        SSANOVAClassifier("s(x, domain=(0, 1)) + z"),
    )
    pipeline = make_pipeline(*steps).fit(x, y)
    direct = fit(
        "binary ~ s(x, domain=(0, 1)) + z", x.fillna(x.mean()).join(data["binary"]), "binomial"
    )
    assert_allclose(pipeline.predict_proba(x)[:, 1], direct.fittedvalues)
    assert list(pipeline.predict(x) == "yes") == list(direct.fittedvalues >= 0.5)
    assert cross_val_score(pipeline, x, y, scoring="roc_auc").mean() > 0.7


@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (SSANOVAClassifier("s(x) + z"), "binary"),
        (SSANOVARegressor("s(x) + z", "poisson"), "count"),
        (SSANOVARegressor("s(x) + z"), "y"),
    ],
)
def test_a_common_factor_in_the_weights_changes_nothing(data, estimator, outcome):
    def fitted(weights):
        return clone(estimator).fit(data[["x", "z"]], data[outcome], weights).results_

    for base, others in (
        (None, (np.full(300, 100), np.full(300, 1 / 300))),
        (data["t"], (1e4 * data["t"],)),
    ):
        for weights in others:
            assert_allclose(fitted(weights).fittedvalues, fitted(base).fittedvalues, atol=1e-6)
            assert_allclose(fitted(weights).bse, fitted(base).bse, rtol=1e-5)


def test_the_denominators_of_proportions_stay_trials(data):
    trials = data["events"] + data["others"]
    found = SSANOVARegressor("s(x)", "binomial").fit(data[["x"]], data["events"] / trials, trials)
    assert_allclose(found.results_.bse, fit("cbind(events, others) ~ s(x)", data, "binomial").bse)


def test_an_array_of_another_width_is_refused(data):
    fitted = SSANOVARegressor().fit(data[["x", "z"]].to_numpy(), data["y"])
    with pytest.raises(ssanova.SSANOVAError, match="X has 3 features"):
        fitted.predict(data[["w", "x", "z"]].to_numpy())


def test_functions_reach_worker_processes(data):
    def double(x):
        return 2 * x

    x, y = data[["x", "z"]], data["y"]
    model = SSANOVARegressor("np.sinh(x) + double(z)")
    assert_allclose(
        *(cross_val_score(model, x, y, cv=2, n_jobs=jobs, error_score="raise") for jobs in (1, 2))
    )
    grid = {"formula": ["x", "x + double(z)"]}
    search = GridSearchCV(
        SSANOVARegressor(functions={"double": double}), grid, n_jobs=2, error_score="raise"
    )
    assert search.fit(x, y).best_params_ == {"formula": "x + double(z)"}


@pytest.mark.parametrize("outcome", ["", "y ~ "])
def test_a_tilde_that_negates_is_not_the_outcomes(data, outcome):
    found = SSANOVARegressor(f"{outcome}x + I(~(z > 0.5))").fit(data[["x", "z"]], data["y"])
    assert_allclose(found.results_.params, fit("y ~ x + I(z <= 0.5)", data).params)
