"""Factoring the penalised information, X'WX + S."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from ssanova.arrays import Array

_CANCELLED = 1e-7  # a difference from 1 that is this small has lost half its digits


class BreakdownError(ArithmeticError):
    """The information matrix is singular to working precision, or the fit is not valid."""


def cholesky(gram: Array, penalty: Array | float) -> Array:
    """Return the lower factor of ``gram + diag(penalty)``."""
    matrix = gram.copy()
    matrix.flat[:: len(matrix) + 1] += penalty
    factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if info or not np.isfinite(factor[-1, -1]):
        raise BreakdownError
    return factor


def solve(factor: Array, right: Array) -> Array:
    """Solve with a lower Cholesky factor."""
    if right.ndim == 1:
        return blas.dtrsv(factor, blas.dtrsv(factor, right, lower=True), lower=True, trans=True)
    return lapack.dpotrs(factor, right, lower=True)[0]


def invert(factor: Array) -> Array:
    """Return the inverse of the matrix that has this lower Cholesky factor."""
    return _squared(lapack.dtrtri(factor, lower=True)[0])


def _squared(root: Array) -> Array:
    """Return R'R for a lower triangle, with a third of a full product's multiplications."""
    half = lapack.dlauum(root, lower=True)[0]
    result = half + half.T
    result.flat[:: len(result) + 1] = half.diagonal()
    return result


@dataclass(frozen=True, eq=False)
class Factor:
    """X'WX + S, for a diagonal S, with what follows from it when first needed."""

    gram: Array
    penalty: Array

    @cached_property
    def lower(self) -> Array:
        return cholesky(self.gram, self.penalty)

    def solve(self, right: Array) -> Array:
        return solve(self.lower, right)

    @property
    def is_positive(self) -> bool:
        try:
            return self.lower is not None
        except BreakdownError:
            return False

    @property
    def logdet(self) -> float:
        return float(2 * np.log(self.lower.diagonal()).sum())

    @cached_property
    def root(self) -> Array:
        """R, lower triangular, such that the inverse is R'R."""
        return lapack.dtrtri(self.lower, lower=True)[0]

    @cached_property
    def inverse(self) -> Array:
        return _squared(self.root)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the inverse, at less than half its cost."""
        return np.einsum("ij,ij->j", self.root, self.root)

    @cached_property
    def edf(self) -> Array:
        """The diagonal of V G, by whichever formula does not cancel."""
        result = 1 - self.variances * self.penalty
        if len(small := (result < _CANCELLED).nonzero()[0]):
            rows = self.root[:, small].T @ self.root
            result[small] = np.maximum(np.einsum("ij,ij->i", rows, self.gram[small]), 0)
        return result
