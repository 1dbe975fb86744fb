"""A fit that was read from a file, and has a digest in place of its rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.profile import Profile
from ssanova.data.schema import Schema
from ssanova.data.source import Source
from ssanova.design.centring import Centring
from ssanova.errors import SSANOVAError
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.interface import OneFit, TestResult
from ssanova.inference.core.kept import findings
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.inference.hypotheses.interactions import shared_terms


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
    debiased_curves: dict[str, Posterior]
    biased_curves: tuple[str, ...]

    @classmethod
    def of(cls, fit: OneFit, debiased: Collection[str]) -> Digest:
        """Each `debiased` curve is as large as the model, so only those in its notes are kept."""
        if isinstance(fit, Saved):  # an older file may lack some of it
            return fit.digest
        columns = fit.schema.predictors
        pairs = (p for p in combinations(sorted(columns), 2) if shared_terms(fit.schema.formula, p))
        return cls(
            dict(fit.centring.means),
            fit.goodness,
            fit.term_tests,
            {column: fit.column_test(column) for column in columns},
            {pair: fit.interaction_test(*pair) for pair in pairs},
            fit.profile,
            {j: fit.debias(j) for j in fit.debiasable},
            fit.biased,
            fit.concurvity,
            {name: fit.kept(name) for name in findings(fit.family)},
            {column: fit.debias_curves(column) for column in debiased},
            fit.biased_curves,
        )


def _no_rows(purpose: str, remedy: str) -> SSANOVAError:
    return SSANOVAError(f"A saved model holds no rows of data, and {purpose} needs some. {remedy}")


class Saved(OneFit):
    def __init__(
        self, schema: Schema, posterior: Posterior, record: Record, digest: Digest
    ) -> None:
        super().__init__(schema, posterior, record)
        self.digest = digest

    def pieces(self, purpose: str, remedy: str = "Pass them as data=.") -> Source:
        raise _no_rows(purpose, remedy)

    def kept(self, name: str) -> Any:
        return self.digest.kept[name]

    @cached_property
    def centring(self) -> Centring:
        return Centring(self.design, self.digest.means)

    @cached_property
    def unlabelled_profile(self) -> Profile:
        return self.digest.profile

    @cached_property
    def edf(self) -> dict[str, float]:
        return self.record.edf

    @cached_property
    def goodness(self) -> Goodness:
        return self.digest.goodness

    @cached_property
    def concurvity(self) -> dict[str, float]:
        return self.digest.concurvity

    @cached_property
    def term_tests(self) -> dict[str, TestResult]:
        return self.digest.term_tests

    @cached_property
    def biased(self) -> tuple[int, ...]:
        return self.digest.biased

    @cached_property
    def biased_curves(self) -> tuple[str, ...]:
        return self.digest.biased_curves

    def debias_curves(self, column: str) -> Posterior:
        if column not in self.digest.debiased_curves:
            raise _no_rows(f"debiasing the curve of {column}", "Fit it again.")
        return self.digest.debiased_curves[column]

    def column_test(self, column: str) -> TestResult:
        return self.digest.column_tests[column]

    def interaction_test(self, column: str, other: str) -> float:
        return self.digest.interaction_tests.get((min(column, other), max(column, other)), np.nan)

    def joint_test(self, names: list[str], lines: list[str]) -> tuple[float, float]:
        raise _no_rows("a test of several terms", "Fit it again.")

    def debias(self, j: int) -> tuple[float, float]:
        if j not in self.digest.debiased:
            raise _no_rows("debiased()", "Fit it again: it was saved before that method existed.")
        return self.digest.debiased[j]
