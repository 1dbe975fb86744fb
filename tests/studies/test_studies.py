"""Each study and the benchmark run, at a tiny size and without R."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.benchmarks.__main__ import run
from tests.benchmarks.workloads import cohort
from tests.studies import (
    accuracy,
    findings,
    lin_2000,
    osullivan_1986,
    predictors,
    sharpness,
    skewed,
    stress,
    term_tests,
    validation,
    wahba_1976,
    wahba_1993,
    xiang_wahba_1996,
)


@pytest.mark.parametrize(
    "study", [lin_2000, osullivan_1986, wahba_1976, wahba_1993, xiang_wahba_1996]
)
@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_a_papers_study_gives_numbers_and_a_figure(study, tmp_path):
    for table in study.main(1, tmp_path):
        assert np.isfinite(table.to_numpy(float)).all()
    assert [path.stem for path in tmp_path.iterdir()] == [study.__name__.rpartition(".")[2]]


def test_validation_study(tmp_path):
    _, width, error = validation.main(1, tmp_path, ["folds: binary"])
    assert (error.abs() < width).all(axis=None)


def test_study_of_several_predictors(tmp_path):
    wrong, sizes = predictors.main(1, tmp_path, ["ordinal", "dispersion, 100 rows"])
    assert wrong.mean().mean() < 25 and (sizes["ratio"] > 0).all()


def test_accuracy_study(tmp_path):
    (table,) = accuracy.main(1, tmp_path, lambda frames, terms: [(1.0, 0.95, 1.0)])
    assert table["loss", "auto"].between(0, 0.1).all()


def test_the_default_covers_skewed_exposures(tmp_path):
    (table,) = skewed.main(1, tmp_path, lambda frames, terms: [(1.0, 0.95, 1.0)] * len(frames))
    assert table.at["all", "coverage"] > 0.93


def test_term_test_study(tmp_path):
    (table,) = term_tests.main(1, tmp_path, lambda *arguments: np.ones((1, 3)))
    assert table.loc["ssanova", "power"].mean() > table.loc["ssanova", "size"].mean()


def test_sharpness_study(tmp_path):
    def off_by_one(cell, first_seed, runs):
        return sharpness.true_values(cell)[None, :, None] + np.array([1, 2])

    (table,) = sharpness.main(1, tmp_path, off_by_one)
    assert (table.xs("mgcv", axis=1, level=1) == 100).all(axis=None)
    assert table.loc["all"].xs("missed", axis=1, level=1).max(axis=None) < 20
    assert_allclose(sharpness.judged(np.array([[[1.0, 2.0]]]), np.zeros(1)).ravel(), [1, 41, 1])


def test_stress_study():
    outcomes = [row[0] for row in map(stress.one_run, range(14, 44))]
    assert set(outcomes) <= {"converged", "separated", "refused"}


def test_benchmark_shows_a_missing_peer_as_not_run(monkeypatch, capsys):
    monkeypatch.setattr("tests.benchmarks.__main__.has_r_package", lambda name: False)
    run("small", cohort(500), ["bam"])
    ours, theirs = capsys.readouterr().out.splitlines()
    assert ours.split()[3] == "1.0" and theirs.endswith("not run: not installed")


PAPERS_SAY = {
    # At low noise GCV is nearly efficient, and GML is not.
    "wahba_1976": lambda t: np.median(t[:, 0]) < 3 and np.median(t[:, 1]) > 10,
    "osullivan_1986": lambda t: np.median(t[:, 0]) > 0.8,
    "wahba_1993": lambda t: np.ptp(t.reshape(4, 4)[:, :2], axis=1).max() < 0.005,  # UBR and GCV
    # GACV's worst runs are better than GCV's and UBR's.
    "xiang_wahba_1996": lambda t: t[:, 2].min() > t[:, :2].min(axis=0).max(),
    "lin_2000": lambda t: np.median(np.abs(t[:, 3] - t[:, 0])) < lin_2000.SAME,
}


@pytest.mark.parametrize("name", findings.RUNS)
def test_a_papers_result_holds_and_has_not_moved(name):
    found, recorded = findings.table(name), json.loads(findings.RECORD.read_text())[name]
    assert PAPERS_SAY[name](found)
    assert_allclose(np.median(found, axis=0), np.median(recorded, axis=0), rtol=0.02)


def test_term_tests_keep_their_size():
    """In 200 runs of three tests, a true size of 5% is within these limits 99 times in 100."""
    p = np.array([term_tests.one_run("binomial", 300, 0, 5000 + seed) for seed in range(200)])
    assert 0.025 < np.mean(p < 0.05) < 0.075 and (np.mean(p < 0.05, axis=0) < 0.1).all()
    assert_allclose(p.mean(axis=0), 0.5, atol=0.07)
