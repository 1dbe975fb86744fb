"""The plots and the report of results: a facade over `report`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from ssanova.attributes import Attributes
from ssanova.inference.criterion_curves import criterion_curves
from ssanova.inference.points import observed_rows
from ssanova.inference.validation import diagnose
from ssanova.parallel import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Figures(Attributes):
    """The pictures of a fit."""

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Plot each component on the link scale, with its band.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all but the intercept.
        alpha : float
            One minus the coverage of the bands.
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.components import plot_components

        return plot_components(self._fitted, terms, alpha, ax, fig)

    def plot_sections(
        self,
        variable: str | None = None,
        by: Any = None,
        *,
        col: Any = None,
        row: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Plot the mean against one variable at levels of others, with bands and no offset.

        Parameters
        ----------
        variable : str, optional
            By default the first smooth's.
        by, col, row : str or dict, optional
            What differs between curves, columns of panels and rows of panels; as in `ratio_curve`.
        at : dict, optional
            Values for the remaining variables. By default the median or the commonest level.
        alpha : float
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.sections import plot_sections

        return plot_sections(self._fitted, variable, by, col, row, at, alpha, ax, fig)

    def plot_surface(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        col: Any = None,
        at: Mapping[str, Any] | None = None,
        max_se: float | None = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Plot contours of the mean, with no offset, blank where it is poorly known.

        Parameters
        ----------
        x, y : str, optional
            By default the variables of the first interaction, or the first two numeric ones.
        col, at
            As in `plot_sections`.
        max_se : float, optional
            Blank where the posterior standard deviation on the link scale is larger. By default,
            three times its least value on the surface.
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.sections import plot_surface

        return plot_surface(self._fitted, x, y, col, at, max_se, ax, fig)

    def plot_criterion(self, data: Any = None, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot the criterion against each log lambda, with the chosen value marked.

        Parameters
        ----------
        data : DataFrame, optional
            The fitted rows, for a loaded model.
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.checks import plot_criterion

        fitted = self._fitted
        source = (
            fitted.rows("plot_criterion()")
            if data is None
            else observed_rows(fitted, data, "plot_criterion()")
        )
        with one_blas_thread():
            return plot_criterion(criterion_curves(fitted, source), self.method, ax, fig)

    def plot_diagnostics(self, data: Any = None, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot randomised quantile residuals, calibration and leverage, in four panels.

        Parameters
        ----------
        data : DataFrame, optional
            The fitted rows, for a loaded model; or a sample of them, for a Dask model.
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.checks import plot_diagnostics

        rows = observed_rows(self._fitted, data, "plot_diagnostics()")
        with one_blas_thread():
            return plot_diagnostics(diagnose(self._fitted, rows.overview), ax, fig)

    def report(self, path: str | PathLike[str], *, title: str | None = None) -> None:
        """Write one self-contained HTML file: the sample, model, tables, figures and methods.

        Parameters
        ----------
        path : str or Path
        title : str, optional
        """
        from ssanova.report.page import write_report

        write_report(self._fitted, path, title)
