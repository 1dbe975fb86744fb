"""Checking the parts of a loaded model against each other."""

from math import prod

import numpy as np

from ssanova.data.profile import RUG_BINS, SUPPORT_BINS, Profile
from ssanova.data.schema import Schema
from ssanova.data.variables import columns_of
from ssanova.design.design import Design
from ssanova.design.kinds import kind_of
from ssanova.design.products import keys_of
from ssanova.fitting.methods import METHODS
from ssanova.formula.formula import term_name
from ssanova.inference.core.kept import kept_agrees
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Record
from ssanova.inference.fits.saved import Digest
from ssanova.kernels.marginal import NULL
from ssanova.likelihoods.links import LINKS


def _require(holds: object, part: str) -> None:
    if not holds:
        raise ValueError(f"its {part} does not match the rest")


def check_model(schema: Schema, posterior: Posterior, record: Record, digest: Digest) -> None:
    """Raise ValueError unless the names and shapes agree."""
    design, family, size = posterior.design, posterior.family, len(posterior.design.subspace_of)
    _check_schema(schema)
    _require(family.link.kind in LINKS, "family")
    _require((family.name, family.link) == (schema.family.name, schema.family.link), "family")
    for item in (posterior, *digest.debiased_curves.values()):
        _check_posterior(item, schema)

    terms, random = list(design.fitted_terms), posterior.random
    if random is not None:
        effects = sum(map(prod, random.design.shapes))
        _require(
            random.u.shape == (effects,) and random.gain.shape == (effects, size), "random part"
        )
        terms += random.design.terms
    named = {term.name for term in (*design.terms, *terms)}
    written = {part.named(term_name(t)) for part in schema.formula.parts for t in part.terms}
    written |= {item.name for item in schema.formula.random}
    _require(named == written, "list of terms")
    _require(record.rho.shape == record.fixed.shape == (len(design.penalised),), "lambda")
    _require(set(record.edf) == {term.name for term in terms}, "table of edf")
    _require(record.options.method in METHODS, "method")
    tested = {t.name for t in terms if t.variables} - {t.name for t in schema.formula.random}
    _require(set(digest.term_tests) == tested, "table of tests")
    _require(list(digest.column_tests) == schema.predictors, "table of tests")
    _require(set(digest.means) == set(keys_of(design.penalised)), "centring")
    for key, mean in digest.means.items():
        _require(mean.shape == (sum(design.marginals[key].sizes),), f"centring of {key}")
    _require(kept_agrees(family, digest.kept, size), "likelihood's own part")
    _check_profile(digest.profile, schema)


def _check_posterior(posterior: Posterior, schema: Schema) -> None:
    design, size = posterior.design, len(posterior.design.subspace_of)
    for key, marginal in design.marginals.items():
        levels = [len(schema.variables[name].levels) for name in design.inputs[key]]
        _require(marginal.is_consistent(levels), f"basis of {key}")
    for name, smooth in schema.formula.all_smooths.items():
        own = design.marginals.get(name)
        _require(not own or own.has_order(kind_of(smooth, schema).order), f"basis of {name}")
    _check_design(design)
    _require(posterior.beta.shape == (size,) and np.isfinite(posterior.beta).all(), "estimate")
    _require(posterior.root.shape == (size, size), "covariance")
    _require(posterior.changes is None or posterior.changes.shape[1:] == (size, size), "covariance")
    if strata := posterior.intercepts:
        count = len(strata.deviations)
        _require((strata.levels.shape, strata.gain.shape) == ((count,), (count, size)), "strata")
    for shape in posterior.shapes:
        table = (len(shape.weights), len(range(size)[shape.columns]))
        _require(shape.means.shape == shape.deviations.shape == table, "mixture")


def _check_schema(schema: Schema) -> None:
    formula = schema.formula
    _require(set(schema.columns) == set(columns_of(formula.expressions)), "list of columns")
    _require(
        set(schema.variables) == {item.name for item in formula.variables}, "list of variables"
    )
    for name, kind in (*schema.columns.items(), *schema.variables.items()):
        _require(kind.kind in ("number", "factor", "date", "duration"), f"type of {name}")
        _require(len(set(kind.levels)) == len(kind.levels), f"list of levels of {name}")
        _require(bool(kind.levels) == (kind.kind == "factor"), f"list of levels of {name}")
    _require(len(schema.labels) != 1 and {*schema.causes} <= {*schema.labels[1:]}, "outcome")


def _check_design(design: Design) -> None:
    for product in (*design.unpenalised, *design.penalised):
        pairs = zip(product.keys, product.parts, strict=True)
        sizes = [design.marginals[key].sizes[part] for key, part in pairs]
        index = product.index
        _require(product.term in design.term_named, f"term of {product.name}")
        _require(index.shape[1:] == (len(sizes),), f"basis of {product.name}")
        _require(((index >= 0) & (index < sizes)).all(), f"basis of {product.name}")
    size, null = len(design.labels), design.aliasing
    rank = int(null.kept.sum())
    _require(
        sum(map(len, design.unpenalised)) == size
        and design.curved.shape == null.shift.shape == null.kept.shape == (size,)
        and null.transform.shape == (rank, size)
        and null.relations.shape == (size - rank, size),
        "null space",
    )
    for keys, home in design.homes.items():
        width = prod(design.marginals[key].sizes[NULL] for key in keys)
        _require(home.shape == (len(design.parametric), width), "centring")


def _check_profile(profile: Profile, schema: Schema) -> None:
    _require(set(profile.axes) == set(schema.variables), "list of axes")
    _require(set(profile.summaries) == {*schema.predictors, *profile.axes.values()}, "list of axes")
    for name, summary in profile.summaries.items():
        shapes = ((len(summary.type.levels),), (0,)) if summary.is_factor else ((RUG_BINS,), (101,))
        _require((summary.counts.shape, summary.percentiles.shape) == shapes, f"summary of {name}")
        _require(summary.type == (schema.variables | schema.columns)[name], f"type of {name}")
    for cells in profile.support.values():
        _require(cells.shape == (SUPPORT_BINS, SUPPORT_BINS), "map of the data")
