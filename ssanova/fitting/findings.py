"""What a user must be told about a solution."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ssanova.data.source import Source
from ssanova.design.design import Design
from ssanova.design.piecewise import PiecewiseDesign
from ssanova.fitting.fence import fenced, swamped
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.solution import Solution

_NOTABLE_SHORTFALL = 0.05


def _listed(names: Iterable[str]) -> str:
    items = list(dict.fromkeys(names))
    return ", ".join(items[:8]) + (f" and {len(items) - 8} more" if len(items) > 8 else "")


class Cautions(NamedTuple):
    """Messages, and whether a fitted mean is at the limit of its range."""

    messages: tuple[str, ...]
    at_limit: bool


def cautions(solution: Solution, source: Source) -> Cautions:
    """Return what deserves a warning as well as a line in the summary."""
    design, fit = solution.basis.design, solution.fit
    result = []
    if not design.conditioning.kept.all():
        dropped = _listed(np.array(design.labels)[~design.conditioning.kept].tolist())
        result.append(f"Dropped, because no row has it or other terms determine it: {dropped}.")
    if solution.gave_up == "gcv":
        result.append(
            "GCV at convergence has no minimum short of interpolating these data, so Gu's "
            "per-iteration GCV was used. Pass optimizer='iteration' to ask for it, or use "
            "method='reml'."
        )
    if source.schema.has_offsets:
        eta = PiecewiseDesign(design).matrix(source.sample).predict(fit.beta) + source.sample.offset
        if misread := misread_offset(source, fit.family, eta):
            return Cautions((*result, misread), False)  # the rest would follow from this
    limit = _limit_reached(solution, source)
    separation = [] if limit else _smooth_separation(solution, source)
    result += limit or separation + _convergence(solution)
    result += _swamped(solution)
    shortfalls = solution.basis.shortfalls(solution.demand)
    for name, share in shortfalls.items():
        if share > _NOTABLE_SHORTFALL:
            result.append(
                f"The basis of {name} is at its cap, so the fit may be too smooth and its "
                f"standard errors about {share:.0%} too small. Raise k= if you set it; otherwise "
                "simplify the term."
            )
    if (
        not fit.family.has_scale
        and solution.selection.options.cov_type == "bayes"
        and not solution.selection.options.scale
    ):
        result += _overdispersion(solution, source)
    # With every row on its own side and no loss left, lambda has no optimum either.
    return Cautions(tuple(result), bool(limit or (separation and fit.sums.loss < 0.5)))


def remarks(solution: Solution) -> list[str]:
    """Return what deserves only a line in the summary."""
    if solution.gave_up != "gacv":
        return []
    return ["GACV gave no plausible minimum, so the smoothing parameters were chosen by REML."]


def _diverging(design: Design, solution: Solution) -> str:
    """Name the terms along which Newton's step still moves."""
    transform = design.conditioning.transform
    coefficients = solution.fit.step[design.groups < 0] @ transform
    kept = design.conditioning.kept
    sizes = np.abs(coefficients[kept]) * np.linalg.norm(np.linalg.inv(transform[:, kept]), axis=1)
    names = design.free_terms[kept]
    others = names != "Intercept"
    if not others.any():
        return "Intercept"
    return _listed(names[others & (sizes >= 0.05 * sizes[others].max())].tolist())


def _limit_reached(solution: Solution, source: Source) -> list[str]:
    design, fit = solution.basis.design, solution.fit
    if fit.separated:
        return [
            f"Separation: {_diverging(design, solution)} predicts the outcome perfectly in some "
            "rows, so its estimate is infinite and the one shown is arbitrary. Merge sparse "
            "levels, shrink them with s(g) or ridge(), correct any far outlier, or remove the term."
        ]
    link, sample, terms = fit.family.link, source.sample, _all_terms(design)
    bounded = link.kind in ("power", "logc") or (
        link.kind == "log" and fit.family.distribution == "binomial"
    )
    if bounded and fit.family.distribution != "gaussian":
        mean = link.mean(design.matrix(sample).predict(fit.beta) + sample.offset)
        at_one = fit.family.distribution == "binomial" and mean.max() > 1 - 1e-5
        if at_one or (link.kind != "log" and mean.min() < 1e-6 * mean.mean()):
            remedy = (
                "For risk ratios use family='poisson' with cov_type='HC0'."
                if at_one
                else "Use the default link."
            )
            return [
                f"With the {link.name} link, {terms} takes the fitted mean to its limit of "
                f"{int(at_one)}, where the standard errors do not hold. {remedy}"
            ]
    return []


