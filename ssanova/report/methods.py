"""A paragraph for the methods section of a paper, written from the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ssanova._version import __version__
from ssanova.fitting.methods import METHODS
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.core.groups import group_counts
from ssanova.inference.core.labels import outcome_title
from ssanova.inference.estimands.grids import as_text
from ssanova.inference.fits.fitted import Fitted
from ssanova.inference.fits.tables import local_splines
from ssanova.kernels.fixed import FixedBasis
from ssanova.report.summary import count, separate_levels, tie_rule, weighted_total


def _joined(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _smooth_phrase(smooth: Smooth, fitted: Fitted) -> str:
    names = _joined([fitted.schema.title(variable.name) for variable in smooth.variables])
    kind = fitted.schema.variables[smooth.variables[0].name]
    if smooth.kind == "ridge":
        return f"a ridge penalty on {names}"
    if kind.kind == "factor":
        column = fitted.schema.title(smooth.variables[0].expression.name)
        return (
            f"levels of {names} shrunk towards their neighbours"
            if kind.ordered
            else f"a random intercept for {column}"
        )
    if len(smooth.variables) > 1:
        return f"a thin-plate spline in {names}"
    degree = {1: "linear", 2: "cubic", 3: "quintic"}[smooth.order or 2]
    return f"a {degree} smoothing spline in {names}" + (
        f" with period {smooth.period:g}" if smooth.period else ""
    )


def _knots(fitted: Fitted, variable: Variable) -> str:
    for key, basis in fitted.design.marginals.items():
        if isinstance(basis, FixedBasis) and fitted.design.inputs[key] == (variable.name,):
            knots = basis.lower + basis.width * basis.breaks
            if variable.basis == "rcs":  # its table also has the ends of the data
                third = np.pad(
                    basis.table[1:-1, 3] / np.diff(basis.breaks)[:, None] ** 3, ((1, 1), (0, 0))
                )
                jumps = np.abs(np.diff(third, axis=0)).max(axis=1)
                knots = knots[jumps > 1e-5 * jumps.max()]
            return _joined(
                [as_text(knot, fitted.schema.variables[variable.name]) for knot in knots]
            )
    return ""


def _terms(fitted: Fitted) -> list[str]:
    schema = fitted.schema
    terms = [term for term in fitted.terms if term.smooths or term in fitted.design.terms]
    used = {key for term in terms for key in term.smooths}
    parts = [_smooth_phrase(item, fitted) for item in schema.formula.smooths if item.name in used]
    separate = [term.name for term in terms if separate_levels(fitted, term)]
    parts += [f"a separate curve for each level in {name}" for name in separate]
    products = (term.name for term in terms if term.smooths and len(term.smooths + term.by) > 1)
    if crossed := [name for name in products if name not in separate]:
        parts.append(f"the smooth interaction{'s' * (len(crossed) > 1)} {_joined(crossed)}")
    if plain := [schema.title(term.name) for term in terms if term.variables and not term.smooths]:
        parts.append(
            f"{'parametric terms' if len(plain) > 1 else 'a parametric term'} for {_joined(plain)}"
        )
    parts += [
        f"{item.name} with knots at {_knots(fitted, item)}"
        for item in schema.formula.variables
        if item.basis not in (None, "poly") and _knots(fitted, item)
    ]
    if random := [term.name for term in schema.formula.random]:
        parts.append(f"normal random effects {_joined(random)}")
    sentences = (
        [f"The model had {'; '.join(parts[:-1]) + '; and ' if len(parts) > 1 else ''}{parts[-1]}."]
        if parts
        else []
    )
    roles = {
        "offset": "an offset",
        "exposure": "the exposure",
        "freq_weights": "sampling weights" if schema.sampling_weights else "frequency weights",
        "var_weights": "variance weights",
    }
    extras = [f"{item.name} as an offset" for item in schema.formula.offsets]
    extras += [
        f"{column or 'given values'} as {roles[name]}" for name, column in schema.arguments.items()
    ]
    return sentences + [f"It used {_joined(extras)}."] if extras else sentences


def _smoothing(fitted: Fitted) -> list[str]:
    record, options = fitted.record, fitted.record.options
    chosen = np.isnan(record.fixed)
    if not chosen.any():
        return ["The smoothing parameters were fixed in advance."] * bool(len(chosen))
    subject = (
        "Smoothing parameters" if chosen.all() else "The smoothing parameters not fixed in advance"
    )
    if options.method in ("auto", "bayes"):
        robust = options.method == "auto" and options.variance.is_empirical
        source = "leaving out whole clusters" if options.variance.is_clustered else "the residuals"
        return [
            f"{subject} were given weakly informative priors, and the fit was averaged over their "
            "posterior" + f", with the noise in each term estimated from {source}" * robust + "."
        ]
    phrase = METHODS[options.method].phrase.format(folds=options.folds)
    phrase += " of whole groups" * bool(record.groups and options.method == "kfold")
    inflated = f", with its complexity term multiplied by {options.alpha:g}" * (options.alpha != 1)
    return [f"{subject} were chosen by {phrase}{inflated}."]


def _penalties(fitted: Fitted) -> list[str]:
    if not (local := local_splines(fitted)):
        return []
    chosen = any(item.name in fitted.record.compared for item in local)
    return [
        "The roughness penalty on "
        f"{_joined([fitted.schema.title(item.arguments) for item in local])} was weighted by the "
        "squared half-width of the window that holds a fifth of the rows"
        + ", which the marginal likelihood favoured over an unweighted one" * chosen
        + "."
    ]


def _groups(fitted: Fitted) -> list[str]:
    counts = [f"{size:,} levels of {name}" for name, size in group_counts(fitted).items()]
    if fitted.posterior.random is None:
        return [f"Estimates are for the population of the {_joined(counts)}."] if counts else []
    family = fitted.posterior.family
    how = (
        ""
        if family.quadratic
        else " on the working model"
        if family.has_scale
        else ", by Laplace's approximation"
    )
    return [
        f"The variances of the random effects ({_joined(counts)}) were estimated by restricted "
        f"maximum likelihood{how}. Estimates are for a group whose effects are zero, with "
        "Satterthwaite's degrees of freedom."
    ]


def _partial(fitted: Fitted) -> str:
    schema, unit = fitted.schema, " cases" if fitted.schema.family.matched else " events"
    events = weighted_total(fitted, fitted.record.info.totals.outcome, unit)
    strata = _joined([item.name for item in schema.formula.strata] or [""])
    if schema.family.matched:
        return (
            f"{schema.outcome_name} ({events}) by exact conditional logistic regression "
            f"within sets matched on {strata}"
        )
    *start, stop = (item.name for item in schema.formula.times)
    details = [f"{tie_rule(fitted)}'s rule for ties", *(f"at risk from {name}" for name in start)]
    details += [f"stratified by {strata}"] * bool(strata)
    event = schema.outcome_name + (f" = {schema.labels[1]}" if schema.labels[1:] == (2,) else "")
    return f"the hazard of {event} ({events}) over {stop} with a Cox model ({'; '.join(details)})"


def methods_paragraph(fitted: Fitted) -> str:
    record, family, smooth = fitted.record, fitted.posterior.family, bool(fitted.design.penalised)
    kind = (
        "smoothing spline ANOVA model"
        if smooth
        else "generalised linear " + "mixed " * bool(record.components) + "model"
    )
    distribution = (
        family.name.replace("_", " ")
        .replace("gaussian", "Gaussian")
        .replace("poisson", "Poisson")
        .replace("quasi", "quasi-")
    )
    dropped = f", after excluding {count(record.info.dropped)} with missing values" * bool(
        record.info.dropped
    )
    model = f"{outcome_title(fitted)} with a {kind} "
    model += f"({distribution} family, {family.link.name} link)"
    sentences = [
        f"We modelled {_partial(fitted) if family.partial else model}, fitted to "
        f"{count(record.info.totals.rows)} rows{dropped}.",
        *_terms(fitted),
        *_penalties(fitted),
        *_smoothing(fitted),
        *_groups(fitted),
    ]
    if survey := record.info.survey:
        sentences.append(
            f"Intervals and tests allow for the survey's design ({survey.description}), with "
            f"{survey.df:g} degrees of freedom; rows that were not used still count in it."
        )
    elif not record.options.variance.is_empirical:
        sentences.append(
            "Intervals are Bayesian intervals from the posterior covariance."
            if smooth
            else "Intervals are Wald intervals."
        )
    else:
        which = (
            f"clustered on {record.groups:,} groups"
            if record.options.cov_type == "cluster"
            else record.options.cov_type
        )
        if record.options.leaves_out_clusters:
            which = f"a jackknife of {record.groups:,} clusters, with Student's t"
        independent = (
            smooth
            and record.options.cov_type == "cluster"
            and record.options.method not in ("auto", "kfold")
        )
        sentences.append(
            f"Intervals and tests use a robust covariance ({which})"
            + "; smoothness was chosen as if rows were independent" * independent
            + "."
        )
    if smooth:
        sentences.append(
            "Smooth terms and their non-linear parts were tested by variance-component score "
            "tests (Lin 1997; Zhang and Lin 2003)."
        )
    if fitted.members:
        sentences.append(
            f"The model was fitted to each of {len(fitted.members)} imputed data sets, and "
            "estimates were pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom"
            + "; tests of smooth terms were pooled by the D2 statistic" * smooth
            + "."
        )
    if not record.converged:
        sentences.append("The fit did not converge.")
    return " ".join([*sentences, f"The analysis used ssanova {__version__}."])
