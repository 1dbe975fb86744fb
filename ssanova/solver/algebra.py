"""Factoring the penalised information, X'WX + S."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array


class BreakdownError(ArithmeticError):
    """The information matrix is singular to working precision, or the fit is not valid."""


def cholesky(gram: Array, penalty: Array) -> Array:
    """Return the lower factor of ``gram + diag(penalty)``."""
    matrix = gram.copy()
    matrix.flat[:: len(matrix) + 1] += penalty
    factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if info or not np.isfinite(factor[-1, -1]):
        raise BreakdownError
    return factor


def solve(factor: Array, right: Array) -> Array:
    """Solve with a lower Cholesky factor."""
    return lapack.dpotrs(factor, right, lower=True)[0]


def invert(factor: Array) -> Array:
    """Return the inverse of the matrix that has this lower Cholesky factor."""
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


@dataclass(frozen=True, eq=False)
class Factored:
    """A Gram matrix and a diagonal penalty, with what follows from them when first needed."""

    gram: Array
    penalty: Array

    @cached_property
    def factor(self) -> Array:
        return cholesky(self.gram, self.penalty)

    @cached_property
    def inverse(self) -> Array:
        return invert(self.factor)

    @cached_property
    def edf(self) -> Array:
        """The diagonal of V G, by whichever formula does not cancel."""
        result = 1 - self.inverse.diagonal() * self.penalty
        small = np.flatnonzero(result < 1e-4)
        result[small] = np.maximum(np.einsum("ij,ij->i", self.inverse[small], self.gram[small]), 0)
        return result
