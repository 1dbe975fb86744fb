"""How well a model predicts held-out rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssanova.errors import SSANOVAError, check_positive, muted, warn
from ssanova.inference.validation import bins, measures
from ssanova.inference.validation.held_out import HeldOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(HeldOut):
    """Measures of prediction, as returned by `SSANOVAResults.evaluate` and `validate`.

    Attributes
    ----------
    nobs, dropped
        The rows used, and the rows dropped for missing values.
    log_loss : float
        Minus the mean log likelihood: per trial for a binomial, per event for a partial
        likelihood, and otherwise per row. By a horizon, it is that of the event by then.
    calibration : DataFrame
        Predicted and observed means by quantile of the prediction, with 95% intervals. For counts
        with an exposure they are rates, beside the `expected` and observed `events`.
    threshold : float
        The probability, or the rate, at or above which a row is called an event.
    sensitivity, specificity, auc : float or None
        For a binary outcome, or an event by a horizon.
    concordance : float or None
        Harrell's C for a Cox model, the same within sets for a matched study, and otherwise `auc`.
    roc : DataFrame or None
        For a binary outcome, the sensitivity and specificity at every threshold.
    method : str
        How `validate` left rows out.
    """

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the measures that the outcome has, with intervals.

        The slope and intercept of calibration are on the scale of the logit for a probability, of
        the log for a count or a positive mean, and of the log cumulative hazard by a horizon. The
        intercept is that with the slope held at 1. So they should be 1 and 0.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            For ``auc``, ``brier``, ``calibration_slope``, ``calibration_intercept`` and
            ``observed_over_expected``: ``value``, ``se``, ``lower`` and ``upper``.
        """
        check_positive("alpha", alpha, 1)
        if doubt := self._sample.units.doubt:
            warn(doubt)
        return measures.summary(self._sample, alpha, self._overfitting)

    @property
    def calibration_curve(self) -> pd.DataFrame | None:
        """A spline of the ``observed`` mean against the ``predicted``, with a 95% band.

        It is None if the predictions are constant, or separate the outcomes.
        """
        return measures.calibration_curve(self._sample)

    @property
    def net_benefit(self) -> pd.DataFrame | None:
        """By threshold of risk, the net benefit of the ``model``, ``treat_all`` and ``treat_none``.

        It is None unless the predictions are risks.
        """
        forecasts = self._sample.forecasts
        return bins.net_benefit(self._sample) if forecasts.is_risk and forecasts.ranks else None

    def plot_net_benefit(self, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot the decision curve: treating by the model, against treating all or none.

        Parameters
        ----------
        ax, fig : matplotlib Axes or Figure, optional

        Returns
        -------
        Figure
        """
        from ssanova.report.checks import plot_net_benefit

        if (table := self.net_benefit) is None:
            raise SSANOVAError(
                "Net benefit is for a risk. Use a binary outcome, pass time= for time to event, "
                "or name a level=."
            )
        return plot_net_benefit(table, self._sample.forecasts.when, ax, fig)

    def plot(self, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot calibration and, for a binary outcome, sensitivity, specificity and the ROC curve.

        Parameters
        ----------
        ax, fig : matplotlib Axes (one for each panel) or Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from ssanova.report.checks import plot_held_out

        return plot_held_out(self, self.calibration_curve, ax, fig)

    def _heading(self) -> list[str]:
        when = self._sample.forecasts.when
        lines = [f"Validated by {self.method}"] * bool(self.method) + [f"Risk{when}"] * bool(when)
        lines.append(
            f"Log loss {self.log_loss:.4f} on {self.nobs:,.0f} rows ({self.dropped:,} dropped)"
        )
        if self.auc is not None:
            lines.append(
                f"AUC {self.auc:.3f}; at {self.threshold:g}, sensitivity {self.sensitivity:.3f} "
                f"and specificity {self.specificity:.3f}"
            )
        elif self.concordance is not None:
            lines.append(f"Concordance {self.concordance:.3f}")
        return [*lines, *filter(None, [self._sample.units.doubt])]

    def _tables(self) -> list[pd.DataFrame]:
        with muted():  # the heading has the doubt
            return [self.summary_frame().round(4), self.calibration.round(4)]

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self._heading()), *map(repr, self._tables())])

    def _repr_html_(self) -> str:
        from ssanova.report.escaping import html_text

        tables = "".join(table.to_html() for table in self._tables())
        return f"<p>{'<br>'.join(map(html_text, self._heading()))}</p>{tables}"
