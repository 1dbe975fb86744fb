import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.storage.migration import migrate
from tests.storage.old_expressions import FILE, FUNCTIONS, outputs


@pytest.mark.filterwarnings("ignore:.*(outside|missing):ssanova.SSANOVAWarning")
def test_an_old_formula_predicts_with_its_old_meaning_even_if_saved_again(tmp_path):
    record = json.loads(FILE.with_suffix(".json").read_text())
    assert np.isnan(record["outputs"]).any()
    old = ssanova.load(FILE, functions=FUNCTIONS)
    old.save(tmp_path / "model")
    for results in (old, ssanova.load(tmp_path / "model", functions=FUNCTIONS)):
        assert list(results.params.index) == record["names"]
        assert_allclose(outputs(results), record["outputs"], rtol=1e-9)
        assert "I(2 * f %in% c(2, 4))" in results.summary().as_text()


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("I(`id` %% 10)", "I(`id` %% 10)"),
        ("I(2 * `k` %% 3)", "I(2 * `k` % 3)"),
        ("I(~(`x` > 5) * `z`)", "I(!(`x` > 5) * `z`)"),
        ("I(~`flag`)", "I(~`flag`)"),
        ("I(`g` %in% c('~', '%%'))", "I(`g` %==% c('~', '%%'))"),
        ("own(`c`, c(c(1), 2))", "own(`c`, [c(1), 2])"),
        ("`2 * k %% 3`", "`2 * k %% 3`"),
    ],
)
def test_only_what_changed_its_meaning_is_rewritten(old, new, version):
    assert migrate({"expression": {"source": old}}, version) == {"expression": {"source": new}}
    assert migrate({"expression": {"source": old}}, 3) == {"expression": {"source": old}}
