"""Concurvity: the share of each term's fitted component that the other terms can reproduce."""

from __future__ import annotations

import numpy as np

from ssanova.arrays import TINY
from ssanova.data.table import Table
from ssanova.design.centring import Centring
from ssanova.inference.posterior import Posterior
from ssanova.kernels.finite import Nominal
from ssanova.linalg.cholesky import Factor

_FEATURES = 10  # the feature of each other subspace that is half smoothed away
_ENTRIES = 2_000_000


def concurvity(centring: Centring, posterior: Posterior, rows: Table) -> dict[str, float]:
    """Return an adjusted R squared by term. Its own interactions and any groups are not others."""
    design, weight = centring.design, np.asarray(rows.count / rows.count.sum())
    terms = [
        t
        for t in design.fitted_terms
        if t.variables and not any(isinstance(design.marginals[key], Nominal) for key in t.smooths)
    ]
    if not terms:
        return {}
    owners = np.array([item.term for item, _ in design.spans for _ in range(len(item))])
    used = np.isin(owners, [term.name for term in terms])
    used[: len(design.labels)] &= design.aliasing.kept
    spans, centres = rows.spans(max(_ENTRIES // design.raw_size, 256)), centring.side_conditions()
    products = [item for item, span in design.spans if used[span].any()]
    taken = np.concatenate([used[span] for _, span in design.spans if used[span].any()])
    x = design.columns_of(products, rows, centres)[taken]
    size, null = (
        len(design.labels),
        posterior.beta[design.subspace_of < 0] @ design.aliasing.transform,
    )
    coefficients = np.concatenate([null, posterior.beta[design.subspace_of >= 0]])
    coefficients[0] -= null @ design.aliasing.shift
    fitted = np.hstack(
        [[coefficients @ centring.component(term, rows[span]) for term in terms] for span in spans]
    )
    x, fitted = ((item - (item @ weight)[:, None]) * np.sqrt(weight) for item in (x, fitted))
    gram, target, strengths = x @ x.T, x @ fitted.T, np.zeros(design.raw_size)
    strengths[used] = gram.diagonal()
    penalty, result = 1e-9 * strengths + TINY, {}
    for _, span in (item for item in design.spans if item[1].start >= size):
        penalty[span] += np.sort(strengths[span])[-_FEATURES:][0]
    for j, term in enumerate(terms):
        own = set(term.variables)
        others = np.isin(
            owners[used], [t.name for t in terms if t != term and not own < set(t.variables)]
        )
        if not others.any():
            result[term.name] = 0.0
            continue
        factor, cross = Factor(gram[others][:, others], penalty[used][others]), target[others, j]
        beta = factor.solve(cross)
        left = 1 - beta @ (2 * cross - factor.gram @ beta) / (fitted[j] @ fitted[j] + TINY)
        spare = max(1 - factor.edf.sum() / len(rows), 1 / len(rows))
        result[term.name] = float(np.clip(1 - left / spare, 0, 1))
    return result
