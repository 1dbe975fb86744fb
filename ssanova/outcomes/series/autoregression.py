"""ar1(time) and ar1(time|series): the term, and what a finished fit says of its correlation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.series import Timing
from ssanova.data.source import Source
from ssanova.design.design import Centres
from ssanova.discrete.bins import Bins
from ssanova.errors import SSANOVAError
from ssanova.fitting.state import FitState
from ssanova.formula.expression import Expression
from ssanova.formula.terms import Correlation, Syntax, not_understood, read_timing
from ssanova.formula.tokens import Token, arguments
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.record import Component, Record
from ssanova.inference.core.working_sums import WorkingSums, centred_sums
from ssanova.inference.groups.tests import eliminated_sums
from ssanova.inference.groups.variance_components import (
    Groups,
    eliminated_components,
    read_groups,
)
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.mixed.likelihood import Mixed
from ssanova.outcomes.series.correlated import Correlated, Spacing
from ssanova.outcomes.series.whitening import Memory
from ssanova.seams import saved


@saved("ar1", "timing")
@dataclass(frozen=True)
class Autoregression(Correlation):
    timing: Timing

    @property
    def name(self) -> str:
        return f"ar1({self.timing.name})"

    @property
    def row_keys(self) -> tuple[Expression, ...]:
        return self.timing.keys

    def of_a_row(self, family: Likelihood) -> Likelihood:
        """Noise that is shared over time adds to a count's own, so its dispersion is estimated."""
        if not family.by_row or family.estimate_shape:
            raise SSANOVAError(
                f"{self.name} cannot be combined with strata() or family={family.name!r}. For "
                "counts use family='quasipoisson', with s(time) in place of any strata; or else "
                "leave it out, and use cov_type='cluster'."
            )
        return family if family.has_scale else replace(family, quasi=True)

    def spacing(self, source: Source) -> Spacing:
        schema, table = source.schema, source.in_memory(self.name).overview
        order, gaps = self.timing.ordered(table.columns, schema.columns, schema.calls)
        if "freq_weights" in schema.arguments:
            raise SSANOVAError(
                f"{self.name} needs one row for each time, so it cannot have freq_weights= or "
                "survey=. Leave it out, and allow for each series as a cluster or a PSU."
            )
        if np.isinf(gaps).all():
            raise SSANOVAError(
                f"In {self.name}, no series has two rows. Check the column, or remove it."
            )
        return Spacing.of(order, gaps)

    def splits_groups(self, source: Source) -> list[str]:
        spacing, values = self.spacing(source), source.overview.values
        follows = np.isfinite(spacing.gaps[1:])
        groupings = source.schema.groupings
        return [
            v.expression.name
            for v in groupings
            if np.diff(values[v.name][spacing.order])[follows].any()
        ]

    def for_solver(
        self, family: Likelihood, source: Source, scale: float | None, fit: Any = None
    ) -> Likelihood:
        if isinstance(family, Mixed) and (split := self.splits_groups(source)):
            raise SSANOVAError(
                f"{split[0]} changes within a series of {self.name}, and a random effect with a "
                f"bar must hold whole series. Write ar1({self.timing.time.name}|{split[0]}) if "
                f"each level is a series, or else s(C({split[0]}))."
            )
        found = Correlated.first(family, source.overview, spacing := self.spacing(source), scale)
        if fit is None:
            return found
        t = spacing.place(self.memory(fit.record).over(spacing.unit))
        return replace(found.linear_at(fit.posterior.eta(found.table)), t=t)

    def memory(self, record: Record) -> Memory:
        found = [item.at(0) for item in record.components if item.grouping == self.name]
        return Memory(found[0], found[-1])

    def sentence(self, schema: Any) -> str:
        step, series = self.timing.step_text(schema.learnt, schema.columns), self.timing.series
        within = f" within {schema.title(series.name)}" if series else ""
        time = schema.title(self.timing.time.name)
        if schema.family.quadratic:
            return (
                f"Errors{within} were first-order autoregressive in {time}, with rho, their "
                f"correlation over a step of {step}, estimated by restricted maximum likelihood."
            )
        return (
            f"Errors{within} were a first-order autoregression in {time} plus independent noise. "
            f"Their correlation over a step of {step} (rho), and its decay with each further step, "
            "were estimated by restricted penalised quasi-likelihood (Breslow and Clayton 1993)."
        )


class WrittenAsAr1(Syntax):
    functions, reserved = ("ar1",), False

    @classmethod
    def read(cls, tokens: list[Token], columns: frozenset[str]) -> Autoregression:
        positional, named = arguments(tokens)
        if named or len(positional) != 1:
            raise not_understood(tokens, "ar1(date), or ar1(date|city); rho is estimated")
        return Autoregression(Timing(*read_timing(positional[0], columns)))


def _components(name: str, family: Correlated, errors: Array) -> list[Component]:
    """Those over one step, whose intervals are symmetric in their inverse tanh."""

    def at(step: Array | float) -> Array:
        memory = family.spacing.memory(family.t + step).over(1 / family.spacing.unit)
        return np.arctanh(memory)

    sizes = np.linalg.norm([(at(step) - at(-step)) / 2 for step in errors], axis=0)
    return [
        Component(name, Memory._fields[k], float(at(0)[k]), float(sizes[k]), None)
        for k in range(len(errors))
    ]


@read_groups.register
def _correlation(
    family: Correlated, state: FitState, scale: float, edf: dict[str, float]
) -> Groups:
    """An error in rho moves the covariance of beta, and so costs degrees of freedom."""
    fit, term = state.fit, state.task.source.schema.formula.correlation
    rows, penalty = fit.problem.rows, fit.penalty
    here = family.trial(rows, fit.beta, penalty, family.t)
    around = family.around(rows, here, penalty)
    change = around.moves(lambda trial: trial.scale * trial.factor.inverse)
    whitened = replace(fit.problem, rows=family.whitened(rows))
    linear = replace(state, fit=replace(fit, problem=whitened, family=family.inner))
    found = read_groups(family.inner, linear, scale, edf)
    assert term is not None
    own, effects = _components(term.name, family, around.errors), found.effects
    if effects is not None:
        errors = around.moves(lambda it: np.append(it.family.linear.theta, np.log(it.scale)))  # type: ignore[attr-defined]
        effects = replace(
            effects,
            errors=np.vstack([effects.errors, errors]),
            changes=np.concatenate([effects.changes, change]),
            shifts=np.pad(np.asarray(effects.shifts), ((0, len(own)), (0, 0))),
        )
        components = (
            *eliminated_components(effects, family.scale is None or family.base.quadratic),
            *own,
        )
        return found._replace(family=family.base, components=components, effects=effects)
    if (others := found.changes) is None:
        df = max(fit.problem.count - fit.edf.sum(), 1)
        others = np.sqrt(2 / df) * scale * fit.factor.inverse[None] * (family.scale is None)
    changes = np.concatenate([others, change])
    return found._replace(family=family.base, components=(*found.components, *own), changes=changes)


@centred_sums.register
def _sums(family: Correlated, fitted: OneFit, centres: Centres, bins: Bins | None) -> WorkingSums:
    rows = family.whitened(family.rows(fitted.design, centres))
    if fitted.working is not None:
        return eliminated_sums(fitted.working, rows)
    return WorkingSums(rows.x.gram(rows.count), rows.x.project(rows.y), float(rows.y @ rows.y))
