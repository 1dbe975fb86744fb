"""A model's records as JSON and arrays.

The table below is the file format, and only what it names can be read back. A class or an attribute
may be renamed freely, as ``saved_name=attribute``. Any other change needs a step in `migration`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType
from ssanova.data.profile import ColumnSummary, Profile
from ssanova.data.schema import Schema
from ssanova.data.source import SampleInfo, SurveyInfo, Totals
from ssanova.design.aliasing import Aliasing
from ssanova.design.design import Design, Term
from ssanova.design.products import Product
from ssanova.fitting.options import Options
from ssanova.fitting.state import Event
from ssanova.formula.expression import Expression
from ssanova.formula.formula import Formula
from ssanova.formula.terms import RandomTerm, Variable
from ssanova.inference.core.goodness import Goodness
from ssanova.inference.core.posterior import Posterior
from ssanova.inference.core.record import Component, Record
from ssanova.inference.fits.saved import Digest
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import Link
from ssanova.likelihoods.registry import KINDS
from ssanova.linalg.elimination import DenseTail, Elimination
from ssanova.mixed.design import Covariance, Grouping, RandomDesign
from ssanova.mixed.effects import RandomEffects
from ssanova.seams import SAVED


def _family(distribution: str, **fields: Any) -> Likelihood:
    return KINDS[distribution](**fields)


def _sparse(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> object:
    matrix = sparse.csr_array((data, indices, indptr), shape)
    matrix.check_format()
    return matrix


def _layout(kind: Any, fields: str) -> tuple[Any, dict[str, str]]:
    """Return a class, and the attribute that each saved name fills."""
    return kind, {word.partition("=")[0]: word.rpartition("=")[2] for word in fields.split()}


_RECORDS = {
    "census": _layout(SampleInfo, "tally=totals dropped missing notes sampled survey outside"),
    "column_type": _layout(ColumnType, "kind levels ordered zone"),
    "conditioning": _layout(Aliasing, "shift transform kept relations absorbed"),
    "design": _layout(
        Design,
        "terms marginals inputs free=unpenalised penalised labels "
        "curved conditioning=aliasing homes sparse_count",
    ),
    "digest": _layout(
        Digest,
        "means goodness term_tests column_tests interaction_tests profile debiased biased "
        "concurvity kept debiased_curves biased_curves",
    ),
    "survey": _layout(SurveyInfo, "description df population"),
    "event": _layout(Event, "action criterion step features"),
    "component": _layout(Component, "grouping parameter centre error unit"),
    "covariance": _layout(Covariance, "name term labels whitening correlated"),
    "dense_tail": _layout(DenseTail, "lower"),
    "elimination": _layout(Elimination, "inverse logdet gain tail"),
    "grouping": _layout(Grouping, "name variables counts cells products covariances"),
    "random_design": _layout(RandomDesign, "groupings marginals inputs terms"),
    "random_effects": _layout(
        RandomEffects, "design theta scale u gain factor errors changes noise shifts"
    ),
    "random_term": _layout(RandomTerm, "name terms groups correlated"),
    "sparse": _layout(_sparse, "data indices indptr shape"),
    "expression": _layout(Expression, "source"),
    "family": _layout(_family, "distribution link shape quasi estimate_shape"),
    "formula": _layout(
        Formula, "text outcome terms offsets random times strata correlation predictor others"
    ),
    "goodness": _layout(Goodness, "deviance null_deviance pearson llf concordance person_time"),
    "link": _layout(Link, "kind value"),
    "options": _layout(
        Options,
        "method lambdas basis cov_type seed alpha scale optimizer hypercube replicates "
        "multistep folds use_t automatic",
    ),
    "posterior": _layout(
        Posterior, "design family beta root averaged df random shapes changes intercepts"
    ),
    "product": _layout(Product, "name term keys parts index anchors mixing"),
    "profile": _layout(Profile, "spreads=summaries axes support central_support"),
    "record": _layout(
        Record,
        "options census=info rho fixed edf score=criterion scale criterion_scale converged "
        "groups cautions=warnings "
        "remarks=notes ending history fallbacks components icc compared",
    ),
    "schema": _layout(
        Schema,
        "formula family columns variables arguments labels learnt functions strata time "
        "survey=sampling_weights titles causes passed_over",
    ),
    "spread": _layout(ColumnSummary, "name type counts percentiles log title central histograms"),
    "tally": _layout(
        Totals,
        "rows nobs observations weight outcome squares offset not_binary not_whole not_whole_freq",
    ),
    "term": _layout(Term, "name smooths by variables predictor"),
    "variable": _layout(Variable, "name expression categorical coding basis"),
} | {tag: _layout(*row) for tag, row in SAVED.items()}
_TAGS = (
    dict.fromkeys(KINDS.values(), "family")
    | {kind: tag for tag, (kind, _) in _RECORDS.items()}
    | {sparse.csr_array: "sparse"}
)


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return a value as JSON, appending its arrays to `arrays`."""
    if type(value) in _TAGS:
        tag = _TAGS[type(value)]
        fields = _RECORDS[tag][1].items()
        return {tag: {saved: encode(getattr(value, name), arrays) for saved, name in fields}}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {
            "pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]
        }
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | bool | int | float):
        return value
    raise TypeError(f"{type(value).__name__} is not part of the format")


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    """Undo `encode`; `array` reads an array by its number."""
    if isinstance(value, list):
        return tuple(decode(item, array) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return array(content)
    if tag == "float":
        return float(content)
    if tag == "pairs":
        return dict(decode(content, array))
    kind, fields = _RECORDS[tag]
    if content.keys() != fields.keys():
        raise ValueError(f"its {tag} has the wrong fields")
    return kind(**{fields[saved]: decode(item, array) for saved, item in content.items()})
