"""Terms that other terms, or the strata, leave unidentified."""

import re
from itertools import permutations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVAError, SSANOVAWarning
from tests.support import fit, mixed_data

APC = ("s(age)", "s(period)", "s(cohort)")


@pytest.fixture(scope="module")
def lexis():
    age, period = (v.ravel() for v in np.meshgrid(np.arange(30, 80, 2), np.arange(1980, 2020, 2)))
    rng, cohort = np.random.default_rng(0), period - age
    cases = rng.poisson(np.exp(3 + 0.05 * (age - 55) + 0.2 * np.sin(cohort / 12)))
    columns = {"age": age, "period": period, "cohort": cohort, "z": rng.normal(size=len(age))}
    return pd.DataFrame(columns | {"cases": cases})


@pytest.fixture(scope="module")
def sets():
    rng, member = np.random.default_rng(0), np.repeat(np.arange(150), 4)
    rows = pd.DataFrame({"set": member, "case": np.tile([1, 0, 0, 0], 150), "site": member % 10})
    age, lat = rng.uniform(40, 80, 150)[member], rng.normal(size=10)[member % 10]
    rows["rank"] = pd.Categorical(rows["site"], ordered=True)
    return rows.assign(age=age, lat=lat, x=rng.normal(rows["case"] / 2), t=rng.uniform(size=600))


def apc(lexis, terms=APC):
    with pytest.warns(SSANOVAWarning, match="linear trends of .* not identified.*order"):
        return fit(f"cases ~ z + {' + '.join(terms)}", lexis, "poisson", method="reml")


def test_what_is_said_to_be_identified_does_not_depend_on_the_order(lexis):
    first, *others = (apc(lexis, terms) for terms in permutations(APC))
    assert list(first.concurvity()[list(APC)]) == [1, 1, 1] and first.concurvity()["z"] < 0.1
    for other in others:
        assert_allclose(other.fittedvalues, first.fittedvalues, rtol=1e-4)
        assert_allclose(other.params["z"], first.params["z"], atol=1e-5)
        assert_allclose(other.concurvity().sort_index(), first.concurvity().sort_index(), atol=1e-4)
        curvature = (item.anova().loc[list(APC), "p_nonlinear"] for item in (first, other))
        assert_allclose(*curvature, atol=1e-3, equal_nan=False)


def test_outputs_say_what_is_not_identified(lexis, tmp_path):
    results = apc(lexis)
    results.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No rate ratio is drawn for age, period, cohort" in page and "its histogram" not in page
    assert ["not identified" in ax.get_title() for ax in results.plot().axes] == [1, 1, 1, 0]
    with pytest.warns(SSANOVAWarning, match="NaN"):
        (ax,), table = results.ratio_curve("age").plot().axes, ssanova.table(results, "age")
    assert "Not estimable" in ax.texts[0].get_text()
    assert "association" not in ax.get_title("left") + table.as_text()


@pytest.mark.parametrize("terms", list(permutations(["age", "period", "cohort"])))
def test_collinear_lines_have_a_concurvity_of_one(lexis, terms):
    with pytest.warns(SSANOVAWarning, match="separate effects of .* not identified"):
        results = fit(f"cases ~ {' + '.join(terms)}", lexis, "quasipoisson")
    assert results.concurvity().to_dict() == dict.fromkeys(terms, 1)


@pytest.mark.parametrize("terms", ["x + s(x)", "x + one", "g*h"])
def test_a_column_that_is_dropped_by_rule_leaves_the_rest_identified(terms, data):
    rows = data[(data["g"] != "c") | (data["h"] != "v")].assign(one=0.1)
    with pytest.warns(SSANOVAWarning, match="Dropped") as caught:
        results = fit(f"y ~ {terms}", rows)
    assert "identified" not in str(caught[0].message) and results.concurvity().max() < 0.9


