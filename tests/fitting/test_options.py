import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.studies import stress
from tests.support import assert_within_reference, fit, mixed_data


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "gacv"}, "does not apply to the gaussian.*'gcv', 'reml', 'press'"),
        ({"method": "aic"}, "'gml'"),
        ({"basis": "tp"}, "'exact'"),
        ({"lambdas": {"s(X)": 1}}, r"Did you mean 's\(x\)'"),
        ({"lambdas": {"s(x)": 0}}, "positive"),
        ({"lambdas": 0.1}, "must map"),
        ({"alpha": 1.4}, "no effect"),
        ({"method": "ubr", "optimizer": "simplex"}, "'iteration'"),
        ({"cov_type": "cluster"}, "go together"),
        ({"cov_kwds": {"groups": "id"}}, "go together"),
        ({"groups": "id"}, "kfold"),
        ({"method": "kfold", "groups": "g"}, "3 groups"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(data, options, text):
    with pytest.raises(ssanova.SSANOVAError, match=text):
        fit("y ~ s(x)", data, **options)


def test_an_option_of_a_search_makes_auto_choose_a_criterion_by_family(data):
    cases = [
        ("y", "gaussian"),
        ("binary", "binomial"),
        ("count", "poisson"),
        ("count", "quasipoisson"),
    ]
    assert {fit(f"{y} ~ s(x) + z", data, family).method for y, family in cases} == {"auto"}
    found = [fit(f"{y} ~ s(x) + z", data, family, optimizer="newton") for y, family in cases]
    assert [results.method for results in found] == ["reml", "gacv", "gacv", "reml"]


def test_auto_gives_up_a_gacv_that_runs_away_and_says_so():
    data = ssanova.datasets.load("colocan")
    results = fit("event ~ sex + s(x, y) + offset(log(pop))", data, "poisson", optimizer="newton")
    assert results.method == "reml" and results.converged
    assert "chosen by REML" in " ".join(results.summary().as_text().split())


def test_gcv_without_a_minimum_falls_back_to_the_per_iteration_algorithm():
    arguments, method = stress.case(1191)
    with pytest.warns(ssanova.SSANOVAWarning, match="per-iteration GCV was used"):
        results = ssanova.SSANOVA(*arguments).fit(method)
    asked = ssanova.SSANOVA(*arguments).fit("gcv", optimizer="iteration")
    assert results.converged and results.fittedvalues.equals(asked.fittedvalues)


def test_a_criterion_that_keeps_falling_is_stopped_with_a_warning():
    arguments, method = stress.case(1637)
    with pytest.warns(ssanova.SSANOVAWarning, match=r"keeps falling as s\(a\) gets rougher"):
        assert not ssanova.SSANOVA(*arguments).fit(method).converged


def test_terms_are_tested_beside_a_far_outlier():
    arguments, method = stress.case(441)
    assert ssanova.SSANOVA(*arguments).fit(method).anova()["p"].between(0, 1).all()


@pytest.mark.parametrize("code", [-999, -99_999, -1e7])
@pytest.mark.parametrize("family", ["binomial", "poisson", "quasipoisson", "negative_binomial"])
def test_a_far_outlier_that_is_predicted_perfectly_changes_nothing(data, family, code):
    outlier = data.head(1).assign(z=code, count=0, binary=0)
    formula = f"{'binary' if family == 'binomial' else 'count'} ~ x + z"
    with_it, without = (fit(formula, rows, family) for rows in (pd.concat([outlier, data]), data))
    assert with_it.converged
    assert_allclose(with_it.params, without.params, rtol=1e-4)


@pytest.mark.parametrize("code", [-99_999, -1e7])
@pytest.mark.parametrize("size", [500, 20_000])
@pytest.mark.parametrize(("options", "method"), [({}, "auto"), ({"optimizer": "newton"}, "reml")])
def test_a_far_outlier_does_not_end_the_search_early(size, code, options, method):
    data = mixed_data(size)
    rows = pd.concat([data.head(1).assign(z=code, binary=0), data])
    with_it = fit("binary ~ s(x) + z", rows, "binomial", **options)
    without = fit("binary ~ s(x) + z", data, "binomial", method=method)
    assert with_it.method == method and with_it.converged
    reference = without.get_prediction(data, "linear")
    assert_within_reference(
        with_it.get_prediction(data, "linear"), reference.predicted, reference.se
    )


def test_bayes_on_many_rows_is_not_held_by_a_far_outlier():
    data = mixed_data(20_000)
    rows = pd.concat([data.head(1).assign(z=-1e7, binary=0), data])
    with_it, without = (
        fit("binary ~ s(x) + z", own, "binomial", method="bayes") for own in (rows, data)
    )
    assert abs(with_it.params["z"] - without.params["z"]) < 0.05 * without.bse["z"]


def test_rangacv_survives_a_row_with_no_weight_and_warns_of_it():
    arguments, method = stress.case(1255)
    with pytest.warns(ssanova.SSANOVAWarning, match="RANGACV is ruled here by a few rows"):
        results = ssanova.SSANOVA(*arguments).fit(method)
    assert results.converged and np.isfinite(results.score)


@pytest.mark.parametrize("seed", [2248, 3256, 3367, 3434])
def test_a_wild_step_is_not_carried_to_a_larger_basis(seed):
    assert stress.verdict(*stress.case(seed)) in ("converged", "separated")


def test_a_separated_quasibinomial_fit_is_called_separated():
    with pytest.warns(ssanova.SSANOVAWarning) as caught:
        ssanova.SSANOVA(*stress.case(150)[0]).fit("reml")
    assert str(caught[0].message).startswith("Separation")


def test_named_lambdas_are_fixed_and_the_rest_chosen(data):
    free = fit("y ~ s(x) + s(z)", data)
    held = fit("y ~ s(x) + s(z)", data, lambdas={"s(z)": 1e-6})
    assert held.lambdas["s(z)"] == pytest.approx(1e-6)
    assert held.lambdas["s(x)"] == pytest.approx(free.lambdas["s(x)"], rel=0.3)
    assert held.score > free.score


def test_folds_of_whole_groups_are_not_fooled_by_copies(data):
    copies = data.head(60).loc[np.repeat(np.arange(60), 5)].reset_index()
    by_group = fit("y ~ s(x)", copies, method="kfold", groups="index")
    by_row = fit("y ~ s(x)", copies, method="kfold", lambdas=by_group.lambdas)
    once = fit("y ~ s(x)", data.head(60), method="kfold")
    assert by_group.lambdas["s(x)"] == pytest.approx(once.lambdas["s(x)"], rel=0.01)
    assert by_row.score < by_group.score == pytest.approx(once.score, rel=1e-4)


@pytest.mark.parametrize(
    ("setting", "terminal", "delay", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", False, 0, False),
        ("auto", True, 99, False),
        (False, True, 0, False),
        (True, False, 99, True),
    ],
)
def test_progress_is_shown_only_when_slow_and_watched(
    data, capsys, monkeypatch, setting, terminal, delay, shown
):
    monkeypatch.setattr("ssanova.fitting.progress._DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fit("y ~ s(x)", data, progress=setting)
    assert ("Fitting" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "seed",
    [306390, 2000215, 2000505, 2001550, 2001765, 2001940, 2001955, 4000695, 4008270, 4009090],
)
def test_models_with_few_rows_to_a_parameter_converge(seed):
    """The first has subjects' own curves; in the rest a lone row has a dispersion of its own."""
    assert stress.verdict(*stress.any_case(seed)) == "converged"


@pytest.mark.parametrize("time", [np.full(5000, 0.003), np.repeat([1e-7, 10], [4990, 10])])
def test_rare_counts_are_no_separation(time):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=5000), "y": rng.poisson(time), "time": time})
    results = fit("y ~ s(x)", data, "poisson", exposure="time")
    assert results.converged
    assert "Separation" not in results.summary().as_text()


def test_a_smooth_that_takes_every_zero_count_out_of_the_fit_is_a_separation():
    """The dispersion then falls to nothing, and every standard error with it."""
    data = pd.DataFrame({"x": np.arange(20.0), "y": [0] * 8 + [1, 3, 2] + [0] * 9})
    with pytest.warns(ssanova.SSANOVAWarning, match="Separation"):
        results = fit("y ~ s(x)", data, "quasipoisson", lambdas={"s(x)": 1e-12})
    assert not results.converged


@pytest.mark.parametrize("seed", [303476, 2000465, 5001271])
def test_a_search_that_cannot_converge_ends_with_a_warning(seed):
    assert stress.verdict(*stress.any_case(seed)) == "warned"
