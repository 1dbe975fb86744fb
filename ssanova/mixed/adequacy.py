"""Noticing where Laplace's approximation has led a binary model astray.

With a rare outcome in small groups it has a false optimum, at a huge variance. The likelihood's
own optimum reproduces the share of events once the groups are averaged out, and that one does not.
"""

import numpy as np
from scipy.special import logit

from ssanova.design.latent import inadequacy
from ssanova.mixed.likelihood import Mixed
from ssanova.mixed.rows import whole
from ssanova.smoothing.problem import Fit

_HARMLESS = 2.0  # a standard deviation of eta; the false optimum has been seen at about 7
_NODES = np.linspace(-5, 5, 51)  # of a normal effect: all but a millionth of it, in fine steps
_MATERIAL = np.log(1.3)  # a log odds ratio between the shares that matters; tuned
_CLEAR = 3.0  # standard errors, which chance exceeds once in 400


@inadequacy.register
def _false_optimum(mixed: Mixed, fit: Fit) -> str | None:
    if not mixed.proportions or mixed.has_scale:
        return None
    effects = map(np.matmul, mixed.z.columns, mixed.design.roots(mixed.theta))
    spread = np.sqrt(sum(np.square(own).sum(axis=1) for own in effects))
    if spread.max() < _HARMLESS:
        return None
    block, mass = whole(fit.problem.rows), np.exp(-(_NODES**2) / 2)
    eta, weight = block.eta(fit.beta), block.count * block.precision
    means = (
        share * mixed.link.mean(eta + z * spread) for z, share in zip(_NODES, mass, strict=True)
    )
    mean = np.minimum(sum(means) / mass.sum(), 1)
    totals = (np.bincount(codes, weight * (block.y - mean)) for codes in mixed.z.codes)
    error = max(np.linalg.norm(own) for own in totals) / weight.sum()
    implied, observed = (float(np.average(item, weights=weight)) for item in (mean, block.y))
    is_clear = abs(implied - observed) > _CLEAR * error
    if not (is_clear and abs(logit(implied) - logit(observed)) > _MATERIAL):
        return None
    return (
        "Laplace's approximation has failed, as it can for a rare outcome in small groups: "
        f"the model implies events in {implied:.1%} of rows, and the data have them in "
        f"{observed:.1%}. The variance between groups and the effects are too large. Use "
        "cov_type='cluster' in place of the random effect."
    )
