"""What a user must be told about a finished fit."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ssanova.arrays import Array
from ssanova.data.titles import as_written
from ssanova.design.identification import confounded_terms
from ssanova.design.latent import divergence, inadequacy
from ssanova.fitting.dependence.findings import dependence_warning
from ssanova.fitting.dispersion import variance_findings
from ssanova.fitting.offsets import misread_offset
from ssanova.fitting.routes import GCV_FALLBACK
from ssanova.fitting.safeguards import at_lower_bound, overshoots, swamped
from ssanova.fitting.state import FitState
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam
from ssanova.smoothing.pirls import Status

_MOST_LISTED = 8  # names in a message, which is about a line
_NOTABLE_SHORTFALL = 0.05  # of a standard error, or of a diverging step; less changes no reading
_SATURATED = 0.9  # edf a row, which leaves too few residuals to judge the fit by
# A smooth separates if the loss a row is small, and few rows, and few of each class, overlap.
# These are tuned.
_SMALL_LOSS, _FEW_ROWS, _FEW_OF_A_CLASS = 0.25, 0.03, 0.1
_NO_EVENT = 0.01  # a rate, as a share of the least that any row with events has


def _listed(names: Iterable[str]) -> str:
    items = list(dict.fromkeys(names))
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def _named(state: FitState, names: Iterable[str]) -> str:
    return _listed(as_written(name, state.task.source.schema.formula) for name in names)


def _terms(state: FitState) -> str:
    terms = state.basis.design.fitted_terms
    return _named(state, (term.name for term in terms if term.variables)) or "Intercept"


def _subspaces(state: FitState, flags: Array) -> str:
    pairs = zip(state.basis.subspaces, flags, strict=True)
    return _named(state, (item.name for item, flag in pairs if flag))


def _of_the_design(state: FitState) -> Iterator[str]:
    design, schema = state.basis.design, state.task.source.schema
    absorbed = [item.term for item in state.basis.structure.absorbed]
    if absorbed:
        names = (name for term in absorbed for name in design.term_named[term].variables)
        columns = _listed(schema.variable(name).expression.name for name in names)
        yield (
            f"Every {schema.family.set_name} has one value of {columns}, and rows are "
            f"compared only within those. So {_named(state, absorbed)} cannot be estimated: it "
            "adds nothing to the fit, and any variance shown for it is arbitrary. Remove it; the "
            "variable can still modify another's effect, as in x + s(z):x."
        )
    dropped = ~design.aliasing.kept & ~np.isin(design.null_terms, absorbed)
    if not dropped.any():
        return
    strata = " or the strata" * bool(schema.formula.strata)
    text = f"Dropped, because no row has it or other terms{strata} determine it: "
    text += f"{_listed(np.array(design.labels)[dropped].tolist())}."
    if confounded := confounded_terms(design):
        curves = any(design.term_named[name].smooths for name in confounded)
        text += (
            f" So the {'linear trends' if curves else 'separate effects'} of {_listed(confounded)} "
            "are not identified: their components, coefficients, edf and p depend on the order of "
            "the terms. The fitted values and the other terms are identified"
            + ", and so is each curve's departure from a line, which p_nonlinear tests" * curves
            + ". Report those, or remove a term."
        )
    yield text


def judged(state: FitState) -> tuple[FitState, tuple[str, ...], tuple[str, ...]]:
    """Return the state with the status that its fitted means show, its warnings and its notes."""
    design, fit, source = state.basis.design, state.fit, state.task.source
    family, sample, found = fit.family, source.sample, list(_of_the_design(state))
    found += [GCV_FALLBACK] * (GCV_FALLBACK in state.fallbacks)

    binary = family.proportions and not source.info.totals.not_binary
    is_close = fit.sums.loss < _SMALL_LOSS * source.info.totals.weight
    counts = family.counts and family.can_separate
    suspect = (binary or counts) and bool(design.penalised) and is_close
    limit, separated = None, False
    if suspect or source.schema.has_offsets or family.is_bounded:
        eta = state.eta(sample, fit.beta)
        if misread := misread_offset(source, family, eta if eta.ndim == 1 else None):
            return state, (*found, misread), ()  # the rest would follow from this
        mean = family.link.mean(eta)
        limit = family.limit_reached(mean)
        if suspect and binary:
            separated = _hardly_overlap(mean, sample.y)
        elif suspect:
            separated = _zeros_vanish(family.link.mean(eta - sample.offset), sample.y)
    if state.status is Status.AT_LIMIT:  # it stopped just short, so the next step shows which
        eta = state.eta(sample, fit.beta + fit.step)
        limit = family.limit_reached(np.nan_to_num(family.link.mean(eta))) or 0
    if diverged := divergence(family):
        state = replace(state, status=Status.SEPARATED)
        found.append(diverged)
    elif state.status is Status.SEPARATED:
        found.append(
            f"{source.schema.family.separation_name}: {_diverging(state)} predicts "
            f"{separated_outcome(source.schema.family, state)} perfectly in some rows, so its "
            "estimate is infinite and the one shown is arbitrary. Merge sparse levels, shrink them "
            "with s(g) or ridge(), correct any far outlier, or remove the term."
        )
    elif limit is not None:
        state = replace(state, status=Status.AT_LIMIT)
        remedy = (
            "For risk ratios use family='poisson' with cov_type='HC0'; or fit the logit link, and "
            "call standardize(measure='ratio')."
        )
        found.append(
            f"With the {family.link.name} link, {_terms(state)} takes the fitted mean to its limit "
            f"of {limit}, where the standard errors do not hold. "
            + (remedy if limit else "Use the default link.")
        )
        return state, tuple(found), ()  # its weights say nothing of the basis or the dispersion
    else:
        if separated:
            found.append(
                f"Separation: with {_listed(t.name for t in design.terms if t.smooths)} the model "
                "all but separates events from nonevents, so the size of the effects comes from "
                "the penalty and not from the data. Check for a predictor that defines the outcome."
            )
        found += _of_the_search(state)
        found += filter(None, [inadequacy(family, fit)])
        if separated and 2 * fit.sums.loss < 1:  # with no loss left, lambda has no optimum either
            state = replace(state, status=Status.SEPARATED)
    findings = list(variance_findings(state))
    found += [*_of_the_basis(state), *(text for text, grave in findings if grave)]
    notes = [*(text for text, grave in findings if not grave), dependence_warning(state)]
    return state, tuple(found), tuple(f"Warning: {text}" for text in notes if text)


@seam
def separated_outcome(family: Likelihood, state: FitState) -> str:
    """Name what a separated fit predicts perfectly."""
    return "the outcome"


def _diverging(state: FitState) -> str:
    """Name the terms along which Newton's step still moves."""
    design = state.basis.design
    transform, kept = design.aliasing.transform, design.aliasing.kept
    coefficients = state.fit.step[design.subspace_of < 0] @ transform
    sizes = np.abs(coefficients[kept]) * np.linalg.norm(np.linalg.inv(transform[:, kept]), axis=1)
    names = design.null_terms[kept]
    others = names != "Intercept"
    if not others.any():
        return "Intercept"
    return _listed(names[others & (sizes >= _NOTABLE_SHORTFALL * sizes[others].max())].tolist())


