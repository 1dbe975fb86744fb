"""Every kind of model against every public method.

A cell has an answer, which the identities hold to account, or a refusal that names its remedy.
"""

import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ssanova
from ssanova.likelihoods.registry import KINDS as LIKELIHOODS
from ssanova.likelihoods.registry import NAMED
from tests.grid.identities import IDENTITIES
from tests.grid.kinds import DESIGNS, FAMILIES, KINDS, UNFITTED, Study
from tests.grid.outputs import OUTPUTS, Request, is_blank, refusal

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*rows start where another stops.*first rows alone",
    "ignore:The data have no column 'day'",
    "ignore:2 rows lack a whole history",
)


def as_frame(value):
    frame = value if isinstance(value, pd.DataFrame | pd.Series) else np.ravel(value)
    return pd.DataFrame(frame).astype(float)


def answers(study, names, results=None):
    """Return each cell's answer, having checked that it refuses just where the table says."""
    request, found = Request(results or study.fitted(), study), {}
    for name in names:
        if remedy := refusal(name, study):
            with pytest.raises(ssanova.SSANOVAError, match=remedy):
                OUTPUTS[name](request)
            continue
        found[name] = as_frame(OUTPUTS[name](request))
        known = found[name].notna() if is_blank(name, study) else ~np.isfinite(found[name])
        assert not known.any(axis=None), f"{name} of {study.kind}:\n{found[name]}"
    plt.close("all")
    return found


def discrepancy(name, one, other, ignored):
    """Return the largest difference: in any standard errors, and otherwise relative."""
    one, other = (
        item.loc[[not re.search(ignored, f"{name} {label}") for label in item.index]]
        for item in (one, other)
    )
    assert set(one.index) == set(other.index), name
    if "se" in one:
        unit = np.maximum(one[["se"]].to_numpy(), 1e-9)
    else:  # p-values, shares and residuals are small beside 1 where they are near zero
        unit = np.maximum(np.abs(one), 1 if name not in ("bse", "cov_params") else 0)
    return np.nanmax(np.abs(one - other.loc[one.index]).to_numpy() / np.array(unit), initial=0)


@pytest.mark.parametrize("kind", KINDS)
def test_every_cell_has_a_right_answer_or_a_listed_refusal(kind, tmp_path):
    study = Study.of(kind)
    results, wrong = study.fitted(), []
    own = answers(study, OUTPUTS, results)
    results.save(tmp_path / "model")
    loaded = replace(study, kind=f"{kind} loaded")
    names = [name for name in OUTPUTS if name not in ("report", "plot_surface", "subgroups")]
    pairs = [("loaded", own, answers(loaded, names, ssanova.load(tmp_path / "model")), 1e-9, "^$")]
    for title, (studies, names, tolerance, ignored) in IDENTITIES.items():
        if both := studies(study):
            first, second = (own if item is study else answers(item, names) for item in both)
            pairs.append((title, first, second, tolerance, ignored))
    for title, first, second, tolerance, ignored in pairs:
        for name in first.keys() & second.keys():
            if not (size := discrepancy(name, first[name], second[name], ignored)) <= tolerance:
                wrong.append(f"{title}: {name} differs by {size:.2g}")
    assert not wrong, "\n".join([kind, *sorted(wrong)])


@pytest.mark.parametrize(("kind", "remedy"), UNFITTED.items())
def test_a_kind_that_cannot_be_fitted_names_its_remedy(kind, remedy):
    with pytest.raises(ssanova.SSANOVAError, match=remedy):
        Study.of(kind).fitted()


def test_the_grid_has_every_method_and_every_kind():
    public = {name for name in vars(ssanova.SSANOVAResults) if not name.startswith("_")}
    public |= {name for name in ssanova.__all__ if name.islower() and name[0] != "_"}
    # The grid is built on the first three, and the others take no fitted model.
    public -= {"save", "load", "pool", "datasets", "density", "regularize"}
    assert public == {name.split()[0] for name in OUTPUTS}
    assert {*NAMED, *LIKELIHOODS} == set(FAMILIES)
    # Each pair of designs, and each design with each sort of likelihood, is fitted or refused.
    sorts = {"cox": "cox", "fine_gray": "cox", "conditional_logistic": "matched"}
    sorts |= {"ordinal": "levels", "multinomial": "levels", "lms": "dispersed"}
    seen = [{sorts.get(kind.split()[0], "rows"), *kind.split()[1:]} for kind in (*KINDS, *UNFITTED)]
    seen = [{"survey" if word == "replicates" else word for word in kind} for kind in seen]
    designs = DESIGNS.keys() - {"replicates", "competing", "lagged", "dispersed"}
    for design in designs - {"serial"}:
        assert any({"competing", design} <= kind for kind in seen)
    wanted = {
        frozenset({one, other}) for one in (*designs, "rows", *sorts.values()) for other in designs
    }
    wanted -= {frozenset({"robust", "clustered"})}  # values of one argument
    assert not [set(pair) for pair in wanted if not any(pair <= kind for kind in seen)]
