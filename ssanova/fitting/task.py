"""What does not change during a fit, and the problem that it sets the solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ssanova.arrays import Array
from ssanova.control import DEFAULT, Control
from ssanova.data.source import MemorySource, Source
from ssanova.design.basis import Basis
from ssanova.design.design import Design
from ssanova.design.held import HeldTable
from ssanova.design.latent import solver_rows
from ssanova.errors import SSANOVAError, check_positive, nearest
from ssanova.fitting.progress import Progress
from ssanova.formula.tokens import match_name
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.cholesky import BreakdownError, Factor
from ssanova.linalg.rows import Rows
from ssanova.seams import seam
from ssanova.smoothing.problem import Fit, Problem

_ROUNDING_SQUARED = 1e-29  # the squared relative error of a fitted mean: 14 units in its last place
_LAMBDA_RANGE = (1e-200, 1e200)  # as good as 0 and infinity, with room left to multiply them


def _typical_mean(family: Likelihood, source: Source) -> float:
    totals = source.info.totals
    level = totals.outcome / totals.weight
    is_valid = np.isfinite(family.link(np.array(level)))
    return level if is_valid else float(np.sqrt(totals.squares / totals.weight))


@seam
def constant_beta(family: Likelihood, source: Source, design: Design) -> Array | None:
    """Return about the best coefficients of a constant, if the model has one."""
    if not design.unpenalised or design.unpenalised[0].keys:
        return None
    beta, sample = np.zeros(len(design.subspace_of)), source.sample
    eta = family.constant(_typical_mean(family, source), sample.offset, sample.freq * sample.weight)
    beta[0] = eta / design.aliasing.transform[0, 0]
    return beta


@seam
def settled(family: Likelihood, fit: Fit) -> Fit:
    """Move a constant fit to where its working model can be trusted to choose lambda."""
    return fit


@dataclass(frozen=True, eq=False)
class Task:
    """The rows, their likelihood with any random effects, and the settings.

    `fixed` and `scale` are as in `Problem`.
    """

    source: Source
    family: Likelihood
    fixed: Array
    scale: float | None = None
    control: Control = DEFAULT
    progress: Progress = field(default_factory=partial(Progress, False))

    @property
    def large(self) -> bool:
        return self.source.info.totals.rows > self.control.large_rows

    @cached_property
    def _held(self) -> HeldTable:
        return HeldTable(self.source.overview)

    def held(self, design: Design) -> HeldTable | None:
        """Return the rows, if they are in memory and so few that X can be kept in one piece."""
        size = 8 * design.dense_size * len(self.source.overview)
        # The functions of the marginals are kept too, and an old X beside a new one.
        fits = isinstance(self.source, MemorySource) and 4 * size <= self.control.held_bytes
        return self._held if fits else None

    def rows(self, design: Design) -> Rows:
        most = self.control.held_bytes
        return solver_rows(self.family, self.source, design, self.held(design), most)

    def make_problem(
        self, design: Design, rows: Rows, reach: float = 0.0, count: float | None = None
    ) -> Problem:
        totals, family = self.source.info.totals, self.source.schema.family
        size = family.size(totals.outcome / totals.weight, totals.squares / totals.weight)
        noise, count = _ROUNDING_SQUARED * totals.weight * size, count or totals.observations
        count -= max(family.eliminated - 1, 0)  # the intercept stands for one
        rows = self.progress.counting(rows)
        settings = self.fixed, noise, self.scale, reach, self.control
        return Problem(rows, design.subspace_of, count, *settings, design.predictor_of)

    def first_fit(self, problem: Problem, design: Design) -> Fit:
        """Start from the constant that gives the mean outcome; failing that, from a regression."""
        family, level = self.family, _typical_mean(self.family, self.source)
        if (beta := constant_beta(self.source.schema.family, self.source, design)) is not None:
            fit = Fit.at(problem, family, beta, np.zeros(len(self.fixed)))
            if np.isfinite(fit.objective):
                return settled(family, fit.with_rho(problem.start(fit.sums.gram)))
        gram, target = problem.rows.sum(partial(family.starting_sums, level=level))
        rho = problem.start(gram)
        fit = Fit.at(problem, family, Factor(gram, problem.penalty(rho)).solve(target), rho)
        if not np.isfinite(fit.objective):
            raise BreakdownError
        return fit


def fixed_penalties(lambdas: Mapping[str, float] | None, basis: Basis, nobs: float) -> Array:
    """Return rho for each subspace that `lambdas` names, and NaN for the rest."""
    rho = np.full(len(basis.subspaces), np.nan)
    if lambdas is None:
        return rho
    if not hasattr(lambdas, "items"):
        example = basis.subspaces[0].name if basis.subspaces else "s(x)"
        raise SSANOVAError(
            f"lambdas={lambdas!r} must map subspaces to values, as in {{{example!r}: 1e-4}}."
        )
    names = np.array([[item.general_name, item.name] for item in basis.subspaces]).reshape(-1, 2)
    given = {}
    for typed, value in lambdas.items():
        if (name := match_name(typed, names.ravel().tolist())) is None:
            if any(match_name(typed, [s.name, s.general_name]) for s in basis.structure.absorbed):
                continue
            raise SSANOVAError(
                f"lambdas= names {typed!r}, which is not a subspace of the model. "
                f"{nearest(typed, names[:, 1])}"
            )
        check_positive(f"lambdas[{typed!r}]", value)
        given[name] = np.log(nobs) + np.log(np.clip(value, *_LAMBDA_RANGE))
    for spellings in names.T:  # a level's own name overrides the name of all levels
        for name, value in given.items():
            rho[spellings == name] = value
    return rho
