"""A paragraph for the methods section of a paper, written from the fit."""

from __future__ import annotations

import numpy as np

from ssanova._version import __version__
from ssanova.fitting.methods import METHODS
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.core.groups import group_sentences
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, joined, words_of
from ssanova.inference.estimands.grids import as_text
from ssanova.inference.fits.tables import local_splines
from ssanova.kernels.fixed import FixedBasis
from ssanova.report.summary import separate_levels


def _smooth_phrase(smooth: Smooth, fitted: Inference) -> str:
    names = joined([fitted.schema.title(variable.name) for variable in smooth.variables])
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


def _knots(fitted: Inference, variable: Variable) -> str:
    for key, basis in fitted.design.marginals.items():
        if isinstance(basis, FixedBasis) and fitted.design.inputs[key] == (variable.name,):
            knots = basis.lower + basis.width * basis.breaks
            if variable.basis == "rcs":  # its table also has the ends of the data
                third = np.pad(
                    basis.table[1:-1, 3] / np.diff(basis.breaks)[:, None] ** 3, ((1, 1), (0, 0))
                )
                jumps = np.abs(np.diff(third, axis=0)).max(axis=1)
                knots = knots[jumps > 1e-5 * jumps.max()]
            return joined([as_text(knot, fitted.schema.variables[variable.name]) for knot in knots])
    return ""


def _terms(fitted: Inference) -> list[str]:
    schema = fitted.schema
    terms = [term for term in fitted.terms if term.smooths or term in fitted.design.terms]
    used = {key for term in terms for key in term.smooths}
    parts = [_smooth_phrase(item, fitted) for item in schema.formula.smooths if item.name in used]
    separate = [term.name for term in terms if separate_levels(fitted, term)]
    parts += [f"a separate curve for each level in {name}" for name in separate]
    products = (term.name for term in terms if term.smooths and len(term.smooths + term.by) > 1)
    if crossed := [name for name in products if name not in separate]:
        parts.append(f"the smooth interaction{'s' * (len(crossed) > 1)} {joined(crossed)}")
    if plain := [schema.title(term.name) for term in terms if term.variables and not term.smooths]:
        parts.append(
            f"{'parametric terms' if len(plain) > 1 else 'a parametric term'} for {joined(plain)}"
        )
    parts += [
        f"{item.name} with knots at {_knots(fitted, item)}"
        for item in schema.formula.variables
        if item.basis not in (None, "poly") and _knots(fitted, item)
    ]
    if random := [term.name for term in schema.formula.random]:
        parts.append(f"normal random effects {joined(random)}")
    sentences = (
        [f"The model had {'; '.join(parts[:-1]) + '; and ' if len(parts) > 1 else ''}{parts[-1]}."]
        if parts
        else []
    )
    roles = {
        "offset": "an offset",
        "exposure": "the exposure",
        "freq_weights": fitted.record.options.variance.weights_name,
        "var_weights": "variance weights",
    }
    extras = [f"{item.name} as an offset" for item in schema.formula.offsets]
    extras += [
        f"{column or 'given values'} as {roles[name]}" for name, column in schema.arguments.items()
    ]
    return sentences + [f"It used {joined(extras)}."] if extras else sentences


def _smoothing(fitted: Inference) -> list[str]:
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


def _penalties(fitted: Inference) -> list[str]:
    if not (local := local_splines(fitted)):
        return []
    chosen = any(item.name in fitted.record.compared for item in local)
    return [
        "The roughness penalty on "
        f"{joined([fitted.schema.title(item.arguments) for item in local])} was weighted by the "
        "squared half-width of the window that holds a fifth of the rows"
        + ", which the marginal likelihood favoured over an unweighted one" * chosen
        + "."
    ]


def methods_paragraph(fitted: Inference) -> str:
    record, options, smooth = fitted.record, fitted.record.options, bool(fitted.design.penalised)
    info, variance = record.info, options.variance
    dropped = f", after excluding {count(info.dropped)} with missing values" * bool(info.dropped)
    ignored = smooth and variance.is_clustered and options.method not in ("auto", "kfold")
    sentences = [
        f"We modelled {words_of(fitted.family, fitted).model()}, fitted to "
        f"{count(info.totals.rows)} rows{dropped}.",
        *_terms(fitted),
        *_penalties(fitted),
        *_smoothing(fitted),
        *group_sentences(fitted),
        variance.sentence(info, record.groups, smooth, options.leaves_out_clusters)
        + "; smoothness was chosen as if rows were independent" * ignored
        + ".",
    ]
    if smooth:
        sentences.append(
            "Smooth terms and their non-linear parts were tested by variance-component score "
            "tests (Lin 1997; Zhang and Lin 2003)."
        )
    sentences += [*fitted.sentences(), *["The fit did not converge."] * (not record.converged)]
    return " ".join([*sentences, f"The analysis used ssanova {__version__}."])
