"""The kernels that the default averages over, beside the one that a subspace's penalty stands for.

A cubic spline is rough or smooth, in its own units or locally; or it is two lines that meet. A
product of splines is rough in all of them or smooth in all, under the penalties that they have.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Basis
from ssanova.kernels.curvature import Curvature
from ssanova.kernels.marginal import SOLO
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam
from ssanova.smoothing.kernels import Kernel, Kernels

# The prior log odds of a smooth kernel, and of a kink anywhere, against a rough one; tuned.
_SMOOTH, _KINK = np.log(30.0), np.log(6.0)


@seam
def charts_growth(family: Likelihood) -> bool:
    """Whether a curve is as likely as not to change fastest at its start, as one of age does."""
    return False


def other_kernels(
    family: Likelihood, basis: Basis, compared: Mapping[str, float], j: int
) -> Kernels | None:
    """Return those of a subspace; `compared` has the prior log odds of each open local penalty."""
    design, recipes = basis.design, basis.structure.recipes
    product = design.penalised[j]
    for key, part in zip(product.keys, product.parts, strict=True):
        if key in recipes and part == SOLO and (own := recipes[key].other_priors()):
            kernels = [Kernel(odds, product.covariance({key: item})) for odds, item in own]
            return Kernels(kernels, np.zeros((len(product), 0)), 0.0)
    found = {
        key: recipes[key].curvature(design.marginals[key], part)
        for key, part in zip(product.keys, product.parts, strict=True)
        if key in recipes
    }
    curves = {key: item for key, item in found.items() if item is not None}
    if not curves or design.random[j]:
        return None

    def covariance(prior: Callable[..., Array], swapped: bool) -> Array:
        local = {key: recipes[key].bandwidth for key in curves if recipes[key].local != swapped}
        return product.covariance({key: prior(curves[key], local.get(key)) for key in curves})

    kernels = [Kernel(_SMOOTH, covariance(Curvature.smooth, False))]
    (key, *others), odds, kinks = curves, -np.inf, np.zeros((len(product), 0))
    if key in compared and not others:
        odds = -compared[key] if recipes[key].local else compared[key]
        kernels.append(Kernel(odds, covariance(Curvature.rough, True)))
        kernels.append(Kernel(odds + _SMOOTH, covariance(Curvature.smooth, True)))
    if charts_growth(family) and not others and not curves[key].periodic:
        growth = curves[key].growth(recipes[key].bandwidth)
        kernels.append(Kernel(0.0, product.covariance({key: growth})))
    if product.keys == (key,) and product.mixing is None and not curves[key].periodic:
        least, _, *places, _, greatest = recipes[key].bandwidth.percentiles
        inside = np.array([place for place in places if least < place < greatest])
        kinks = curves[key].kinks(inside)[product.index[:, 0]]
    return Kernels(kernels, kinks, _KINK + np.logaddexp(0, odds))
