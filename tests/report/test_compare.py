"""What compare() tests, and what it will not set side by side."""

import numpy as np
import pandas as pd
import pytest

import ssanova
from ssanova import SSANOVAWarning
from tests.support import fit, mixed_data

ROWS = mixed_data().assign(entry=lambda d: d["t"] * d["w"], near_one=lambda d: 0.5 + d["w"])
SLEEP = ssanova.datasets.load("sleepstudy").assign(
    slow=lambda d: d["Reaction"] > 300, shift=lambda d: d["Days"] % 3
)
COX = "Surv(t, binary) ~ x"


@pytest.mark.parametrize(
    ("formula", "data", "options", "cause"),
    [
        ("Surv(entry, t, binary) ~ x + z", ROWS, {}, "entry or exit times"),
        (f"{COX} + z", ROWS.assign(t=ROWS["t"].round(1)), {}, "entry or exit times"),
        (f"{COX} + z", ROWS.assign(t=ROWS["t"].to_numpy()[::-1]), {}, "risk sets"),
        (f"{COX} + z", ROWS, {"ties": "breslow"}, "rules for ties"),
        (f"{COX} + z + strata(g)", ROWS, {}, "strata"),
        (f"{COX} + z", ROWS, {"var_weights": "near_one", "cov_type": "HC0"}, "weights"),
        (f"{COX} + z", ROWS, {"freq_weights": "f"}, "weights"),
        (f"{COX} + z", ROWS, {"event": 0}, "outcomes or weights"),
    ],
)
def test_likelihoods_of_other_data_are_not_compared(formula, data, options, cause, tmp_path):
    fit(COX, ROWS, "cox").save(tmp_path / "model")
    other = fit(formula, data, "cox", **options)
    with pytest.warns(SSANOVAWarning, match=f"different {cause}.*AICs do not compare"):
        found = ssanova.compare(ssanova.load(tmp_path / "model"), other)
    assert found.at[2, "test"] == f"none: different {cause}" and np.isnan(found.at[2, "p"])


def test_a_rescaled_outcome_is_other_data():
    centred = ROWS.assign(y=ROWS["y"] - ROWS["y"].mean())
    ssanova.compare(fit("y ~ x", centred), fit("y ~ x + z", centred[::-1]))
    with pytest.warns(SSANOVAWarning, match="different outcomes"):
        ssanova.compare(fit("y ~ x", centred), fit("y ~ x", centred.assign(y=2 * centred["y"])))


def test_terms_and_offsets_leave_the_data_alike():
    terms = ("", "+ s(t):x", "+ offset(z)", "+ (1|id)", "")
    found = ssanova.compare(*(fit(f"{COX} {item}", ROWS, "cox") for item in terms))
    assert found.at[3, "test"] == "none: different offsets" and found.at[5, "tested"] == "(1|id)"


@pytest.mark.parametrize(
    ("small", "large", "p"),
    [  # from the REML log likelihoods of lme4's lmer and of lm
        ("(1|Subject)", "(Days|Subject)", 4.990041e-10),
        ("(Days||Subject)", "(Days|Subject)", 0.8394962),
        ("(0 + Days|Subject)", "(Days|Subject)", 1.066676e-05),
        ("(1|Subject)", "(1|Subject) + (0 + Days|Subject)", 6.076273e-11),
        ("s(C(Subject))", "s(C(Subject)) + (0 + Days|Subject)", 6.076273e-11),
        ("(1|Subject)", "(1|Subject/shift)", 1),
        ("(1|shift)", "(1|shift) + (1|Subject)", 4.027256e-25),
        ("1", "(1|Subject)", 4.027255e-25),
    ],
)
def test_random_effects_get_lme4s_restricted_likelihood_ratio(small, large, p):
    one, other = (fit(f"Reaction ~ Days + {terms}", SLEEP) for terms in (small, large))
    found = ssanova.compare(one, other, one)[1:]
    assert set(found["test"]) == {"restricted likelihood ratio"}
    assert list(found["p"]) == pytest.approx([p, p], rel=1e-3, abs=0)


def test_a_pool_of_random_effects_has_a_test():
    rng = np.random.default_rng(0)
    frames = [SLEEP.assign(Reaction=SLEEP["Reaction"] + rng.normal(size=180)) for _ in range(3)]
    pools = [
        ssanova.pool([fit(f"Reaction ~ Days + ({terms}|Subject)", rows) for rows in frames])
        for terms in ("1", "Days")
    ]
    assert 1e-11 < ssanova.compare(*pools).at[2, "p"] < 1e-8


@pytest.mark.parametrize(
    ("one", "other", "reason"),
    [
        ("x", "z", "neither model is nested"),
        ("x", "x", "no term is added"),
        ("x + (1|id)", "x + z + (w|id)", "both fixed and random"),
        ("x + (1|id)", "x + (1|f)", "neither model's random effects"),
        ("x", "x + z + s(C(id))", "one at a time"),
    ],
)
def test_a_missing_test_has_its_reason(one, other, reason):
    found = ssanova.compare(fit(f"y ~ {one}", ROWS), fit(f"y ~ {other}", ROWS))
    assert reason in found.at[2, "test"] and np.isnan(found.at[2, "p"])


@pytest.mark.parametrize("terms", ["x + (1|id)", "x + s(z) + s(w)"])
def test_a_saved_model_says_when_a_test_needs_its_rows(terms, tmp_path):
    fit(f"y ~ {terms}", ROWS).save(tmp_path / "model")
    found = ssanova.compare(fit("y ~ x", ROWS), ssanova.load(tmp_path / "model"))
    assert "needs the rows" in found.at[2, "test"]


def test_the_comparison_is_a_frame_whose_latex_is_escaped():
    pytest.importorskip("jinja2")
    found = ssanova.compare(fit("y ~ z_1 + (1|id)", ROWS.rename(columns={"z": "z_1"})))
    assert isinstance(found, pd.DataFrame) and found.at[1, "formula"] == "y ~ z_1 + (1|id)"
    for frame in (found, found.round(2)[["formula", "aic"]], found.set_index("formula")):
        assert r"y \textasciitilde{} z\_1 + (1\textbar{}id)" in frame.to_latex()
    assert "y ~ z_1" in found.to_latex(escape=False) and r"z\_1" in found.to_latex(escape=True)
