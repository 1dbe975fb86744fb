"""Operators, the nesting of terms and tied knots, against R's recorded results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.design.knots import Sample, harrells_knots
from ssanova.formula.expression import Expression
from ssanova.formula.functions import Calls
from ssanova.formula.parser import parse
from ssanova.formula.tokens import tokenize
from ssanova.formula.values import real
from tests.support import fit

RECORDED = json.loads(Path(__file__).with_name("formulas_syntax.json").read_text())


@pytest.mark.parametrize("text", RECORDED["values"])
def test_an_expression_has_rs_value(text):
    given = RECORDED["columns"]
    columns = {name: np.array(given[name], float) for name in "km"}
    columns["g"] = pd.Categorical(given["g"])
    found = Expression.read(tokenize(text)).evaluate(columns, Calls(weights=np.ones(6)))
    assert_allclose(real(found), np.array(RECORDED["values"][text], float))


@pytest.mark.parametrize("text", RECORDED["terms"])
def test_terms_nest_as_in_r(text):
    ours = {
        frozenset(item.name for item in term) for term in parse(f"y ~ 0 + {text}", "yabcd").terms
    }
    assert ours == {frozenset(name.split(":")) for name in RECORDED["terms"][text]}


@pytest.mark.parametrize("name", RECORDED["heaps"])
def test_harrells_knots_are_hmiscs(name):
    heap = RECORDED["heaps"][name]
    runs = zip(heap["from"], heap["to"], heap["each"], strict=True)
    x = np.concatenate([np.repeat(np.arange(low, high + 1.0), each) for low, high, each in runs])
    sample = Sample("x", *np.unique(x, return_counts=True))
    for count, expected in enumerate(heap["knots"], 3):
        assert_allclose(np.unique(harrells_knots(sample, count)), expected)


@pytest.mark.parametrize("term", RECORDED["tied"])
def test_a_spline_of_tied_values_is_rs(term):
    arguments = f"death ~ {term}", ssanova.datasets.load("rotterdam"), "binomial"
    if "nodes" in term or term == "ns(pgr, 6)":
        with pytest.warns(ssanova.SSANOVAWarning, match="Ties leave .* only the knots 0"):
            results = fit(*arguments)
    else:
        results = fit(*arguments)
    theirs = RECORDED["tied"][term]
    assert results.deviance == pytest.approx(theirs["deviance"], rel=1e-9)
    assert len(results.params) == theirs["rank"]
    if not term.startswith(("ns(nodes", "bs(nodes", "ns(pgr")):  # there R has an aliased column
        assert_allclose(results.params, theirs["coef"], rtol=1e-5)
