"""Guards on cross-validation, which can fall to interpolation or be ruled by a few rows."""

from __future__ import annotations

import numpy as np

from ssanova.arrays import Array
from ssanova.design.basis import Basis
from ssanova.kernels.marginal import NULL
from ssanova.solver.criteria import Gacv
from ssanova.solver.problem import Fit
from ssanova.solver.working import WorkingModel

_MOST_GROWTH = 8
_HARMLESS_EDF = 6
_MOST_COMPLEXITY = 20


def floor_for(basis: Basis, fit: Fit) -> Array:
    """Return the rho at which each smooth has several times its present degrees of freedom."""
    decays = []  # the degrees of freedom grow as the penalty to the power -1 / decay
    for subspace in basis.subspaces:
        parts = zip(subspace.keys, subspace.parts, strict=True)
        used = [basis.structure.recipes[key] for key, part in parts if part != NULL]
        rates = [2 * item.order / len(item.inputs) for item in used if item.finite is None]
        decays.append(min(rates, default=np.inf))
    present = np.minimum(fit.rho, fit.problem.start(fit.sums.gram))
    return present - np.log(_MOST_GROWTH) * np.array(decays)


def fenced(fit: Fit) -> Array:
    """Return which subspaces the floor kept from running on."""
    problem = fit.problem
    rough = fit.edf @ problem.members > _HARMLESS_EDF
    return problem.free & (fit.rho < problem.floor + 0.05) & rough


def swamped(fit: Fit) -> bool:
    """Whether GACV's complexity term, which should be of the order of the edf, is far from it."""
    point = WorkingModel(fit, Gacv()).at(fit.rho)
    return not 0 < point.value - point.totals.loss < _MOST_COMPLEXITY * point.totals.edf
