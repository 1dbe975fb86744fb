"""Wahba's periodic spline estimate of a density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType, check_values, read_like
from ssanova.errors import SSANOVAError, check_positive, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FREQUENCIES = 1024  # a round limit, since each costs a pass over the sample
_GRID = 16 * _MOST_FREQUENCIES  # points of the table: enough to each wave to interpolate linearly
# Of the sample's range, added at each end so that the estimate can fall to zero before it wraps
# round. It is a rule of thumb.
_MARGIN = 0.15


class Density:
    """A density estimate, as returned by `density`.

    Attributes
    ----------
    lam : float
        The smoothing parameter, for the domain mapped to [0, 1].
    domain : tuple of float
    """

    def __init__(
        self, values: Array, lam: float, domain: tuple[float, float], sample: Array, name: str
    ) -> None:
        self.lam, self.domain = lam, domain
        self._points, self._values = np.linspace(*domain, len(values)), values
        self._histogram = np.histogram(
            sample, min(int(2 * len(sample) ** (1 / 3)) + 8, 80), domain, density=True
        )
        self._name = name

    def pdf(self, t: Any) -> Any:
        """Evaluate the density, which is zero outside the domain.

        Parameters
        ----------
        t : float or array_like

        Returns
        -------
        float or ndarray
        """
        return np.interp(t, self._points, self._values, left=0.0, right=0.0)

    def plot(self, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot the density over a histogram of the sample.

        Parameters
        ----------
        ax, fig : matplotlib Axes or Figure, optional

        Returns
        -------
        Figure
        """
        from ssanova.report import canvas, checks

        ax = checks.plot_function(
            self._points[::16], self._values[::16], self._name, "Density", None, ax, fig
        )
        ax.stairs(*self._histogram, fill=True, color=canvas.ink(), alpha=0.15)
        return canvas.figure_of(ax)


def _fourier(u: Array, count: int) -> Array:
    """Return the sample Fourier coefficients at the frequencies from 1 to `count`."""
    turn, wave = np.exp(-2j * np.pi * u), np.ones(len(u), dtype=complex)
    result = np.empty(count, dtype=complex)
    for frequency in range(count):
        wave *= turn
        result[frequency] = wave.mean()
    return result


def _choose_lambda(coefficients: Array, roughness: Array, size: int) -> tuple[float, bool]:
    """Minimise GCV; also say whether it was still falling at the roughest fit tried."""
    from scipy.optimize import minimize_scalar

    # Frequencies too high to compute are removed whole, and have the power of pure noise.
    power, beyond = np.abs(coefficients) ** 2, size // 2 - len(coefficients)

    def gcv(log_lam: float) -> float:
        removed = 1 / (1 + np.exp(-log_lam) / roughness)
        return float((removed**2 @ power + beyond / size) / (removed.sum() + beyond) ** 2)

    # GCV has a spurious minimum near interpolation, so at least half the frequencies are removed.
    grid = np.linspace(
        -np.log(roughness[(len(roughness) - 1) // 2]), np.log(1e3 / roughness[0]), 200
    )
    best = int(np.argmin([gcv(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(minimize_scalar(gcv, bounds=bounds, method="bounded").x)), best == 0


def _nearest_density(values: Array) -> Array:
    """Return the nearest values in mean square that are not negative and average 1."""
    ordered = np.sort(values)[::-1]
    shifts = (np.cumsum(ordered) - len(values)) / np.arange(1, len(values) + 1)
    return np.maximum(values - shifts[ordered > shifts][-1], 0.0)


def density(
    x: Any, domain: tuple[float, float] | None = None, *, lam: float | None = None
) -> Density:
    r"""Estimate a density by a periodic cubic spline: Wahba (1976), section 4.

    The sample's Fourier coefficients are damped by :math:`1 / (1 + \lambda (2 \pi \nu)^4)`, with
    lambda chosen by GCV. Where the result dips below zero it is replaced by the nearest true
    density, which can only reduce its integrated squared error.

    Parameters
    ----------
    x : array_like
        The sample. Missing values are left out.
    domain : (float, float), optional
        The estimate joins up smoothly at the two ends. By default, the range of the sample with a
        margin on each side.
    lam : float, optional
        A fixed smoothing parameter.

    Returns
    -------
    Density
    """
    name = str(getattr(x, "name", None) or "x")
    if np.ndim(x) != 1:
        raise SSANOVAError(f"{name} has shape {np.shape(x)}. Pass one column of numbers.")
    sample = read_like(pd.Series(x), name, ColumnType("number"))
    sample = sample[~np.isnan(sample)]
    check_values(name, sample, np.isinf(sample), "Correct these values, or make them missing.")
    if (count := len(np.unique(sample))) < 5:
        raise SSANOVAError(
            f"{name} has {count} distinct values, and a density needs at least 5. Tabulate it "
            "instead."
        )
    margin = _MARGIN * np.ptp(sample)
    wide = (sample.min() - margin, sample.max() + margin)
    ends = np.asarray(wide if domain is None else domain, dtype=float)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise SSANOVAError(f"domain={domain!r} must be a lower end and then an upper end.")
    low, high = ends.tolist()
    outside = (sample < low) | (sample > high)
    check_values(name, sample, outside, f"That is outside domain={domain}: widen it.")

    # Rounded data repeat their low frequencies above the one that their spacing can resolve.
    resolvable = max(int((high - low) / np.diff(np.unique(sample)).min() / 2), 2)
    coefficients = _fourier(
        (sample - low) / (high - low), min(len(sample) // 2, _MOST_FREQUENCIES, resolvable)
    )
    roughness = (2 * np.pi * np.arange(1, len(coefficients) + 1)) ** 4.0
    if lam is None:
        lam, unsettled = _choose_lambda(coefficients, roughness, len(sample))
        if unsettled:
            warn(
                f"GCV wants a rougher density of {name} than the sample supports. Look for ties "
                "or outliers, or set lam=."
            )
    check_positive("lam", lam)
    values = _nearest_density(
        np.fft.irfft(np.append(1, coefficients / (1 + lam * roughness)), _GRID) * _GRID
    )
    return Density(
        np.append(values, values[0]) / (high - low), float(lam), (low, high), sample, name
    )