def _hardly_overlap(mean: Array, y: Array) -> bool:
    overlap = (mean[y == 1].min(initial=1) <= mean) & (mean <= mean[y == 0].max(initial=0))
    classes = max(overlap[y == 1].mean(), overlap[y == 0].mean())
    return bool(overlap.mean() <= _FEW_ROWS and classes <= _FEW_OF_A_CLASS)


def _zeros_vanish(rate: Array, y: Array) -> bool:
    """Whether every count of 0 has a rate of all but 0, and so drops out of the fit."""
    zero = y == 0
    return bool(0 < zero.sum() < len(y) and rate[zero].max() < _NO_EVENT * rate[~zero].min())


def _of_the_search(state: FitState) -> Iterator[str]:
    fit, method, chosen = state.fit, state.options.method, state.fit.problem.chosen
    procedure = state.options.procedure
    if (held := at_lower_bound(state)).any():
        yield (
            f"The search did not converge: {method.upper()} keeps falling as "
            f"{_subspaces(state, held)} gets rougher, and was stopped short of interpolating the "
            "data. The fit is too rough. Use method='reml' or 'bayes'."
        )
        return
    if not state.converged:
        has_other = procedure.cross_validates or procedure.averages
        remedy = "Try method='reml', or simplify" if has_other else "Simplify"
        yield (
            f"The fit of {_terms(state)} did not converge, so its numbers are not reliable. "
            f"{remedy} the model."
        )
    if state.mixture and not procedure.is_default and state.converged and overshoots(state):
        yield (
            f"Averaging {_terms(state)} over lambda has taken some rows far from their outcomes, "
            "so the fitted means there, the deviance and the AIC are not reliable. Look for "
            "outliers, or use the default method."
        )
    rough = chosen & (fit.rho < fit.problem.bounds(fit.sums.gram, state.lower_bound)[0] + 2)
    saturated = chosen.any() and fit.edf.sum() > _SATURATED * fit.problem.count
    if rough.any() or saturated:
        criterion = method.upper() if state.mixture is None else "Averaging over lambda"
        tried = procedure.is_default or state.fallbacks
        remedy = "simplify the model" if tried else "try the default method"
        yield (
            f"{criterion} leaves {_subspaces(state, rough if rough.any() else chosen)} all "
            "but unpenalised: the fit interpolates or separates the data, and its standard errors "
            f"may be wrong. Unless the data have no noise, {remedy} or fix lambdas=."
        )
    if procedure.sums_tr_h and chosen.any() and state.converged and swamped(fit):
        yield (
            f"{method.upper()} is ruled here by a few rows with extreme fitted means, so it may "
            "have chosen far too smooth or too rough a fit. Look for outliers, or use "
            "method='reml' or 'bayes'."
        )


def _of_the_basis(state: FitState) -> Iterator[str]:
    if state.status is Status.AT_BOUND:  # it was not grown, since the fit is too rough already
        return
    shares = state.basis.shortfalls(state.demand)
    for name, share in zip((item.name for item in state.basis.subspaces), shares, strict=True):
        if share > _NOTABLE_SHORTFALL:
            yield (
                f"The basis of {name} is at its cap, so the fit may be too smooth and its "
                f"standard errors about {share:.0%} too small. Raise k= if you set it; otherwise "
                "simplify the term."
            )
