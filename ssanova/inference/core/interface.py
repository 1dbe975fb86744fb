"""What one fit, a saved fit and a pool of fits can all be asked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.control import DEFAULT, Control
from ssanova.data.profile import Profile
from ssanova.data.schema import Schema
from ssanova.data.source import MemorySource, Source
from ssanova.data.titles import frailties
from ssanova.design.centring import Centring
from ssanova.design.design import Design, Term
from ssanova.errors import SSANOVAError, nearest
from ssanova.formula.tokens import match_name
from ssanova.inference.core.band import Band
from ssanova.inference.core.degrees import Degrees, Df
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.posterior import Posterior, View
from ssanova.inference.core.record import Record
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.mixed.effects import Working
from ssanova.parallel import one_blas_thread
from ssanova.variances.variance import Variance

TestResult = tuple[float, float, float]  # the statistic, p, and p for the non-linear part
# A question whose grids, references and times are settled, and that any one fit can answer.
Estimand = Callable[["OneFit"], Band]


class Refit(NamedTuple):
    """How to `fit` a model afresh to marked rows of its frame, with the weights `given`."""

    fit: Callable[[Array], OneFit]
    given: Mapping[str, Any]


class Inference(ABC):
    """The names and facts of a model, and its answers. It has no coefficients of its own.

    `design` gives the model's structure, and `fits` are the one or more that answer for it.
    """

    schema: Schema
    record: Record
    design: Design
    family: Likelihood
    terms: list[Term]  # those that have a coefficient, the random ones included

    @property
    @abstractmethod
    def fits(self) -> Sequence[OneFit]: ...

    @abstractmethod
    def estimate(self, estimand: Estimand) -> Band: ...

    @abstractmethod
    def by_row(self, function: Callable[[OneFit], pd.Series]) -> pd.Series:
        """Return a value for each row, from that of each fit."""

    @abstractmethod
    def combined(self, tests: Sequence[tuple[float, float]], df: float) -> tuple[float, float]:
        """Return a statistic and p, from those of each fit."""

    @abstractmethod
    def with_schema(self, **changes: Any) -> Self:
        """Return the same model with other labels or functions."""

    @abstractmethod
    def viewed(self, view: View) -> Self:
        """Return the same model, with a view of its linear predictors."""

    @abstractmethod
    def for_cause(self, cause: Any) -> Inference:
        """Return the same model with any of the schema's `causes` as the event."""

    @cached_property
    @abstractmethod
    def profile(self) -> Profile: ...

    @cached_property
    @abstractmethod
    def parameters(self) -> tuple[Array, Array]:
        """The parametric coefficients, and a square root of their covariance."""

    @abstractmethod
    def degrees(self, deviations: Array) -> Df:
        """Return the degrees of freedom of each function (columns) of the parameters."""

    @abstractmethod
    def unsteadiness(self, axes: Array) -> Array:
        """Return a matrix whose form measures the error in the variance along some axes."""

    @abstractmethod
    def coefficient_notes(self) -> dict[str, Array]:
        """Return any further columns for the table of the parameters."""

    @cached_property
    @abstractmethod
    def edf(self) -> dict[str, float]:
        """The degrees of freedom of each term's component."""

    @cached_property
    @abstractmethod
    def goodness(self) -> Goodness: ...

    @cached_property
    @abstractmethod
    def concurvity(self) -> dict[str, float]: ...

    @cached_property
    @abstractmethod
    def term_tests(self) -> dict[str, TestResult]: ...

    @abstractmethod
    def column_test(self, column: str) -> TestResult:
        """Test all the terms that depend on a column together."""

    @abstractmethod
    def interaction_test(self, column: str, other: str) -> float:
        """Return the p-value against one column's effect being the same at all of another."""

    @abstractmethod
    def joint_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        """Test terms, some of them smooth, leaving the straight `lines` of some in the model."""

    @abstractmethod
    def debiased(self, j: int) -> tuple[float, float]:
        """Return what a parameter gains when it is debiased, and its standard error then."""

    @cached_property
    @abstractmethod
    def biased(self) -> tuple[int, ...]:
        """The parameters that differ materially from their debiased values."""

    @cached_property
    @abstractmethod
    def biased_curves(self) -> tuple[str, ...]:
        """The columns whose curves differ materially from their debiased ones."""

    def facts(self) -> dict[str, str]:
        """Return lines for the head of a summary, on how several fits were made one."""
        return {}

    def sentences(self) -> list[str]:
        """Say the same for a methods section."""
        return []

    @property
    def df(self) -> Degrees:
        return Degrees.of(self.record, self.family)

    @property
    def view(self) -> View | None:
        return self.fits[0].posterior.view

    @property
    def variance(self) -> Variance:
        return self.record.options.variance

    @property
    def information_criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        totals, deviance = self.record.info.totals, -2 * self.goodness.llf
        size = sum(self.record.edf.values()) + self.family.estimate_shape
        count = self.family.sample_size(totals.nobs, totals.outcome)
        return deviance + 2 * size, float(deviance + size * np.log(count))

    @property
    def in_memory(self) -> list[MemorySource]:
        """The user's rows, for each fit that has them in memory."""
        wholes = (item.source and item.source.whole for item in self.fits)
        return [whole for whole in wholes if isinstance(whole, MemorySource)]

    @property
    def shown(self) -> Array:
        """Which of the design's parametric columns are the parameters."""
        return ~np.isin(self.design.null_terms[self.design.parametric], self.family.absorbed)

    @property
    def parameter_terms(self) -> Array:
        return self.design.null_terms[self.design.parametric[self.shown]]

    @property
    def parameter_names(self) -> list[str]:
        return [self.design.labels[column] for column in self.design.parametric[self.shown]]

    def term(self, name: Any) -> Term:
        """Find a term, whatever the spacing, the backticks and the order of its factors."""
        named = {term.name: term for term in self.terms}
        named |= {bar: named[k] for k, bar in frailties(self.schema.formula).items() if k in named}
        found = match_name(name, [*named, *self.design.term_named], any_order=True)
        if found is None:
            raise SSANOVAError(f"The model has no term {name!r}. {nearest(name, named)}")
        if found not in named:
            raise SSANOVAError(f"{found} was dropped: other terms or the strata determine it.")
        return named[found]

    def terms_using(self, column: str) -> list[str]:
        """Return the terms of the main formula that depend on a column."""
        variables = {item.name for item in self.schema.formula.using(column)}
        terms = (term for term in self.design.fitted_terms if not term.predictor)
        return [term.name for term in terms if variables & set(term.variables)]

    def is_parametric(self, names: Sequence[str]) -> bool:
        return not any(self.term(name).smooths for name in names)


