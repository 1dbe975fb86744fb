"""A fitted model: what the fit found, and what is worked out from the rows when first needed."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.control import DEFAULT, Control
from ssanova.data.profile import Profile, make_profile
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.data.titles import Titles, frailties
from ssanova.design.centring import Centring
from ssanova.design.design import Design, Term
from ssanova.discrete.bins import Bins
from ssanova.errors import SSANOVAError, muted, nearest
from ssanova.fitting.driver import no_valid_fit, solve_model
from ssanova.fitting.progress import Progress
from ssanova.fitting.state import FitState
from ssanova.formula.formula import term_name
from ssanova.formula.tokens import match_name
from ssanova.inference.core.covariance import bread_of
from ssanova.inference.core.goodness import Goodness, measure_goodness
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record, read_fit
from ssanova.inference.diagnostics.concurvity import concurvity
from ssanova.inference.diagnostics.edf import edf_transfers
from ssanova.inference.estimands.debiasing import MATERIAL, Debiasing, Linearised
from ssanova.inference.hypotheses.choice import (
    TestResult,
    excusing_breakdown,
    test_beyond_lines,
    test_column,
    test_terms,
)
from ssanova.inference.hypotheses.interactions import shared_terms, with_main_effects
from ssanova.inference.hypotheses.score_tests import ScoreTests
from ssanova.inference.hypotheses.working_sums import working_sums
from ssanova.linalg.cholesky import BreakdownError
from ssanova.mixed.effects import Working
from ssanova.outcomes.survival.baseline import Baseline
from ssanova.outcomes.survival.goodness import partial_goodness
from ssanova.outcomes.survival.influence import measure_influence
from ssanova.outcomes.survival.proportional import test_proportional
from ssanova.outcomes.survival.splitting import SplitSource, at_time
from ssanova.parallel import one_blas_thread


@dataclass(frozen=True, eq=False)
class Digest:
    """All else that a model needs from its rows, for when it no longer has them."""

    means: dict[str, Array]
    goodness: Goodness
    term_tests: dict[str, TestResult]
    column_tests: dict[str, TestResult]
    interaction_tests: dict[tuple[str, str], float]
    profile: Profile
    debiased: dict[int, tuple[float, float]]
    biased: tuple[int, ...]
    concurvity: dict[str, float]
    kept: dict[str, Any]


class Fitted:
    """A posterior and a record, with either the rows (`source`) or their `digest`."""

    def __init__(
        self,
        schema: Schema,
        posterior: Posterior,
        record: Record,
        source: Source | None,
        digest: Digest | None = None,
        bins: Bins | None = None,
        control: Control = DEFAULT,
        working: Working | None = None,
        linearised: Linearised | None = None,
        bread: Array | None = None,
    ) -> None:
        self.schema, self.posterior, self.record = schema, posterior, record
        self.source, self._digest, self._bins, self.control = source, digest, bins, control
        self.working, self._linearised, self._bread = working, linearised, bread
        self._debiased = dict(digest.debiased) if digest else {}
        self._column_tests = dict(digest.column_tests) if digest else {}
        self._interaction_tests = dict(digest.interaction_tests) if digest else {}

    @classmethod
    def of(cls, state: FitState, groups: int) -> Fitted:
        source = state.task.source
        try:
            posterior, record, working, linearised = read_fit(state, groups)
        except (BreakdownError, np.linalg.LinAlgError) as error:
            raise no_valid_fit(source) from error
        bins = state.layout.bins.bins if state.layout.bins else None
        return cls(
            source.schema,
            posterior,
            record,
            source,
            None,
            bins,
            state.task.control,
            working,
            linearised,
            None if not record.options.variance.is_empirical else bread_of(state),
        )

    members: tuple[Fitted, ...] = ()  # if this is a pool of fits to imputed data

    def degrees(self, deviations: Array) -> Any:
        """Return the degrees of freedom of each estimate (columns); None for the normal."""
        return self.posterior.degrees(deviations)

    def unsteadiness(self, axes: Array) -> Array:
        """Return a matrix whose form measures the error in the variance along some axes."""
        changes = self.posterior.instability
        own = np.zeros((1, *[axes.shape[1]] * 2)) if changes is None else axes.T @ changes @ axes
        return (own @ own).sum(axis=0)

    @property
    def cluster_df(self) -> float | None:
        """The degrees of freedom of the covariance, if inference allows for few clusters."""
        options = self.record.options
        allows = options.cov_type == "survey" or options.leaves_out_clusters
        return self.posterior.df if allows else None

    @property
    def design(self) -> Design:
        return self.posterior.design

    @cached_property
    def terms(self) -> list[Term]:
        """The terms that have a coefficient, the random ones included."""
        random = () if self.posterior.random is None else self.posterior.random.design.terms
        named = {term.name: term for term in (*self.design.fitted_terms, *random)}
        return [named[name] for name in self.record.edf]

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

    def rows(self, purpose: str, remedy: str = "Pass them as data=.") -> Source:
        """Return the user's rows."""
        return self.pieces(purpose, remedy).whole

    def pieces(self, purpose: str, remedy: str = "Pass them as data=.") -> Source:
        """Return the rows as they were fitted, with their follow-up split if need be."""
        if self.source is None:
            raise SSANOVAError(
                f"A saved model holds no rows of data, and {purpose} needs some. {remedy}"
            )
        return self.source

    @cached_property
    def centring(self) -> Centring:
        if self._digest:
            return Centring(self.design, self._digest.means)
        return Centring.on(self.design, self.pieces("centring"))

    @cached_property
    def edf(self) -> dict[str, float]:
        """The degrees of freedom of each term's component."""
        if self.source is None:
            return self.record.edf
        with one_blas_thread():
            gains = edf_transfers(
                self.centring, self.posterior, self.record.rho, self.source.sample
            )
        return {name: edf + gains.get(name, 0.0) for name, edf in self.record.edf.items()}

    @property
    def shown(self) -> slice:
        """Which of the design's parametric columns are `params`: a baseline has the intercept."""
        return slice(int(self.posterior.family.partial), None)

    @property
    def parameter_terms(self) -> Array:
        return self.design.null_terms[self.design.parametric[self.shown]]

    @property
    def parameter_names(self) -> list[str]:
        return [self.design.labels[column] for column in self.design.parametric[self.shown]]

    @cached_property
    def parameters(self) -> tuple[Array, Array]:
        """The parametric coefficients, and a square root of their covariance."""
        with one_blas_thread():
            values, deviations = self.posterior.linear(self.centring.parametric_map())
        return values[self.shown], deviations.T[self.shown]

    @cached_property
    def _debiasing(self) -> Debiasing:
        self.rows("debiased()", "Fit it again: it was saved before that method existed.")
        assert self._linearised is not None
        return Debiasing(self._linearised, self.centring)

    @property
    def _debiasable(self) -> list[int]:
        """The coefficients that a curve can confound: all but the intercept."""
        return np.flatnonzero(
            (self.parameter_terms != "Intercept") & bool(self.design.penalised)
        ).tolist()

    def debiased(self, j: int) -> tuple[float, float]:
        """Return what a coefficient gains when it is debiased, and its standard error then."""
        if j not in self._debiasable:
            return 0.0, float(np.linalg.norm(self.parameters[1][j]))
        if j not in self._debiased:
            with one_blas_thread(), np.errstate(all="ignore"):
                try:
                    self._debiased[j] = self._debiasing.shift(j + self.shown.start)
                except BreakdownError:  # the fit is separated, and has said so
                    self._debiased[j] = np.nan, np.nan
        return self._debiased[j]

    @cached_property
    def biased(self) -> tuple[int, ...]:
        """The coefficients that differ materially from their debiased values."""
        if self._digest:
            return self._digest.biased
        if not self._debiasable or not self.record.converged:
            return ()
        limit = MATERIAL * np.linalg.norm(self.parameters[1], axis=1)
        suspect = np.ones(len(limit), dtype=bool)  # the rough shifts only save work
        with one_blas_thread(), suppress(BreakdownError):
            suspect = np.abs(self._debiasing.rough_shifts()[self.shown]) > limit / 2
        return tuple(
            j for j in self._debiasable if suspect[j] and abs(self.debiased(j)[0]) > limit[j]
        )

    @cached_property
    def goodness(self) -> Goodness:
        if self._digest:
            return self._digest.goodness
        if self.posterior.family.partial:
            found = partial_goodness(self.pieces("the deviance"), self.posterior)
        else:
            found = measure_goodness(self.rows("the deviance"), self.posterior, self.record.scale)
        return replace(found, llf=np.nan) if self.schema.sampling_weights else found

    def check_has_times(self, purpose: str) -> None:
        if self.schema.time is None:
            raise SSANOVAError(
                f"{purpose} is for a Cox model, and this one is {self.schema.family.name}. Fit "
                "Surv(time, event) ~ ... with family='cox'."
            )

    @cached_property
    def baseline(self) -> Baseline:
        self.check_has_times("A survival curve")
        if self._digest:
            return self._digest.kept["baseline"]
        source, influence = self.pieces("a baseline hazard"), None
        with one_blas_thread(), np.errstate(all="ignore"):
            if self._bread is not None:
                influence = measure_influence(
                    self.posterior.family, source, self.posterior, self.record, self._bread
                )
            return Baseline.of(source, self.posterior, influence)

    @cached_property
    def proportional_tests(self) -> dict[str, TestResult]:
        self.check_has_times("test_proportional_hazards()")
        if self._digest:
            return self._digest.kept["proportional_tests"]
        with one_blas_thread(), excusing_breakdown(self):
            return test_proportional(self.pieces("a test"), self.posterior, self.record)
        return {"GLOBAL": (np.nan, np.nan, np.nan)}

    @cached_property
    def concurvity(self) -> dict[str, float]:
        if self._digest:
            return self._digest.concurvity
        with one_blas_thread():
            return concurvity(self.centring, self.posterior, self.pieces("concurvity"))

    def titled(self, titles: Titles) -> Fitted:
        """Return the same fit, with more labels for its columns."""
        other = copy(self)
        other.schema = replace(self.schema, titles=self.schema.titles | titles)
        vars(other).pop("profile", None)
        return other

    @cached_property
    def profile(self) -> Profile:
        found, schema = self._profile, self.schema
        summaries = {
            name: replace(item, title=schema.titles.get(name, (schema.title(name), "")))
            for name, item in found.summaries.items()
        }
        return replace(found, summaries=summaries)

    @cached_property
    def _profile(self) -> Profile:
        if self._digest:
            return self._digest.profile
        table = self.rows("a profile").overview
        if isinstance(self.source, SplitSource):  # a term is known only where there are events
            table = at_time(
                self.schema, table, table.follow_up.stop.clip(*self.source.middles[[0, -1]])
            )
        return make_profile(self.schema, table)

    @cached_property
    def score_tests(self) -> ScoreTests:
        source, posterior, bins = self.pieces("a test"), self.posterior, self._bins
        assert self._linearised is not None
        sums = working_sums(self._linearised, posterior, self.centring, bins, self.working)
        return ScoreTests.of(source, posterior, self.record, *sums, bins is not None)

    def added_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        """Test some terms together, leaving the straight `lines` of some of them in the model."""
        if len(names) == 1 and names[0] in self.term_tests:
            statistic, whole, curved = self.term_tests[names[0]]
            return (np.nan, curved) if lines else (statistic, whole)
        if not any(self.term(name).smooths for name in names):
            return test_terms(self, names)[:2]
        self.rows("a test of several terms", "Fit it again.")
        return test_beyond_lines(self, names, lines)

    @cached_property
    def term_tests(self) -> dict[str, TestResult]:
        if self._digest:
            return self._digest.term_tests
        return {
            term.name: test_terms(self, [term.name])
            for term in self.terms
            if term.variables and (term.smooths or term in self.design.terms)
        }

    def terms_using(self, column: str) -> list[str]:
        """Return the terms that depend on a column."""
        variables = {item.name for item in self.schema.formula.using(column)}
        return [term.name for term in self.design.fitted_terms if variables & set(term.variables)]

    def column_test(self, column: str) -> TestResult:
        """Test all the terms that depend on a column together."""
        if column not in self._column_tests:
            self._column_tests[column] = test_column(self, column)
        return self._column_tests[column]

    def interaction_test(self, column: str, other: str) -> float:
        """Return the p-value against one column's effect being the same at all of another."""
        pair = (min(column, other), max(column, other))
        if pair not in self._interaction_tests:
            self._interaction_tests[pair] = self._interaction_p(pair)
        return self._interaction_tests[pair]

    def _interaction_p(self, pair: tuple[str, str]) -> float:
        formula, fitted = with_main_effects(self.schema, pair), self
        if formula is None:
            return np.nan
        if formula is not self.schema.formula:
            if self.source is None:
                return np.nan
            try:
                fitted = self._refitted(self.source.whole.with_formula(formula))
            except SSANOVAError:  # that spelling passes a limit
                return np.nan
        shared = set(map(term_name, shared_terms(formula, pair)))
        names = [term.name for term in fitted.design.fitted_terms if term.name in shared]
        if len(names) == 1 and fitted is self:
            return self.term_tests[names[0]][1]
        can_test = names and fitted.has_rows
        return test_terms(fitted, names, nonlinear=False)[1] if can_test else np.nan

    @property
    def has_rows(self) -> bool:
        return self.source is not None

    def _refitted(self, source: Source) -> Fitted:
        with muted(), one_blas_thread(), np.errstate(all="ignore"):
            state = solve_model(source, {}, self.record.options, self.control, Progress(False))
            return Fitted.of(state, self.record.groups)

    def digest(self) -> Digest:
        tests = {column: self.column_test(column) for column in self.schema.predictors}
        pairs = combinations(sorted(self.schema.predictors), 2)
        interactions = {
            pair: self.interaction_test(*pair)
            for pair in pairs
            if shared_terms(self.schema.formula, pair)
        }
        return Digest(
            dict(self.centring.means),
            self.goodness,
            self.term_tests,
            tests,
            interactions,
            self.profile,
            {j: self.debiased(j) for j in self._debiasable} if self.has_rows else self._debiased,
            self.biased,
            self.concurvity,
            {"baseline": self.baseline, "proportional_tests": self.proportional_tests}
            if self.schema.time
            else {},
        )
