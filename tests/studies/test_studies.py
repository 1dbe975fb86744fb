"""Each study and the benchmark run, at a tiny size and without R."""

import numpy as np
import pytest

from tests.benchmarks.__main__ import run
from tests.benchmarks.workloads import cohort
from tests.studies import (
    accuracy,
    lin_2000,
    osullivan_1986,
    stress,
    term_tests,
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


def test_accuracy_study(tmp_path):
    table, _ = accuracy.main(1, tmp_path, lambda name, runs: (1.0, 0.95))
    assert table["bayes loss"].between(0, 0.1).all()


def test_term_test_study(tmp_path):
    table, _ = term_tests.main(1, tmp_path, lambda *arguments: np.ones((1, 3)))
    assert table["power"].mean(axis=None) > table["size"].mean(axis=None)


def test_stress_study():
    outcomes = [row[0] for row in map(stress.one_run, range(14, 44))]
    assert set(outcomes) <= {"converged", "separated", "refused"}


def test_benchmark_shows_a_missing_peer_as_not_run(monkeypatch, capsys):
    monkeypatch.setattr("tests.benchmarks.__main__.has_r_package", lambda name: False)
    run("small", cohort(500), ["bam"])
    ours, theirs = capsys.readouterr().out.splitlines()
    assert ours.split()[3] == "1.0" and theirs.endswith("not run: not installed")
