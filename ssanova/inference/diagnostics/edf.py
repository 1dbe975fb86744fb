"""Degrees of freedom of the components as they are drawn and tested, centred on the data.

The fit centres a product over the domain. Centring it on the data moves a part of it into the
terms below, and that part's degrees of freedom move with it.
"""

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.centring import Centring
from ssanova.design.design import as_block
from ssanova.inference.core.covariance import posterior_factor
from ssanova.inference.core.posterior import Posterior
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.matrix import Matrix
from ssanova.parallel import add_up


def edf_transfers(
    centring: Centring, posterior: Posterior, rho: Array, rows: Table
) -> dict[str, float]:
    """Return what each term gains, as the trace of the map from the outcome to its component."""
    design, terms = centring.design, centring.design.fitted_terms
    crossed = [term for term in terms if term.smooths and len(term.smooths + term.by) > 1]
    keys = {key for term in crossed for key in term.smooths}
    involved = [term for term in terms if keys & set(term.smooths)]
    if len(involved) < 2:
        return {}
    spans = rows.spans(posterior.raw_rows)
    parts = []
    for span in spans:
        block = as_block(design.matrix(rows[span]), rows[span])
        eta = posterior.predictors(rows[span], block.x)
        parts.append((block.x, posterior.family.outer_products(block, eta)))
    gram = add_up(x.loaded(own).gram(weights) for x, products in parts for own, weights in products)
    try:
        inverse = posterior_factor(design, gram, rho).inverse
    except BreakdownError:  # at a limit of the mean, which has its warning
        return {}
    before = dict.fromkeys(design.term_named, 0.0)
    for name in design.null_terms[design.aliasing.kept]:
        before[name] += 1
    shares = np.einsum("ij,ij->i", inverse, gram)
    for j, product in enumerate(design.penalised):
        before[product.term] += shares[design.subspace_of == j].sum()
    # The gains sum to zero, which gives that of the last term, the dearest to work out.
    gains = np.array([-before[term.name] for term in involved])
    for span, (x, products) in zip(spans, parts, strict=True):
        for position, term in enumerate(involved[:-1]):
            component = design.orthonormalised(centring.component(term, rows[span]))
            used = component.any(axis=1)
            for own, weights in products:
                loaded = Matrix(component, predictor_of=design.predictor_of).loaded(own).dense[used]
                gains[position] += np.vdot(loaded * weights, inverse[used] @ x.loaded(own).features)
    gains[-1] = -gains[:-1].sum()
    return {term.name: float(gain) for term, gain in zip(involved, gains, strict=True)}