def _all_terms(design: Design) -> str:
    return _listed(term.name for term in design.fitted_terms if term.variables) or "Intercept"


def _convergence(solution: Solution) -> list[str]:
    design, fit, method = solution.basis.design, solution.fit, solution.selection.options.method
    result, terms = [], _all_terms(design)
    if fenced(fit).any():
        names = _listed(
            item.name for item, flag in zip(design.penalised, fenced(fit), strict=True) if flag
        )
        return [
            f"The search did not converge: {method.upper()} keeps falling as {names} gets "
            "rougher, and was stopped short of interpolating the data. The fit is too rough. Use "
            "method='reml' or 'bayes'."
        ]
    if not fit.converged:
        result.append(
            f"The fit of {terms} did not converge, so its numbers are not reliable. "
            + (
                "Try method='reml', or simplify the model."
                if method != "reml"
                else "Simplify the model."
            )
        )
    rough = fit.problem.free & (fit.rho < fit.problem.bounds(fit.sums.gram)[0] + 2)
    saturated = fit.edf.sum() > 0.9 * fit.problem.count
    if solution.mixture is None and fit.problem.free.any() and (rough.any() or saturated):
        names = _listed(
            item.name
            for item, flag in zip(
                design.penalised, rough if rough.any() else fit.problem.free, strict=True
            )
            if flag
        )
        result.append(
            f"{method.upper()} leaves {names} all but unpenalised: the fit interpolates or "
            "separates the data, and its standard errors may be wrong. Unless the data have no "
            "noise, try method='bayes' or fix lambdas=."
        )
    return result


def _swamped(solution: Solution) -> list[str]:
    fit, options = solution.fit, solution.selection.options
    chosen = options.method in ("gacv", "rangacv") and fit.problem.free.any()
    if not chosen or not fit.converged or not swamped(fit):
        return []
    return [
        f"{options.method.upper()} is ruled here by a few rows with extreme fitted means, so it "
        "may have chosen far too smooth or too rough a fit. Look for outliers, or use "
        "method='reml' or 'bayes'."
    ]


def _smooth_separation(solution: Solution, source: Source) -> list[str]:
    design, fit, sample = solution.basis.design, solution.fit, source.sample
    binary = fit.family.distribution == "binomial" and not source.census.tally.not_binary
    if not binary or not design.penalised or fit.sums.loss > 0.25 * source.census.tally.weight:
        return []
    mean = fit.family.link.mean(
        PiecewiseDesign(design).matrix(sample).predict(fit.beta) + sample.offset
    )
    low, high = mean[sample.y == 1].min(initial=1), mean[sample.y == 0].max(initial=0)
    overlap = (low <= mean) & (mean <= high)
    if (
        overlap.sum() > 0.03 * len(mean)
        or overlap[sample.y == 1].mean() > 0.1
        or overlap[sample.y == 0].mean() > 0.1
    ):
        return []
    names = _listed(term.name for term in design.terms if term.smooths)
    return [
        f"Separation: with {names} the model all but separates events from nonevents, so the size "
        "of the effects comes from the penalty and not from the data. Check for a predictor that "
        "defines the outcome."
    ]


def _overdispersion(solution: Solution, source: Source) -> list[str]:
    fit, tally = solution.fit, source.census.tally
    if fit.family.distribution != "poisson" or not tally.not_binary:
        return []
    left = max(fit.problem.count - fit.edf.sum(), 1.0)
    ratio = min(fit.sums.pearson, 4 * fit.sums.loss) / left
    if ratio < max(1.5, 1 + 6 * np.sqrt(2 / left)):
        return []
    return [
        f"{source.schema.outcome_name} varies {fit.sums.pearson / left:.1f} times as much as a "
        "Poisson count, so the standard errors are too small and any curves too rough. Use "
        "family='negative_binomial' or 'quasipoisson'."
    ]
