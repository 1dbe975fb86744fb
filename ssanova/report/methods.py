"""A paragraph for the methods section of a paper, written from the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssanova._version import __version__
from ssanova.design.kinds import kind_of
from ssanova.design.kinds.fixed_bases import stated_knots
from ssanova.errors import joined
from ssanova.formula.formula import Formula
from ssanova.formula.terms import Variable
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, words_of
from ssanova.inference.estimands.grids import as_text
from ssanova.inference.fits.tables import local_splines
from ssanova.inference.groups.effects import group_sentences
from ssanova.report.summary import separate_levels

_MOST_KNOTS = 10  # that a sentence lists
_SMOOTHS = "Smooth terms were fitted by penalised likelihood (Wahba et al. 1995)."


def _knots(fitted: Inference, variable: Variable) -> str:
    design, kind = fitted.design, fitted.schema.variables[variable.name]
    own = (item for key, item in design.marginals.items() if design.inputs[key] == (variable.name,))
    knots = [as_text(knot, kind) for knot in stated_knots(variable, own)]
    if len(knots) > _MOST_KNOTS:
        return f"{len(knots)} knots from {knots[0]} to {knots[-1]}"
    return f"knots at {joined(knots)}" if knots else ""


def _terms(fitted: Inference, formula: Formula) -> list[str]:
    schema = fitted.schema
    terms = [term for term in fitted.terms if term.smooths or term in fitted.design.terms]
    terms = [term for term in terms if term.predictor == formula.predictor]
    used = {key for term in terms for key in term.smooths}
    smooths = (item for item in formula.smooths if formula.named(item.name) in used)
    parts = [kind_of(item, schema).phrase() for item in smooths]
    separate = [term.name for term in terms if separate_levels(fitted, term)]
    parts += [f"a separate curve for each level in {name}" for name in separate]
    products = (term.name for term in terms if term.smooths and len(term.smooths + term.by) > 1)
    if crossed := [name for name in products if name not in separate]:
        parts.append(f"the smooth interaction{'s' * (len(crossed) > 1)} {joined(crossed)}")
    names = (term.name for term in terms if term.variables and not term.smooths)
    if plain := [schema.title(name.removeprefix(formula.named(""))) for name in names]:
        parts.append(
            f"{'parametric terms' if len(plain) > 1 else 'a parametric term'} for {joined(plain)}"
        )
    knots = {item.name: _knots(fitted, item) for item in replace(formula, others=()).variables}
    parts += [f"{name} with {text}" for name, text in knots.items() if text]
    if random := [term.name for term in formula.random]:
        parts.append(f"normal random effects {joined(random)}")
    earlier = f"{'; '.join(parts[:-1])}; and " * (len(parts) > 1)
    if not parts:
        return [f"The {formula.predictor} was constant."] * bool(formula.predictor)
    return [f"The {formula.predictor or 'model'} had {earlier}{parts[-1]}."]


def _arguments(fitted: Inference) -> list[str]:
    schema = fitted.schema
    roles = {
        "offset": "an offset",
        "exposure": "the exposure",
        "freq_weights": fitted.variance.weights_name,
        "var_weights": "variance weights",
    }
    extras = [f"{item.name} as an offset" for item in schema.formula.offsets]
    extras += [
        f"{column or 'given values'} as {roles[name]}" for name, column in schema.arguments.items()
    ]
    return [f"It used {joined(extras)}."] if extras else []


def _smoothing(fitted: Inference) -> list[str]:
    record, options = fitted.record, fitted.record.options
    chosen = np.isnan(record.fixed)
    if not chosen.any():
        return ["The smoothing parameters were fixed in advance."] * bool(len(chosen))
    subject = (
        "Smoothing parameters" if chosen.all() else "The smoothing parameters not fixed in advance"
    )
    if options.procedure.averages:
        robust = options.is_default and options.variance.is_empirical
        source = "leaving out whole clusters" if options.variance.is_clustered else "the residuals"
        kernels = "Cubic splines were also averaged over rough, smooth and kinked priors."
        return [
            f"{subject} were given weakly informative priors, and the fit was averaged over their "
            "posterior" + f", with the noise in each term estimated from {source}" * robust + ".",
            *[kernels] * any(item.posterior.shapes for item in fitted.fits),
        ]
    phrase = options.procedure.phrase.format(folds=options.folds)
    phrase += " of whole groups" * bool(record.groups and options.procedure.follows_clusters)
    inflated = f", with its complexity term multiplied by {options.alpha:g}" * (options.alpha != 1)
    return [f"{subject} were chosen by {phrase}{inflated}."]


def _penalties(fitted: Inference) -> list[str]:
    if not (local := local_splines(fitted)):
        return []
    chosen = any(name in fitted.record.compared for name in local)
    names = dict.fromkeys(fitted.schema.title(item.arguments) for item in local.values())
    return [
        "The roughness penalty on "
        f"{joined(list(names))} was weighted by the "
        "squared half-width of the window that holds a fifth of the rows"
        + ", which the marginal likelihood favoured over an unweighted one" * chosen
        + "."
    ]


def methods_paragraph(fitted: Inference, checks: Sequence[str] = ()) -> str:
    record, options, smooth = fitted.record, fitted.record.options, bool(fitted.design.penalised)
    info, variance = record.info, options.variance
    dropped = f", after excluding {count(info.dropped)} with missing values" * bool(info.dropped)
    ignored = smooth and variance.is_clustered and not options.procedure.follows_clusters
    sentences = [
        f"We modelled {words_of(fitted.family, fitted).model()}, fitted to "
        f"{count(info.totals.rows)} rows{dropped}.",
        *_terms(fitted, fitted.schema.formula),
        *_arguments(fitted),
        *(text for part in fitted.schema.formula.others for text in _terms(fitted, part)),
        *[_SMOOTHS] * smooth,
        *_penalties(fitted),
        *_smoothing(fitted),
        *group_sentences(fitted),
        *(item.sentence(fitted.schema) for item in [fitted.schema.formula.correlation] if item),
        variance.sentence(info, record.groups, smooth, options.leaves_out_clusters)
        + ", with Student's t" * (options.use_t and not variance.is_clustered)
        + "; smoothness was chosen as if rows were independent" * ignored
        + ".",
    ]
    if smooth:
        sentences.append(
            "Smooth terms and their non-linear parts were tested by variance-component score "
            "tests (Lin 1997; Zhang and Lin 2003)."
        )
    sentences += [*checks, *fitted.sentences()]
    sentences += ["The fit did not converge."] * (not record.converged)
    return " ".join([*sentences, f"The analysis used ssanova {__version__}."])
