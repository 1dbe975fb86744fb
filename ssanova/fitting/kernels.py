"""The kernels that the default averages over, beside the one that a subspace's penalty stands for.

A cubic spline is rough or smooth, in its own units or locally. A product of splines is rough in
all of them or smooth in all, under the penalties that they have.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Basis
from ssanova.kernels.curvature import Curvature
from ssanova.smoothing.averaging import Kernel

_SMOOTH = np.log(30.0)  # the prior log odds of a smooth kernel against a rough one; tuned


def other_kernels(basis: Basis, compared: Mapping[str, float], j: int) -> Iterator[Kernel]:
    """Yield those of a subspace; `compared` has the prior log odds of each open local penalty."""
    design, recipes = basis.design, basis.structure.recipes
    product = design.penalised[j]
    found = {
        key: recipes[key].curvature(design.marginals[key], part)
        for key, part in zip(product.keys, product.parts, strict=True)
        if key in recipes
    }
    curves = {key: item for key, item in found.items() if item is not None}
    if not curves or design.random[j]:
        return

    def covariance(prior: Callable[..., Array], swapped: bool) -> Array:
        local = {key: recipes[key].bandwidth for key in curves if recipes[key].local != swapped}
        return product.covariance({key: prior(curves[key], local.get(key)) for key in curves})

    yield Kernel(_SMOOTH, covariance(Curvature.smooth, False))
    key, *others = curves
    if key in compared and not others:
        odds = -compared[key] if recipes[key].local else compared[key]
        yield Kernel(odds, covariance(Curvature.rough, True))
        yield Kernel(odds + _SMOOTH, covariance(Curvature.smooth, True))
