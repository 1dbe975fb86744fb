"""Tikhonov regularisation of equations of the first kind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ssanova.arrays import Array
from ssanova.control import DEFAULT, Tolerance
from ssanova.data.columns import check_values
from ssanova.errors import SSANOVAError, check_choice, check_count, check_positive, warn
from ssanova.inference.core.degrees import critical_value
from ssanova.kernels.marginal import triangle
from ssanova.likelihoods.registry import NAMED
from ssanova.linalg.cholesky import BreakdownError
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block, HeldRows
from ssanova.parallel import one_blas_thread
from ssanova.smoothing import direct
from ssanova.smoothing.criteria import Gcv, Reml, Ubr
from ssanova.smoothing.objectives import Converged, LeaveOneOut, Objective
from ssanova.smoothing.pirls import pirls
from ssanova.smoothing.problem import Fit, Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXACT = Tolerance(DEFAULT.exact)
_GAUSSIAN = NAMED["gaussian"]


@dataclass(frozen=True, eq=False)
class Regularized:
    """A regularised solution, as returned by `regularize`.

    Attributes
    ----------
    grid : ndarray
        Where the solution is given: the quadrature points, or the matrix's column numbers.
    solution, se : ndarray
        The estimate, and its Bayesian standard errors.
    fittedvalues : ndarray
        The operator applied to the solution.
    lam, score, edf, scale : float
        The smoothing parameter, the criterion, the trace of the influence matrix and the variance.
    """

    grid: Array
    solution: Array
    se: Array
    fittedvalues: Array
    lam: float
    score: float
    edf: float
    scale: float

    def plot(self, *, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Figure:
        """Plot the solution with its band.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the band.
        ax, fig : matplotlib Axes or Figure, optional

        Returns
        -------
        Figure
        """
        from ssanova.report import canvas, checks

        limits = self.solution[:, None] + critical_value(alpha, None) * self.se[:, None] * [-1, 1]
        return canvas.figure_of(
            checks.plot_function(self.grid, self.solution, "s", "Solution f(s)", limits, ax, fig)
        )


def _finite(name: str, values: Any, dimensions: int) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"{name} must be numbers ({error}). Convert it.") from error
    if array.ndim != dimensions or not array.size:
        raise SSANOVAError(
            f"{name} has shape {array.shape}. Pass a {'vector' if dimensions == 1 else 'matrix'}."
        )
    check_values(name, array, ~np.isfinite(array), "Correct or drop these values.")
    return array


def _discretised(operator: Any, t: Any, domain: Any, size: int) -> tuple[Array, Array, float]:
    """Return the matrix, its grid and the grid's spacing; a kernel is integrated by midpoints."""
    if not callable(operator):
        matrix = _finite("operator", operator, 2)
        if t is not None:
            raise SSANOVAError("t= is for a kernel function. With a matrix, leave it out.")
        return matrix, np.arange(matrix.shape[1], dtype=float), 1.0
    if t is None:
        raise SSANOVAError(
            "A kernel function K(t, s) needs the points at which y was observed. Pass t=."
        )
    check_count("size", size, 5)
    ends, points = _finite("domain", domain, 1), _finite("t", t, 1)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise SSANOVAError(f"domain={domain!r} must be a lower end and then an upper end.")
    spacing = (ends[1] - ends[0]) / size
    grid = ends[0] + spacing * (np.arange(size) + 0.5)
    kernel = _finite("The kernel", operator(*np.meshgrid(points, grid, indexing="ij")), 2)
    return kernel * spacing, grid, spacing


def _features(size: int, order: int, spacing: float) -> tuple[Array, Array]:
    """Return the null space, and features for which the penalty is the identity."""
    null = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order, increasing=True))[0]
    features = np.eye(size)[:, order:]
    for _ in range(order):
        features = np.cumsum(features, axis=0)
    return null, (features - null @ (null.T @ features)) * spacing ** (order - 0.5)


def _basis(matrix: Array, order: int, spacing: float) -> Array:
    """Return the solution's basis. Its information is diagonal, so squaring loses nothing."""
    null, features = _features(matrix.shape[1], order, spacing)
    root = triangle(matrix @ np.hstack([null, features]))
    seen = np.linalg.matrix_rank(root[:order, :order], 1e-12 * np.abs(matrix).max()) if order else 0
    if seen < order or not root[order:, order:].any():
        raise SSANOVAError(
            f"The operator is zero, or loses a polynomial that order={order} leaves free. "
            "Lower the order."
        )
    free = null @ np.linalg.inv(root[:order, :order])
    rotation = np.linalg.svd(root[order:, order:])[2].T
    return np.hstack([free, (features - free @ root[:order, order:]) @ rotation])


