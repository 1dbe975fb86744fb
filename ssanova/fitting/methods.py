"""The table of methods: what each minimises, how, and what it is called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.errors import SSANOVAError
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.smoothing.criteria import Criterion, Gacv, Gacv2, Gcv, Reml, Ubr
from ssanova.smoothing.objectives import (
    Converged,
    KFold,
    LeaveOneOut,
    Objective,
    WithPrior,
    deal_folds,
)
from ssanova.smoothing.problem import Fit
from ssanova.smoothing.quadrature import prior_rho
from ssanova.smoothing.rangacv import RandomGacv


@dataclass(frozen=True)
class Arguments:
    """The arguments of `SSANOVA.fit`.

    `method` is the one in use, which a fallback changes; `automatic` records that none was named.
    """

    method: str = "auto"
    lambdas: Mapping[str, float] | None = None
    basis: str = "eigen"
    cov_type: str = "bayes"
    seed: int = 0
    alpha: float = 1.0
    scale: float | None = None
    optimizer: str = "auto"
    hypercube: int = 0
    replicates: int = 5
    multistep: bool = False
    folds: int = 5
    use_t: bool = False
    automatic: bool = False


@dataclass(frozen=True)
class Method:
    """A way to choose lambda, with its `label` in a table and its `phrase` in a paper.

    It has a `criterion`, made from the arguments and any known dispersion, if sums and traces are
    enough; otherwise an `objective`. The first of its `optimizers` is the usual one. It `needs` a
    property of the family, and `takes` some arguments of `fit`.

    Only one `is_default`. No release binds its numbers, so it alone chooses each spline's penalty,
    smooths by an empirical noise, leaves out each unit for a sandwich, and takes every shortcut.
    """

    label: str
    phrase: str
    criterion: Callable[[Arguments, float | None], Criterion] | None = None
    objective: Callable[[Arguments, Source, Design], Objective] = lambda *_: LeaveOneOut()
    optimizers: tuple[str, ...] = ("newton", "lbfgs", "simplex")
    needs: str | None = None
    takes: tuple[str, ...] = ()
    cross_validates: bool = True  # so it needs a likelihood for each row, and can interpolate
    averages: bool = False  # over lambda: the default by quadrature, and any other by sampling
    is_default: bool = False
    follows_clusters: bool = False  # its lambdas allow for them
    holds_scale: bool = False  # at REML's estimate, unless it is given
    sums_tr_h: bool = False  # as GACV does, so that a row with no weight can rule it

    def applies_to(self, family: Likelihood) -> bool:
        if not family.can_cross_validate:
            return not self.cross_validates
        return self.needs is None or getattr(family, self.needs)


def _observations(options: Arguments, source: Source) -> Table:
    return source.in_memory(f"method={options.method!r}").overview.single_trials()


def _kfold(options: Arguments, source: Source, design: Design) -> Objective:
    table = _observations(options, source)
    units = int(table.freq.sum()) if table.groups is None else int(table.groups.max()) + 1
    if options.folds > units:
        kind = "observations" if table.groups is None else "groups"
        raise SSANOVAError(
            f"folds={options.folds} is more than the {units} {kind}. Use fewer folds."
        )
    rng = np.random.default_rng(options.seed)
    return KFold(
        design.block(table), deal_folds(np.asarray(table.freq), table.groups, options.folds, rng)
    )


def _rangacv(options: Arguments, source: Source, design: Design) -> Objective:
    table = _observations(options, source)
    probes = np.random.default_rng(options.seed).standard_normal((len(table), options.replicates))
    return RandomGacv(design.block(table), probes, options.alpha, options.multistep)


_APPROXIMATE = "approximate cross-validation (Xiang and Wahba 1996)"
_DIRECT = ("lbfgs", "simplex")
_Generalised = partial(Method, needs="approximate_cv", takes=("alpha",))
_Restricted = partial(Method, criterion=lambda _, scale: Reml(scale), cross_validates=False)
_Averaged = partial(_Restricted, phrase="", optimizers=("newton",), averages=True)
METHODS = {
    "gacv": _Generalised(
        "GACV", f"generalised {_APPROXIMATE}", lambda o, _: Gacv(o.alpha), sums_tr_h=True
    ),
    "rangacv": _Generalised(
        "ranGACV",
        "randomised generalised approximate cross-validation (Lin et al. 2000)",
        objective=_rangacv,
        optimizers=("simplex",),
        takes=("alpha", "replicates", "multistep"),
        sums_tr_h=True,
    ),
    "acv": Method("ACV", _APPROXIMATE, optimizers=_DIRECT, needs="approximate_cv"),
    "gacv2": _Generalised(
        "GACV2", f"the second form of generalised {_APPROXIMATE}", lambda o, _: Gacv2(o.alpha)
    ),
    "ubr": Method(
        "UBR",
        "the unbiased risk estimate (Wahba et al. 1993)",
        lambda o, scale: Ubr(o.alpha, scale or 1.0),
        optimizers=("iteration",),
        takes=("alpha",),
        holds_scale=True,
    ),
    "gcv": Method(
        "GCV",
        "generalised cross-validation (Wahba 1976; O'Sullivan, Yandell and Raynor 1986)",
        lambda o, _: Gcv(o.alpha),
        optimizers=("newton", "iteration", *_DIRECT),
        takes=("alpha",),
    ),
    "reml": _Restricted("REML", "restricted maximum likelihood"),
    "press": Method(
        "PRESS", "leave-one-out cross-validation", optimizers=_DIRECT, needs="quadratic"
    ),
    "kfold": Method(
        "k-fold CV",
        "{folds}-fold cross-validation",
        objective=_kfold,
        optimizers=_DIRECT,
        takes=("folds",),
        follows_clusters=True,
    ),
    "auto": _Averaged("lambda averaged", is_default=True, follows_clusters=True),
    "bayes": _Averaged("Bayes"),
}


def known_scale(options: Arguments, source: Source) -> float | None:
    """Return the dispersion at which to choose lambda, if it is not to be estimated.

    A binary outcome has no dispersion of its own, and estimating one rewards separating it.
    """
    family, totals = source.schema.family, source.info.totals
    binary = family.quasi and family.proportions and not totals.not_binary
    return options.scale or (totals.weight / totals.observations if binary else None)


def make_objective(
    options: Arguments, source: Source, design: Design, fit: Fit, scale: float | None
) -> Objective:
    """Return what a method minimises at convergence. Its random draws depend on the seed alone."""
    method = METHODS[options.method]
    if method.criterion is None:
        return method.objective(options, source, design)
    objective = Converged(method.criterion(options, scale).adapted(fit))
    if not method.is_default:
        return objective
    return WithPrior(objective, prior_rho(fit, scale or fit.scale, design.interactions))


def _saturated(table: Table, family: Likelihood) -> float:
    return float((table.freq * table.weight) @ family.saturated_loss(table.y))


def saturated_loss(source: Source) -> float:
    """Return the papers' OBS less half the deviance."""
    family = source.schema.family
    differs = family.saturated_loss(np.zeros(0)) is not None
    return source.sum(partial(_saturated, family=family)) if differs else 0.0
