"""The paths for many rows lose no accuracy."""

import threading
import tracemalloc

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import ssanova
from ssanova.control import Control
from ssanova.design.rows import exact_rows
from ssanova.fitting.driver import solve_model
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from tests.benchmarks.workloads import cohort, random_intercept
from tests.support import assert_within_reference, fit, mixed_data

# Exact sums and tight tolerances throughout, on at least twice the basis.
NO_SHORTCUTS = Control(
    large_rows=10**9,
    search=1e-3,
    feature_information=2e-4,
    curve_information=1e-4,
    between_knots=1e-3,
    patience=1,
)


def actions(results):
    return list(results.mle_retvals["history"]["action"])


def assert_loses_nothing(arguments, rows=slice(None), **options):
    fast, slow = fit(*arguments, **options), fit(*arguments, NO_SHORTCUTS, **options)
    estimate, reference = (
        results.get_prediction(arguments[1][rows], "linear") for results in (fast, slow)
    )
    assert fast.converged and slow.converged
    assert_within_reference(estimate, reference.predicted, reference.se)
    assert_allclose(fast.bse, slow.bse, rtol=0.02)
    return fast, slow


def test_100000_rows_match_a_converged_fit_on_a_doubled_basis():
    work = cohort(100_000)
    fast, slow = assert_loses_nothing((work.ours, work.data, "binomial"))
    assert len(slow._fitted.posterior.beta) >= 2 * len(fast._fitted.posterior.beta)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x)*z + s(w, period=1) + s(C(id))", "gaussian"),
        ("precise ~ s(x) + z", "gaussian"),
        ("y ~ s(x) + near + s(z)", "gaussian"),
        ("cbind(events, others) ~ s(x)*g + s(z)", "binomial"),
        ("positive ~ s(x) + s(z) + g", "gamma"),
        ("spread ~ s(x) + z", "negative_binomial"),
    ],
)
def test_other_large_models(formula, family):
    data = mixed_data(15_000)
    data["precise"] = np.sin(5 * data["x"]) + 0.005 * np.random.default_rng(1).normal(
        size=len(data)
    )
    data["near"] = np.sin(4 * data["x"]) + 0.003 * data["w"]
    assert_loses_nothing((formula, data, family), slice(3000), method="reml")


@pytest.mark.parametrize("method", ["reml", "gacv"])
def test_a_start_from_a_sample_of_binned_rows_loses_nothing(method):
    work = cohort(80_000)
    sampled, whole = (
        fit(work.ours, work.data, "binomial", Control(sampled_start_rows=rows), method=method)
        for rows in (0, 10**9)
    )
    history = sampled.mle_retvals["history"]
    assert "leave the sample" in actions(sampled) and "leave the sample" not in actions(whole)
    # The criterion grows with the rows, so its first value shows that they were only some.
    on_sample = history["criterion"][: actions(sampled).index("leave the sample")].dropna().iloc[-1]
    assert on_sample < 0.7 * history["criterion"].dropna().iloc[-1]
    reference = whole.get_prediction(work.data[::20], "linear")
    assert_within_reference(
        sampled.get_prediction(work.data[::20], "linear"), reference.predicted, reference.se
    )


def test_streamed_rows_agree_with_binned_ones(monkeypatch):
    arguments = ("count ~ s(x) + s(z)*g", mixed_data(20_000), "poisson")
    binned = fit(*arguments, method="reml")
    monkeypatch.setattr("ssanova.discrete.bins._MOST_CELLS", 0)
    streamed = fit(*arguments, Control(held_bytes=0), method="reml")
    assert "correct the score" in actions(binned) and "leave the sample" in actions(streamed)
    reference = binned.get_prediction(arguments[1][:999])
    assert_within_reference(
        streamed.get_prediction(arguments[1][:999]), reference.predicted, reference.se
    )


@pytest.mark.parametrize(
    ("terms", "method", "control"),
    [
        ("s(x) + s(w, order=1)", "bayes", Control()),
        ("s(x, order=1)", "reml", Control()),
        ("s(x) + s(z)", "gcv", Control(most_steps=1, binned_slack=1)),  # L-BFGS has to finish
    ],
)
def test_a_binned_fit_ends_on_the_exact_score_equations(terms, method, control):
    source = ssanova.SSANOVA(f"y ~ {terms}", mixed_data(13_000))._source
    options = Options(method).resolved(source.schema.family)
    state = solve_model(source, {}, options, control, Progress(False))
    rows = exact_rows(source, state.basis.design)
    exact = state.fit.family.sums(rows, state.fit.beta, gram=False).score
    assert state.converged and "correct the score" in [event.action for event in state.history]
    assert state.fit.distance(state.fit.factor.solve(exact - state.fit.sums.score)) < 0.05


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x)*s(w) + s(z) + g", "gaussian"),
        ("binary ~ s(x)*h + s(z)*s(w) + s(C(id))", "binomial"),
        ("count ~ s(x, z) + s(w)*t + offset(log(f))", "quasipoisson"),
    ],
)
def test_term_tests_on_rounded_rows_match_the_exact_ones(formula, family, monkeypatch):
    model = ssanova.SSANOVA(formula, mixed_data(30_000), family)
    exact = model.fit("reml").anova()
    monkeypatch.setattr("ssanova.inference.core.working_sums._EXACT_ROWS", 0)
    rounded = model.fit("reml").anova()
    assert not rounded.equals(exact)
    assert_allclose(rounded["statistic"], exact["statistic"], rtol=0.05, atol=0.3)
    assert_allclose(rounded[["p", "p_nonlinear"]], exact[["p", "p_nonlinear"]], atol=0.03)


def test_auto_keeps_a_smoother_gacv_that_reml_is_sure_is_wrong():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 400)
    truth = np.sin(6 * x)
    trials = 10**8
    events = rng.binomial(trials, 1 / (1 + np.exp(-truth)))
    data = {"x": x, "events": events, "others": trials - events}
    auto, reml = (
        fit("cbind(events, others) ~ s(x)", data, "binomial", method=name, optimizer="newton")
        for name in ("auto", "reml")
    )
    at_gacv = fit(
        "cbind(events, others) ~ s(x)", data, "binomial", method="reml", lambdas=auto.lambdas
    )
    assert (at_gacv.score - reml.score) * 400 * trials > 10
    assert auto.method == "gacv" and auto.edf.sum() < reml.edf.sum() and auto.aic < reml.aic


def test_many_levels_never_make_a_dense_matrix():
    work = random_intercept(50_000)
    tracemalloc.start()
    results = fit(work.ours, work.data, "binomial")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 1000 * 8 / 2
    assert (
        results.converged and np.corrcoef(results.predict(which="linear"), work.truth)[0, 1] > 0.9
    )


def test_the_thread_count_changes_nothing(monkeypatch):
    data, fits = mixed_data(90_000), []
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fits.append(fit("binary ~ s(x) + z", data, "binomial").fittedvalues)
    assert fits[0].equals(fits[1])


def test_an_interrupt_leaves_no_threads_and_restores_blas(monkeypatch):
    model = ssanova.SSANOVA("binary ~ s(x)", mixed_data(90_000), "binomial")

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    with threadpoolctl.threadpool_limits(2, "blas"), monkeypatch.context() as patch:
        before = threadpoolctl.threadpool_info(), threading.active_count()
        patch.setattr("ssanova.likelihoods.likelihood.Likelihood._block_gradient", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit("gacv")
        assert (threadpoolctl.threadpool_info(), threading.active_count()) == before
    assert model.fit().converged
