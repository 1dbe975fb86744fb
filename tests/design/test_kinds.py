"""A kind of term that the package does not know, which reads other rows of the table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova.design.kinds import KINDS
from ssanova.design.smooths import Kind, Recipe
from ssanova.formula.expression import Expression
from ssanova.formula.terms import Smooth, read_variables
from ssanova.kernels.finite import Linear

FORMULA = "y ~ yesterday(x, day)"


@dataclass(frozen=True)
class Call(Smooth):
    time: Expression = None

    @property
    def row_keys(self):
        return (self.time,)

    def from_other_rows(self, columns, types, calls):
        (variable,), time = self.variables, columns[self.time.name]
        by_time = pd.Series(columns[variable.expression.name], time)
        return {variable.name: by_time.reindex(time - 1).to_numpy()}


@pytest.fixture
def series(monkeypatch):
    monkeypatch.setattr("ssanova.formula.terms.SYNTAX", {})

    class Yesterday(Kind):
        functions = ("yesterday",)

        @classmethod
        def read(cls, tokens, columns):
            x, time = read_variables(tokens, columns, FORMULA)
            return Call("yesterday", (replace(x, name=f"{x.name}[-1]"),), time=time.expression)

        def recipe(self, source, joint, has_constant):
            return Recipe(self.smooth, Linear((0, 1, int(joint)), np.zeros(1)))

        def phrase(self):
            return f"a slope in {self.titles}"

    monkeypatch.setattr("ssanova.design.kinds.KINDS", [*KINDS, Yesterday])
    random = np.random.default_rng(0)
    x = random.normal(size=100)
    y = 2 * np.roll(x, 1) + random.normal(0, 0.01, 100)
    y[50] = np.nan  # this row is dropped, but still gives the next its history
    return (
        pd.DataFrame({"day": np.arange(100), "x": x, "y": y})
        .drop(20)
        .sample(frac=1, random_state=0)
    )


def test_rows_that_lack_a_history_are_dropped_alike_in_the_fit_and_in_prediction(series):
    results = ssanova.SSANOVA(FORMULA, series).fit()
    assert set(series.index) - set(results.fittedvalues.index) == {0, 21, 50}
    assert_allclose(results.fittedvalues, series["y"][results.fittedvalues.index], atol=0.05)
    with pytest.warns(ssanova.SSANOVAWarning, match="2 rows lack a whole history"):
        predicted = results.predict(series)
    assert set(series.index[predicted.isna()]) == {0, 21}
    assert_allclose(predicted[results.fittedvalues.index], results.fittedvalues)


def test_partitions_would_cut_the_history_and_are_refused(series):
    frame = pytest.importorskip("dask.dataframe").from_pandas(series, 2)
    with pytest.raises(ssanova.SSANOVAError, match="reads other rows"):
        ssanova.SSANOVA(FORMULA, frame)
