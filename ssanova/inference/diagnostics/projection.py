"""Gu's (2004) Kullback-Leibler projection of a fit onto a smaller model."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ssanova.arrays import TINY, Array
from ssanova.data.source import MemorySource, map_blocks
from ssanova.data.table import Table
from ssanova.design.rows import StreamedRows
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import term_name, variables_of
from ssanova.formula.parser import with_terms
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.core.posterior import Posterior
from ssanova.likelihoods.likelihood import Sums
from ssanova.linalg.rows import Block, HeldRows, Rows

# The smaller model is barely penalised, so that it can take up what it can of the dropped terms:
# by this share of the fit's penalty, or of a subspace's information if that is less. The second
# allows a curve some 15 degrees of freedom. With no penalty the result would depend on the basis.
_OF_PENALTY, _OF_INFORMATION = 1e-2, 1e-5
_FLAT = 1e-12  # a direction of which the likelihood says nothing, such as an absorbed intercept
_CLOSE = 1e-4  # the gradient at which a divergence is known to 1e-8 of the fit's from a constant


def _kept_terms(fitted: Inference, text: Any) -> tuple[set[str], set[str]]:
    """Return the terms that a formula keeps whole, and the smooths whose lines alone it keeps."""
    whole, lines = set(), set()
    for term in filter(None, with_terms(fitted.schema.formula, text, fitted.schema.columns).terms):
        variables = {item.name for item in variables_of(term)}
        curved = [it.name for it in fitted.terms if it.smooths and {*it.variables} == variables]
        try:
            whole.add(fitted.term(term_name(term)).name)
        except SSANOVAError:
            if not curved or tuple(variables_of(term)) != tuple(term):
                raise
            lines.update(curved)
    return whole, lines


@dataclass(frozen=True, eq=False)
class _Fitted:
    """Makes blocks whose outcome is the fitted mean, with any groups' effects in the offset."""

    posterior: Posterior

    def __call__(self, table: Table) -> Block:
        posterior, family = self.posterior, self.posterior.family
        offset = posterior.with_offsets(np.zeros(len(table)), table)
        block = posterior.design.block(replace(table, offset=offset))
        if not family.can_cross_validate:
            return block
        return replace(block, y=family.link.mean(block.eta(posterior.beta)))


def _divergence(
    fit: OneFit, rows: Rows, at: Sums, free: Array, held: Array, scale: float | None
) -> float:
    """Return the least divergence from the fit, over the `free` directions (columns) in beta.

    It is the rise in the loss above its tangent at the fit. Where the outcome is the fitted mean
    or the link is canonical, that is exactly Kullback and Leibler's.
    """
    beta, gram = fit.posterior.beta, at.gram
    information = np.bincount(fit.design.subspace_of + 1, gram.diagonal())[1:]
    rho = np.minimum(fit.record.rho + np.log(_OF_PENALTY), np.log(_OF_INFORMATION * information))
    penalty = fit.design.penalty(rho)
    curvatures, axes = linalg.eigh(
        (hessian := free.T @ (gram + np.diag(penalty)) @ free), np.diag(hessian.diagonal() + TINY)
    )
    free = free @ (axes[:, curvatures > _FLAT] / np.sqrt(curvatures[curvatures > _FLAT]))
    ridge = (free.T * penalty) @ free
    start = held + free @ (free.T @ gram @ (beta - held))
    scale = scale or max((beta - start) @ gram @ (beta - start), 1e-300)

    @lru_cache(maxsize=1)
    def rise(*z: float) -> tuple[float, Array, Array]:
        step = np.sqrt(scale) * np.array(z)
        sums = fit.family.sums(rows, moved := start + free @ step)
        value = sums.loss - at.loss + at.score @ (moved - beta)
        if not np.isfinite(value):
            return np.inf, 0 * step, np.eye(len(step))
        slope = free.T @ (at.score - sums.score) + ridge @ step
        curvature = free.T @ sums.gram @ free + ridge
        return (value + step @ ridge @ step / 2) / scale, slope / np.sqrt(scale), curvature

    found = optimize.minimize(
        lambda z: rise(*z)[:2],
        np.zeros(free.shape[1]),
        jac=True,
        hess=lambda z: rise(*z)[2],
        method="trust-exact",
        options={"gtol": _CLOSE},
    )
    if not (np.isfinite(found.fun) and np.linalg.norm(found.jac) < 10 * _CLOSE):
        raise SSANOVAError(
            "The smaller model has no nearest fit, as happens when a mean is at the limit of its "
            "range. Fit it, and use compare()."
        )
    return max(float(found.fun - found.x @ ridge @ found.x / 2), 0.0) * scale


def _lost_share(fit: OneFit, whole: set[str], lines: set[str]) -> float:
    design, beta, source = fit.design, fit.posterior.beta, fit.pieces("project()", "Fit it again.")
    constants = {term.name for term in design.fitted_terms if not term.variables}
    if not constants:
        raise SSANOVAError("project() measures from a constant. Give the model its intercept.")
    groups = {item.name for item in fit.schema.groupings}
    staying = {it.name for it in design.terms if it.predictor or groups & {*it.variables}}
    # Each column of `directions` moves one coefficient of a term, and nothing else.
    kept, penalised = design.aliasing.kept, design.subspace_of >= 0
    directions = linalg.block_diag(
        linalg.inv(design.aliasing.transform[:, kept].T), np.eye(penalised.sum())
    )
    terms = [
        *design.null_terms[kept],
        *(it.term for it in design.penalised for _ in range(len(it))),
    ]
    held = directions @ (np.isin(terms, [*staying - constants]) * linalg.solve(directions, beta))
    build: Any = _Fitted(fit.posterior)
    rows: Rows = StreamedRows(source, build, design.block_rows)
    if isinstance(source, MemorySource) and len(source.overview) <= design.block_rows:
        rows = HeldRows(list(map_blocks(source.overview, build)))
    at, constant = fit.family.sums(rows, beta), np.isin(terms, [*constants])
    free = constant | np.isin(terms, [*whole - staying]) | np.isin(terms, [*lines]) & ~penalised
    if (free | np.isin(terms, [*staying])).all():
        return 0.0
    everything = _divergence(fit, rows, at, directions[:, constant], held, None)
    return min(_divergence(fit, rows, at, directions[:, free], held, everything) / everything, 1.0)


def project(fitted: Inference, formula: Any) -> float:
    whole, lines = _kept_terms(fitted, formula)
    with np.errstate(all="ignore"):
        return float(np.mean([_lost_share(fit, whole, lines) for fit in fitted.fits]))