def _choose(fit: Fit, objective: Objective) -> tuple[Fit, bool]:
    """Scan the whole range, since ill-posed problems have several minima, and polish the best."""
    lower, upper = fit.problem.bounds(fit.sums.gram)
    best, lowest, floor = fit, np.inf, upper
    for rho in np.arange(upper[0], lower[0], -0.7):
        fit = pirls(fit.with_rho(np.array([rho])), _EXACT)[0]
        if fit.problem.count - fit.edf.sum() < 1:
            break
        floor, value = fit.rho, objective.value(fit)
        if value < lowest:
            best, lowest = fit, value
    polished = best
    if floor[0] < best.rho[0] < upper[0] - 15:
        polished = direct.quasi_newton(direct.Trials(best, objective, -np.inf, True))[0]
    interpolates = best.rho[0] == floor[0] and best.edf.sum() > best.problem.count - 2
    return (polished if abs(polished.rho[0] - best.rho[0]) < 1.4 else best), interpolates


def regularize(
    operator: Any,
    y: Any,
    *,
    t: Any = None,
    domain: tuple[float, float] = (0.0, 1.0),
    order: int = 0,
    method: str = "gcv",
    lam: float | None = None,
    scale: float | None = None,
    size: int = 200,
) -> Regularized:
    r"""Solve :math:`y(t) = \int K(t, s) f(s) ds + \epsilon` for f: Wahba (1976), section 5.

    Minimises :math:`(1/n) \sum_i (y_i - (Kf)(t_i))^2 + \lambda \int (f^{(m)})^2`. For a matrix the
    integral is the sum of squared differences of order m, so order 0 is ridge regression.

    Parameters
    ----------
    operator : matrix or callable
        A row for each observation, or a function ``K(t, s)`` that accepts arrays.
    y : array_like
    t : array_like, optional
        For a kernel function, the points at which y was observed.
    domain : (float, float)
        For a kernel function, the range of s.
    order : {0, 1, 2, 3}
        The derivative m that is penalised.
    method : {"gcv", "gml", "press", "ubr"}
    lam : float, optional
        A fixed smoothing parameter.
    scale : float, optional
        The variance of the noise, which "ubr" needs.
    size : int
        For a kernel function, the number of quadrature points.

    Returns
    -------
    Regularized
    """
    check_choice("method", method, ("gcv", "gml", "reml", "press", "ubr"))
    check_count("order", order, 0)
    for name, value in (("lam", lam), ("scale", scale)):
        if value is not None or (name, method) == ("scale", "ubr"):
            check_positive(name, value)
    outcome, (matrix, grid, spacing) = _finite("y", y, 1), _discretised(operator, t, domain, size)
    count = len(outcome)
    if len(matrix) != count or order > min(3, len(grid) - 1, count - 2):
        raise SSANOVAError(
            f"The operator has shape {matrix.shape}, y has {count} values and order={order}. Give "
            "a row for each value, and an order of at most 3 that is below the size of the "
            "problem."
        )
    with one_blas_thread():
        basis = _basis(matrix, order, spacing)
        block = Block(
            Matrix((matrix @ basis).T), outcome, np.zeros(count), np.ones(count), np.ones(count)
        )
        fixed = np.log([np.nan if lam is None else count * lam])
        groups = np.repeat([-1, 0], [order, len(grid) - order])
        problem = Problem(
            HeldRows([block]), groups, count, fixed, 1e-29 * float(outcome @ outcome) + 1e-300
        )
        fit = Fit.at(problem, _GAUSSIAN, np.zeros(len(grid)), np.nan_to_num(fixed))
        criterion = {"gcv": Gcv(), "ubr": Ubr(1.0, scale or 1.0)}.get(
            method, Reml(scale, 0.0, order)
        )
        objective = LeaveOneOut() if method == "press" else Converged(criterion)
        try:
            fit, interpolates = (
                _choose(fit, objective) if lam is None else (pirls(fit, _EXACT)[0], False)
            )
        except BreakdownError as error:
            raise SSANOVAError(
                f"The problem is singular to working precision at lam={lam}. Raise lam."
            ) from error
        if interpolates:
            warn(
                f"{method.upper()} chose to interpolate y, so the solution may be mostly noise. "
                "Try method='gml', or set lam=."
            )
        variance = scale or fit.scale
        se = np.sqrt(variance * np.einsum("ij,ij->i", basis @ fit.factor.inverse, basis))
        solution, chosen = basis @ fit.beta, float(np.exp(fit.rho[0]) / count)
        score, edf = float(objective.reported(fit, 0.0)), float(fit.edf.sum())
        return Regularized(grid, solution, se, matrix @ solution, chosen, score, edf, variance)