@pytest.mark.parametrize("size", [200, 7000])
def test_concurvity_is_that_of_the_repeated_rows_in_any_order(size):
    data = mixed_data(size).assign(near=lambda d: d["x"] ** 2 + d["w"])
    repeated, options = data.loc[data.index.repeat(data["f"])], {"lambdas": {"s(x)": 1e-4}}
    weighted = fit("y ~ s(x) + near + g", data, freq_weights="f", **options).concurvity()
    other = fit("y ~ g + near + s(x)", repeated.sample(frac=1, random_state=0), **options)
    assert_allclose(other.concurvity()[weighted.index], weighted, atol=1e-5)


ABSORBED = ["s(lat)", "s(lat, period=1)", "ridge(lat, site)", "s(rank)"]


@pytest.mark.parametrize("term", ABSORBED)
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("case ~ strata(set) + s(x)", "conditional_logistic"),
        ("Surv(t, case) ~ strata(site) + s(x)", "cox"),
    ],
)
def test_a_smooth_that_the_strata_absorb_is_dropped_by_name(formula, family, term, sets, tmp_path):
    name = re.escape(term.replace(", period=1", ""))
    with pytest.warns(SSANOVAWarning, match=f"has one value of .* So {name} cannot"):
        results = fit(f"{formula} + {term}", sets, family)
    assert results.converged and list(results.edf.index) == ["s(x)"]
    assert_allclose(results.predict(), fit(formula, sets, family).predict(), rtol=1e-6)
    results.save(tmp_path / "model")
    results.report(tmp_path / "report.html")
    with pytest.warns(SSANOVAWarning, match="NaN"):
        found = ssanova.load(tmp_path / "model").contrast(sets[4:5], sets[:1])
    assert np.isnan(found.predicted).all()


def test_a_frailty_that_the_strata_absorb_is_named_and_keeps_its_key(sets):
    with pytest.warns(SSANOVAWarning, match=r"\(1\|site\) cannot be estimated"):
        results = fit("case ~ x + (1|site) + strata(set)", sets, "conditional_logistic")
    assert results.edf["s(C(site))"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("terms", ["s(age)*x", "s(age)*s(x)", "x*s(C(site))"])
def test_a_matching_variable_can_modify_an_effect(terms, sets, tmp_path):
    with pytest.warns(SSANOVAWarning, match="Every matched set has one value"):
        results = fit(f"case ~ {terms} + strata(set)", sets, "conditional_logistic")
    assert np.isfinite(results.ratio_curve("x").se).all() and len(results.anova().dropna(how="all"))
    results.report(tmp_path / "report.html")
    results.save(tmp_path / "model")
    assert_allclose(ssanova.load(tmp_path / "model").predict(sets), results.predict())


def test_an_absorbed_smooth_is_found_in_partitions_and_may_keep_its_lambda(sets):
    formula, frame = "Surv(t, case) ~ x + s(lat) + strata(site)", dd.from_pandas(sets, 3)
    with pytest.warns(SSANOVAWarning, match="one value of lat"):
        fit(formula, frame, "cox", lambdas={"s(lat)": 1e-3})


@pytest.mark.parametrize(
    ("formula", "family"),
    [("Surv(t, case) ~ x", "cox"), ("case ~ x + strata(set)", "conditional_logistic")],
)
def test_too_many_frailties_are_given_a_remedy_that_works(formula, family):
    rng, row = np.random.default_rng(0), np.arange(14_000)
    rows = {"id": row % 7000, "set": row // 2, "case": row % 2}
    rows |= {"x": rng.normal(size=len(row)), "t": rng.uniform(size=len(row))}
    with pytest.raises(SSANOVAError, match=r"\(1\|id\) has the most.*7,000.*'groups': 'id'"):
        fit(f"{formula} + (1|id)", rows, family, method="reml")
    assert fit(formula, rows, family, cov_type="cluster", cov_kwds={"groups": "id"}).converged