class OneFit(Inference):
    """One posterior. A saved one has no `source` of rows, and no `working` model of its groups."""

    source: Source | None = None
    refit: Refit | None = None
    working: Working | None = None
    control: Control = DEFAULT
    bread: Any = None  # turns a score into a change in beta, under a robust covariance

    def __init__(self, schema: Schema, posterior: Posterior, record: Record) -> None:
        self.schema, self.posterior, self.record = schema, posterior, record
        self.design, self.family = posterior.design, posterior.family
        named = {term.name: term for term in posterior.terms}
        self.terms = [named[name] for name in record.edf]
        self.by_cause: dict[Any, OneFit] = {}  # those fitted so far, which all share this table

    @abstractmethod
    def pieces(self, purpose: str, remedy: str = "Pass them as data=.") -> Source:
        """Return the rows as they were fitted, with their follow-up split if need be."""

    @abstractmethod
    def kept(self, name: str) -> Any:
        """Return one of the findings that the likelihood keeps; see `kept.findings`."""

    @cached_property
    @abstractmethod
    def centring(self) -> Centring: ...

    @cached_property
    @abstractmethod
    def unlabelled_profile(self) -> Profile: ...

    def rows(self, purpose: str, remedy: str = "Pass them as data=.") -> Source:
        """Return the user's rows."""
        return self.pieces(purpose, remedy).whole

    @property
    def fits(self) -> Sequence[OneFit]:
        return (self,)

    def estimate(self, estimand: Estimand) -> Band:
        return estimand(self)

    def by_row(self, function: Callable[[OneFit], pd.Series]) -> pd.Series:
        return function(self)

    def combined(self, tests: Sequence[tuple[float, float]], df: float) -> tuple[float, float]:
        return tests[0]

    def with_schema(self, **changes: Any) -> Self:
        other = copy(self)
        other.schema = replace(self.schema, **changes)
        vars(other).pop("profile", None)
        return other

    def viewed(self, view: View) -> Self:
        other = copy(self)
        other.posterior = replace(self.posterior, view=view)
        return other

    def for_cause(self, cause: Any) -> OneFit:
        other, schema = self.by_cause[cause], self.schema
        if (other.schema.titles, other.schema.functions) == (schema.titles, schema.functions):
            return other
        return other.with_schema(titles=schema.titles, functions=schema.functions)

    @cached_property
    def profile(self) -> Profile:
        found, schema = self.unlabelled_profile, self.schema
        summaries = {
            name: replace(item, title=schema.titles.get(name, (schema.title(name), "")))
            for name, item in found.summaries.items()
        }
        return replace(found, summaries=summaries)

    @cached_property
    def parameters(self) -> tuple[Array, Array]:
        with one_blas_thread():
            weights = self.family.as_parameters(self.centring.parametric_map())
            values, deviations = self.posterior.linear(weights)
        return values[self.shown], deviations.T[self.shown]

    def degrees(self, deviations: Array) -> Df:
        return self.posterior.degrees(deviations)

    def unsteadiness(self, axes: Array) -> Array:
        changes = self.posterior.instability
        own = np.zeros((1, *[axes.shape[1]] * 2)) if changes is None else axes.T @ changes @ axes
        return (own @ own).sum(axis=0)

    def coefficient_notes(self) -> dict[str, Array]:
        df = self.degrees(self.parameters[1].T)
        return {"df": df} if isinstance(df, np.ndarray) else {}

    @property
    def debiasable(self) -> list[int]:
        """The parameters that a curve can confound: the main formula's, but for the intercept."""
        terms = enumerate(self.design.term_named[name] for name in self.parameter_terms)
        found = [j for j, term in terms if term.variables and not term.predictor]
        return found if self.design.penalised else []

    @abstractmethod
    def debias(self, j: int) -> tuple[float, float]: ...

    def debiased(self, j: int) -> tuple[float, float]:
        is_plain = j not in self.debiasable
        return (0.0, float(np.linalg.norm(self.parameters[1][j]))) if is_plain else self.debias(j)

    def has_confounders(self, column: str) -> bool:
        """Whether a column has a fixed effect, and the model has a smooth that is free of it."""
        terms = [] if column in self.schema.grouping_columns else self.terms_using(column)
        return bool(terms) and any(~self.design.subspaces_of(terms) & ~self.design.random)

    @abstractmethod
    def debias_curves(self, column: str) -> Posterior:
        """Return a posterior for a column's curves, without the bias of the other smooths."""
