"""Concurvity: the share of each term's fitted component that the other terms can reproduce."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ssanova.arrays import TINY, Array
from ssanova.data.sampling import thin
from ssanova.data.source import BLOCK_ROWS, Source, map_blocks
from ssanova.data.table import Table, contiguous
from ssanova.design.centring import Centring
from ssanova.design.design import Term
from ssanova.design.identification import confounded_terms
from ssanova.inference.core.posterior import Posterior
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.lookup import weighted_gram
from ssanova.parallel import add_up

_FEATURES = 10  # the degrees of freedom that each other curve may use, as with mgcv's default basis
_MOST_ROWS = 50_000  # a sample this large gives a share to two decimals


def _columns(
    table: Table, centring: Centring, used: Array, coefficients: dict[Term, Array]
) -> Array:
    """Return the raw columns that are used, and then each term's component, as rows.

    A term has a component in each predictor whose `coefficients` (rows) it has.
    """
    design = centring.design
    products = [item for item, span in design.spans if used[span].any()]
    taken = np.concatenate([used[span] for _, span in design.spans if used[span].any()])
    x = design.columns_of(products, table, centring.side_conditions())[taken]
    return np.vstack(
        [x, *(own @ centring.component(term, table) for term, own in coefficients.items())]
    )


def _moments(table: Table, columns: Callable[[Table], Array], shift: Array) -> tuple[Array, Array]:
    x, count = columns(table) - shift[:, None], contiguous(table.count)
    return x @ count, weighted_gram(x, count)


def _covariance(source: Source, columns: Callable[[Table], Array], block_rows: int) -> Array:
    rows = thin(source.overview, source.schema, _MOST_ROWS)
    sample, count = source.sample, rows.count.sum()
    shift = add_up(columns(sample[span]) @ sample.count[span] for span in sample.spans(block_rows))
    moments = partial(_moments, columns=columns, shift=shift / sample.count.sum())
    total, squares = add_up(map_blocks(rows, moments, block_rows))
    return squares / count - np.outer(total, total) / count**2


def concurvity(centring: Centring, posterior: Posterior, source: Source) -> dict[str, float]:
    """Return an adjusted R squared by term. Its own interactions and any groups are not others.

    It is 1 where a term shares a direction with others, of which its component could hold any
    amount, whichever column was dropped.
    """
    design, count = centring.design, source.info.totals.observations
    terms = [t for t in design.fitted_terms if t.variables and not design.has_groups(t.smooths)]
    if not terms:
        return {}
    owners = np.array([item.term for item, _ in design.spans for _ in range(len(item))])
    used = np.isin(owners, [term.name for term in terms])
    used[: len(design.labels)] &= design.aliasing.kept
    for _, span in design.spans:  # one copy of each feature will do
        used[span] &= design.raw_predictors[span] == design.raw_predictors[span].min()
    size = len(design.labels)
    null = posterior.beta[design.subspace_of < 0] @ design.aliasing.transform
    coefficients = np.concatenate([null, posterior.beta[design.subspace_of >= 0]])
    coefficients[0] -= null @ design.aliasing.shift
    spans = {term: np.unique(design.raw_predictors[owners == term.name]) for term in terms}
    parts = {
        term: coefficients * (design.raw_predictors == k[:, None]) for term, k in spans.items()
    }
    whose = np.repeat(np.arange(len(terms)), list(map(len, parts.values())))
    columns = partial(_columns, centring=centring, used=used, coefficients=parts)
    both = _covariance(source, columns, min(posterior.raw_rows, BLOCK_ROWS))
    gram, target = np.hsplit(both[: used.sum()], [used.sum()])
    variances, strengths = both.diagonal()[used.sum() :], np.zeros(design.raw_size)
    strengths[used] = gram.diagonal()
    penalty, result = 1e-9 * strengths + TINY, {}
    for _, span in (item for item in design.spans if item[1].start >= size):
        penalty[span] += np.sort(strengths[span][used[span]])[-_FEATURES:][:1].sum()
    for j, term in enumerate(terms):
        own = set(term.variables)
        rivals = (t for t in terms if t != term and t.predictor == term.predictor)
        others = np.isin(owners[used], [t.name for t in rivals if not own < set(t.variables)])
        if not others.any():
            result[term.name] = 0.0
            continue
        factor = Factor(gram[others][:, others], penalty[used][others])
        beta = factor.solve(cross := target[others][:, whose == j])
        explained = np.vdot(beta, 2 * cross - factor.gram @ beta)
        left = 1 - explained / (variances[whose == j].sum() + TINY)
        spare = max(1 - factor.edf.sum() / count, 1 / count)
        result[term.name] = float(np.clip(1 - left / spare, 0, 1))
    result |= dict.fromkeys(confounded_terms(design), 1.0)
    return {term.name: result[term.name] for term in design.terms if term.name in result}
