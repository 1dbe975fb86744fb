"""Agreement with exact fits from R's gss, made by make_gss.R."""

import json
from pathlib import Path

import numpy as np
import pytest

import ssanova
from tests.support import assert_within_reference

CASES = json.loads((Path(__file__).parent / "gss.json").read_text())["cases"]


def model(case):
    return ssanova.SSANOVA(case["formula"], ssanova.datasets.load(case["data"]), case["family"])


@pytest.mark.parametrize("basis", ["eigen", "exact"])
@pytest.mark.parametrize("name", [name for name in CASES if "lambdas" in CASES[name]])
def test_fit_and_components_at_gss_lambdas(name, basis):
    case = CASES[name]
    results = model(case).fit(lambdas=case["lambdas"], basis=basis)
    pairs = [(results.get_prediction(which="linear"), case["link"])]
    for term, reference in dict(case["components"]).items():
        pairs.append((results.get_component(term, center="domain"), reference))
    for estimate, reference in pairs:
        assert_within_reference(estimate, reference["estimate"], np.array(reference["se"]))
    assert results.lambdas.to_dict() == pytest.approx(case["lambdas"])
    assert results.scale == pytest.approx(case["scale"], rel=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["method"] != "fixed"])
def test_chosen_lambdas_match_gss_or_score_better(name):
    case = CASES[name]
    results = model(case).fit(case["method"])
    errors = (results.predict(which="linear") - case["link"]["estimate"]) / case["link"]["se"]
    assert results.converged
    if np.sqrt(np.mean(errors**2)) > 0.1:
        # Judged on the exact basis, so that truncation cannot flatter the score.
        exact = model(case).fit(case["method"], lambdas=results.lambdas, basis="exact")
        assert exact.score < case["score"]


@pytest.mark.parametrize("name", ["wesdr_gacv", "ozone_gcv"])
def test_score_is_on_the_scale_of_gss(name):
    case = CASES[name]
    results = model(case).fit(case["method"], lambdas=case["lambdas"], basis="exact")
    assert results.score == pytest.approx(case["score"], rel=1e-5)
