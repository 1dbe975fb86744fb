"""The one class in which estimates are returned."""

from __future__ import annotations

import re
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.columns import shown
from ssanova.errors import warn
from ssanova.habits import answers_habits
from ssanova.inference.core.band import Band
from ssanova.inference.core.minimum import Minimum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@answers_habits
class Estimate:
    """Estimates with their uncertainty, as returned by the methods of `SSANOVAResults`.

    Intervals for means and ratios are intervals on the link scale, transformed.
    """

    def __init__(self, band: Band) -> None:
        self._band = band

    @property
    def predicted(self) -> Array:
        """The estimates."""
        return self._band.predicted.copy()

    @property
    def se(self) -> Array:
        """Their standard errors; by the delta method for means and ratios."""
        return self._band.se.copy()

    @property
    def fmi(self) -> Array:
        """The fraction of the information that is missing; 0 unless fits were pooled."""
        return self._band.fmi.copy()

    @property
    def held(self) -> dict[str, Any]:
        """The values at which a ratio curve holds the variables that it depends on."""
        return dict(self._band.held)

    def __len__(self) -> int:
        return len(self._band.index)

    def conf_int(
        self, alpha: float = 0.05, simultaneous: bool = False, *, obs: bool = False
    ) -> Array:
        """Return intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover all the estimates at once, not each by itself.
        obs : bool
            Cover a new observation of unit weight, not the mean. For `get_prediction` only.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each estimate.
        """
        return self._band.interval(alpha, simultaneous, obs)

    def summary_frame(
        self, alpha: float = 0.05, simultaneous: bool = False, *, obs: bool = False
    ) -> pd.DataFrame:
        """Return the estimates as a table, indexed by the rows or by the grid values.

        Parameters
        ----------
        alpha, simultaneous
            As in `conf_int`.
        obs : bool
            Add ``obs_ci_lower`` and ``obs_ci_upper``, the interval for a new observation.

        Returns
        -------
        DataFrame
            With columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        columns = {"mean": self.predicted, "mean_se": self.se}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(alpha, simultaneous).T
        if obs:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self.conf_int(alpha, obs=True).T
        return pd.DataFrame(columns, self._band.index)

    def per(self, count: float) -> Estimate:
        """Return the rates, risks or differences per some number, such as 1,000.

        Parameters
        ----------
        count : float

        Returns
        -------
        Estimate
        """
        return Estimate(self._band.scaled(count))

    def minimum(self, alpha: float = 0.05) -> Minimum:
        """Locate the lowest point of a curve, and warn if it is at an end of the range.

        A whole cycle has no ends, and its interval may run into the cycle before or after.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the interval, which comes from posterior draws of the curve.

        Returns
        -------
        Minimum
        """
        found, axis = self._band.minimum(alpha), self._band.axis
        assert axis is not None
        if found.at_boundary:
            warn(
                f"The curve is lowest at an end of the range of {axis.summary.name}, so it has no "
                "turning point there."
            )
        places = pd.Series(shown(np.array(found[:3]), axis.summary.type)).tolist()
        return found._replace(location=places[0], lower=places[1], upper=places[2])

    def plot(
        self,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        xlim: Any = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Plot the estimates and intervals above the variable's histogram; ratios on a log axis.

        Parameters
        ----------
        alpha, simultaneous
            As in `conf_int`.
        xlim : "all" or pair, optional
            The range to show. By default, without tails beyond the 1st and 99th percentiles.
        ax, fig : matplotlib Axes or Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from ssanova.report.bands import plot_band

        return plot_band(self._band, alpha, simultaneous, ax, fig, xlim)

    def _shown(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return a title, the table under the names of what it holds, and any notes."""
        held = "".join(f", at {name} = {value}" for name, value in self.held.items())
        quantity = re.match(r"(\w+ ){0,2}(ratio|difference)\b", self._band.label.lower())
        columns = [quantity[0] if quantity else "estimate", "se", "95% lower", "95% upper"]
        notes = [f"Note: {note}" for note in self._band.notes]
        return self._band.title + held, self.summary_frame().set_axis(columns, axis=1), notes

    def __repr__(self) -> str:
        title, table, notes = self._shown()
        return "\n".join([title, repr(table), *(fill(note, 88) for note in notes)])

    def _repr_html_(self) -> str:
        from ssanova.report.escaping import html_text

        title, table, notes = self._shown()
        rows = table.to_html(max_rows=20, float_format="{:.4g}".format)
        return f"<p><b>{html_text(title)}</b></p>{rows}" + "".join(
            f"<p>{html_text(note)}</p>" for note in notes
        )
