"""What every marginal provides, and the rotation to eigenfeatures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ssanova.arrays import Array
from ssanova.kernels.local import Bandwidth

NULL, SOLO, JOINT = range(3)
# The leading eigenvalues that must be accurate: a few more than the 20 that a first basis takes.
_RESOLVED = 24


class Range(NamedTuple):
    """The ends of a variable, and the share of their distance by which a value may pass them."""

    low: float
    high: float
    slack: float


@dataclass(frozen=True, eq=False)
class Marginal(ABC):
    """Functions of one variable, or of a few, in three parts.

    NULL holds the unpenalised functions, less the constant. SOLO and JOINT each hold features
    whose penalty is the sum of squared coefficients. JOINT features obey the papers' side
    conditions, and multiply other penalised features. SOLO features serve subspaces with no other
    penalised marginal. There a feature's null-space part is free, so they are made orthogonal to
    the null space over the data, which keeps the fit well conditioned.

    A subclass is marked `@saved`. Callers ask what they need to know of it, and never its class.
    """

    exchangeable: ClassVar[bool] = False  # its levels are groups, sampled from a population
    is_curve: ClassVar[bool] = False  # its functions are curves in one number
    is_linear: ClassVar[bool] = False  # its functions are its variables, so it is shown by slopes
    is_isotropic: ClassVar[bool] = False  # a unit of each variable is the same distance

    sizes: tuple[int, int, int]

    @abstractmethod
    def is_consistent(self, levels: Sequence[int]) -> bool:
        """Whether its arrays, once loaded, fit its sizes and its variables' numbers of levels."""

    def has_order(self, order: float) -> bool:
        """Whether its arrays, once loaded, are those of a penalty on this derivative."""
        return True

    def ranges(self, strict: bool) -> Sequence[Range]:
        """Return, for each variable, the range beyond which it is extrapolated; or else nothing.

        `strict` asks for one even if values beyond it only wrap round.
        """
        return ()

    def line(self) -> Array | None:
        """Return the coefficients that make x, up to a constant, if it is a basis that has any."""
        return None

    def learnt_basis(self) -> Array | None:
        """Return what two fits must share for its reported coefficients to mean the same."""
        return None

    def predictors(self) -> Array | None:
        """Return the linear predictor that each function puts a column in, if it does that."""
        return None

    @property
    def has_local_penalty(self) -> bool:
        return False

    def start(self, part: int) -> int:
        """Return the position of a part's first function."""
        return sum(self.sizes[:part])

    @abstractmethod
    def evaluate(self, *x: Array) -> Array:
        """Return every function (rows) at every point (columns)."""

    def null_space(self, *x: Array) -> Array:
        """Return the NULL functions alone."""
        return self.evaluate(*x)[: self.sizes[NULL]]

    def total(self, weights: Array, *x: Array) -> Array:
        """Return each function's weighted sum over the points."""
        return self.evaluate(*x) @ weights

    def pieces(self) -> Array | None:
        """Return the functions as polynomials with axes (piece, power, function), or None."""
        return None

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return each point's piece, and its argument in that piece's polynomials."""
        raise NotImplementedError

    def domain_mean(self) -> Array | None:
        """Return each function's average over the domain; None if the data are the domain."""
        return None

    def truncated(self, solo: int, joint: int) -> Marginal:
        """Keep at least this many leading features of each part."""
        return self

    def _leading(self, solo: int, joint: int) -> Array:
        first = self.start(JOINT)
        return np.concatenate([np.arange(self.sizes[NULL] + solo), np.arange(first, first + joint)])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean square over the data of each feature in one part, and its claim to be kept."""

    strength: Array
    priority: Array


@dataclass(frozen=True, eq=False)
class Expansion:
    """A marginal with all the features its knots allow.

    `spectra` is empty for a marginal that is never truncated. `lost` is the mean prior variance
    at the data that the knots cannot represent. A spline can be `repenalised` on the same knots.
    """

    marginal: Marginal
    spectra: dict[int, Spectrum]
    knots: int = 0
    lost: float = 0.0
    repenalised: Callable[[Bandwidth | None, bool, int], Expansion] | None = None

    @cached_property
    def _last(self) -> dict[tuple[int, int], Marginal]:
        return {}

    def truncated(self, solo: int, joint: int) -> Marginal:
        """Truncate the marginal, giving the same object for as long as the sizes stay the same."""
        if (solo, joint) not in self._last:
            self._last.clear()
            self._last[solo, joint] = self.marginal.truncated(solo, joint)
        return self._last[solo, joint]


def triangle(matrix: Array) -> Array:
    """Return the square factor R of a QR decomposition, with rows of zeros if it is short."""
    size = matrix.shape[1]
    upper = np.zeros((size, size))
    if matrix.size:
        packed = lapack.dgeqrf(matrix, lwork=64 * size)[0][:size]
        upper[: len(packed)] = np.triu(packed)
    return upper


def principal_axes(root: Array, rank: int | None = None) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of ``root' root``, largest first.

    No more than `rank` of them can be positive.
    """
    values, vectors = np.linalg.eigh(root.T @ root)
    values, leading = values[::-1], min(len(values), rank or len(values), _RESOLVED)
    if values[leading - 1] > 1e-10 * values[0]:
        return np.maximum(values, 0.0), vectors[:, ::-1]
    # A far outlier spreads the eigenvalues beyond what the squared matrix can resolve.
    _, singular, axes = np.linalg.svd(triangle(root))
    return singular**2, axes.T


def regress(null: Array, features: Array) -> tuple[Array, Array]:
    """Return the coefficients of features (columns) on a null space, and their residuals."""
    left, singular, right, _ = lapack.dgesdd(null, full_matrices=False)
    seen = singular > 1e-15 * singular[0]
    explained = left[:, seen].T @ features
    return (right[seen].T / singular[seen]) @ explained, features - left[:, seen] @ explained
