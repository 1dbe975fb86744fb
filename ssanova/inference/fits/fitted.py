"""A fit that has its rows, and works out from them what it is asked when first needed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.profile import Profile, make_profile
from ssanova.data.source import Source
from ssanova.design.centring import Centring
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError, muted, warn
from ssanova.fitting.driver import no_valid_fit, solve_model
from ssanova.fitting.progress import Progress
from ssanova.fitting.state import FitState
from ssanova.formula.formula import term_name
from ssanova.inference.core.covariance import bread_of
from ssanova.inference.core.goodness import Goodness, measure_goodness
from ssanova.inference.core.interface import OneFit, TestResult
from ssanova.inference.core.kept import findings
from ssanova.inference.core.linearised import Linearised
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.working_sums import working_sums
from ssanova.inference.diagnostics.concurvity import concurvity
from ssanova.inference.diagnostics.edf import edf_transfers
from ssanova.inference.estimands.debiasing import MATERIAL, Debiasing, leading_directions
from ssanova.inference.fits.reading import read_fit
from ssanova.inference.groups.tests import test_eliminated
from ssanova.inference.hypotheses.choice import curvature_key, excusing_breakdown, tests_for
from ssanova.inference.hypotheses.interactions import shared_terms, with_main_effects
from ssanova.inference.hypotheses.score_tests import ScoreTests
from ssanova.inference.hypotheses.wald import test_parametric
from ssanova.linalg.cholesky import BreakdownError
from ssanova.parallel import one_blas_thread


class Fitted(OneFit):
    """`solve` fits the same model to other rows."""

    source: Source
    solve: Callable[[Source], FitState]

    def __init__(self, state: FitState, groups: int) -> None:
        self.source, self.control = state.task.source, state.task.control
        try:
            posterior, record, self.working, meat = read_fit(state, groups)
        except (BreakdownError, np.linalg.LinAlgError) as error:
            raise no_valid_fit(self.source) from error
        super().__init__(self.source.schema, posterior, record)
        self._bins = state.layout.bins.bins if state.layout.bins else None
        self.linearised = Linearised.of(state, posterior.beta, record, meat)
        self.bread = bread_of(state) if record.options.variance.is_empirical else None
        self._found: dict[tuple[object, ...], Any] = {}

    def _once(self, function: Any, *arguments: Any) -> Any:
        if (key := (function.__name__, *arguments)) not in self._found:
            with one_blas_thread(), np.errstate(all="ignore"):
                self._found[key] = function(self, *arguments)
        return self._found[key]

    def pieces(self, purpose: str, remedy: str = "") -> Source:
        return self.source

    def for_cause(self, cause: Any) -> OneFit:
        self.by_cause.setdefault(self.schema.labels[1], self)
        if cause not in self.by_cause:
            subject = f"For the cause {cause!r}"
            try:
                with one_blas_thread(), np.errstate(all="ignore"), muted():
                    state = self.solve(self.source.whole.with_event(cause))
                    other = Fitted(state, self.record.groups)
            except SSANOVAError as error:
                raise SSANOVAError(f"{subject}: {error} Or merge it with another.") from error
            for message in other.record.warnings:
                warn(f"{subject}: {message}")
            other.solve, other.refit, other.by_cause = self.solve, self.refit, self.by_cause
            self.by_cause[cause] = other.with_schema(titles=self.schema.titles)
        return super().for_cause(cause)

    def kept(self, name: str) -> Any:
        return self._once(findings(self.family)[name])

    @cached_property
    def centring(self) -> Centring:
        return Centring.on(self.design, self.source)

    @cached_property
    def unlabelled_profile(self) -> Profile:
        return make_profile(self.schema, self.source.described)

    @cached_property
    def edf(self) -> dict[str, float]:
        with one_blas_thread():
            gains = edf_transfers(
                self.centring, self.posterior, self.record.rho, self.source.sample
            )
        return {name: edf + gains.get(name, 0.0) for name, edf in self.record.edf.items()}

    @cached_property
    def goodness(self) -> Goodness:
        found = measure_goodness(self.family, self.source, self.posterior, self.record.scale)
        has_likelihood = self.variance.counts_people and not self.schema.formula.correlation
        return found if has_likelihood else replace(found, llf=np.nan)

    @cached_property
    def concurvity(self) -> dict[str, float]:
        with one_blas_thread():
            return concurvity(self.centring, self.posterior, self.source)

    @cached_property
    def _debiasing(self) -> Debiasing:
        return Debiasing(self.linearised)

    def _parametric_weights(self, which: Any, design: Design) -> Array:
        centring = self.centring if design is self.design else Centring.on(design, self.source)
        weights = self.family.as_parameters(centring.parametric_map())
        return design.orthonormalised(weights[:, self.shown][:, which])

    def _shift(self, j: int) -> tuple[float, float]:
        with suppress(BreakdownError):  # the fit is separated, and has said so
            return self._debiasing.shift(partial(self._parametric_weights, [j]))
        return np.nan, np.nan

    def debias(self, j: int) -> tuple[float, float]:
        return self._once(Fitted._shift, j)

    @cached_property
    def biased(self) -> tuple[int, ...]:
        if not self.debiasable or not self.record.converged:
            return ()
        limit = MATERIAL * np.linalg.norm(self.parameters[1], axis=1)
        suspect = np.ones(len(limit), dtype=bool)  # the rough shifts only save work
        with one_blas_thread(), suppress(BreakdownError):
            weights = self._parametric_weights(slice(None), self.design)
            suspect = np.abs(self._debiasing.rough_shifts(weights)) > limit / 2
        return tuple(j for j in self.debiasable if suspect[j] and abs(self.debias(j)[0]) > limit[j])

    def _for_curves(self, column: str) -> Debiasing:
        return Debiasing(self.linearised, self.terms_using(column))

    def _debiased_curves(self, column: str) -> Posterior:
        terms = self.terms_using(column)
        try:
            design, beta, root = self._once(Fitted._for_curves, column).coefficients()
        except BreakdownError as error:
            raise SSANOVAError(
                f"The curve of {column} cannot be debiased: the other terms leave no information "
                "about it. See concurvity(), and remove a term."
            ) from error
        own, shapes = design.subspaces_of(terms), []
        for shape in self.posterior.shapes:
            if own[j := self.design.subspace_of[shape.first]]:
                shapes.append(replace(shape, first=int(np.searchsorted(design.subspace_of, j))))
        return Posterior(design, self.family, beta, root, shapes=tuple(shapes))

    def debias_curves(self, column: str) -> Posterior:
        return self._once(Fitted._debiased_curves, column)

    def _is_biased(self, column: str) -> bool:
        plain, shifts = self.posterior, self._once(Fitted._for_curves, column).leading_shifts()
        weights = leading_directions(self.terms_using(column), plain.design)
        return any(np.abs(shifts) > MATERIAL * np.linalg.norm(weights.T @ plain.root, axis=1))

    @cached_property
    def biased_curves(self) -> tuple[str, ...]:
        terms = {name: self.terms_using(name) for name in self.schema.predictors}
        curves = ~self.design.random
        terms = {
            name: own
            for name, own in terms.items()
            if self.design.subspaces_of(own)[curves].any() and self.has_confounders(name)
        }
        if not terms or not self.record.converged:
            return ()
        with one_blas_thread(), np.errstate(all="ignore"), suppress(BreakdownError, SSANOVAError):
            return tuple(filter(self._is_biased, self._debiasing.suspects(terms)))
        return ()

    @cached_property
    def _score_tests(self) -> ScoreTests:
        sums = working_sums(self, self.linearised, self._bins)
        return ScoreTests.of(self, *sums, None if self._bins else self.linearised.task.family)

    def _test(self, names: list[str], nonlinear: bool = False) -> TestResult:
        with excusing_breakdown(self):
            if found := test_eliminated(self, names[0]):
                return *found, np.nan
            if self.is_parametric(names):
                return test_parametric(self, names)
            tests = tests_for(self, self._score_tests, names)
            has_line = nonlinear and tests.has_linear_part(names)
            return *tests.test(names), tests.test(names, names)[1] if has_line else np.nan
        return np.nan, np.nan, np.nan

    @cached_property
    def term_tests(self) -> dict[str, TestResult]:
        tested = (t for t in self.terms if t.variables and (t.smooths or t in self.design.terms))
        return {term.name: self._test([term.name], True) for term in tested}

    def joint_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        with excusing_breakdown(self):
            return tests_for(self, self._score_tests, names).test(names, lines)
        return np.nan, np.nan

    def _column_test(self, column: str) -> TestResult:
        names = self.terms_using(column)
        statistic, p, curved = self._test(names) if names else (np.nan,) * 3
        if key := curvature_key(self, column):
            with excusing_breakdown(self):
                curved = tests_for(self, self._score_tests, names).test_curvature(key)
        return statistic, p, curved

    def column_test(self, column: str) -> TestResult:
        return self._once(Fitted._column_test, column)

    def _interaction_p(self, *pair: str) -> float:
        formula, fitted = with_main_effects(self.schema, pair), self
        if formula is None:
            return np.nan
        if formula is not self.schema.formula:
            source, options = self.source.whole.with_formula(formula), self.record.options
            try:
                with muted():
                    state = solve_model(source, {}, options, self.control, Progress(False))
                    fitted = Fitted(state, self.record.groups)
            except SSANOVAError:  # that spelling passes a limit
                return np.nan
        shared = set(map(term_name, shared_terms(formula, pair)))
        names = [term.name for term in fitted.design.fitted_terms if term.name in shared]
        if len(names) == 1 and fitted is self:
            return self.term_tests[names[0]][1]
        return fitted._test(names)[1] if names else np.nan

    def interaction_test(self, column: str, other: str) -> float:
        return self._once(Fitted._interaction_p, *sorted((column, other)))
