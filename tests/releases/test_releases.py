"""The two promises: a release's programs keep working, and its saved models keep opening."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova
from tests.releases.record import FOLDER, MODELS, fitted, outputs, signatures

RELEASES = sorted(path.parent for path in FOLDER.glob("*/outputs.json"))
RECORDS = [
    pytest.param(release, name, recorded, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, recorded in json.loads((release / "outputs.json").read_text()).items()
]
NAMED = [item for item in RECORDS if item.values[1] in MODELS]


# Standard errors that were wrong in a release, as docs/upgrading.md says. Those of a clustered
# survival curve are now held to R's infinitesimal jackknife, in tests/reference.
CORRECTED = {("0.2.0", "late"): "survival"}


def assert_agrees(found, recorded, tolerance, corrected=None):
    """The tolerance is in standard errors for an estimate, and otherwise relative."""
    assert found["names"] == recorded["names"]
    for name, (values, se) in recorded["estimates"].items():
        now, now_se = np.array(found["estimates"][name])
        assert_allclose((now - values) / se, 0, atol=tolerance, err_msg=name)
        if name != corrected:
            assert_allclose(now_se, se, rtol=tolerance / 2, err_msg=name)
    numbers, before = found["numbers"], recorded["numbers"]
    assert_allclose(numbers["edf"], before["edf"], rtol=tolerance / 2)
    assert_allclose(numbers["fit"], before["fit"], rtol=tolerance / 20)
    assert_allclose(numbers["p"], before["p"], atol=tolerance / 5)


@pytest.mark.parametrize(("release", "name", "recorded"), NAMED)
def test_a_named_method_gives_the_released_numbers(release, name, recorded):
    assert_agrees(outputs(fitted(name)), recorded, 0.05, CORRECTED.get((release.name, name)))


@pytest.mark.parametrize(("release", "name", "recorded"), RECORDS)
def test_a_released_model_opens_whole(release, name, recorded, tmp_path):
    results = ssanova.load(release / f"{name}.ssanova")
    assert_agrees(outputs(results), recorded, 1e-6)
    assert results.model.formula in results.summary().as_text()
    results.save(tmp_path / "again")
    assert_agrees(outputs(ssanova.load(tmp_path / "again")), recorded, 1e-6)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_arguments_keep_their_names_places_and_defaults(release):
    now = signatures()
    for name, arguments in json.loads((release / "signatures.json").read_text()).items():
        positional = [item for item in arguments if item[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [item for item in arguments if item not in now[name]] == [], name
        required = [item for item in now[name] if "_empty" in item[2] and "VAR" not in item[1]]
        assert [item for item in required if item not in arguments] == [], name
