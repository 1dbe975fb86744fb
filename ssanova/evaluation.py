"""How well a model predicts held-out rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ssanova.inference.diagnostics.validation import HeldOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(HeldOut):
    """Measures of prediction, as returned by `SSANOVAResults.evaluate`.

    Attributes
    ----------
    nobs, dropped
        The rows used, and the rows dropped for missing values.
    log_loss : float
        Minus the mean log likelihood: per trial for a binomial, per event for a partial
        likelihood, and otherwise per row.
    calibration : DataFrame
        Predicted and observed means by quantile of the prediction, with 95% intervals. For counts
        with an exposure they are rates, beside the `expected` and observed `events`.
    threshold : float
        The probability, or the rate, at or above which a row is called an event.
    sensitivity, specificity, auc : float or None
        For a binary outcome.
    concordance : float or None
        Harrell's C for a Cox model, the same within sets for a matched study, and otherwise `auc`.
    roc : DataFrame or None
        For a binary outcome, the sensitivity and specificity at every threshold.
    """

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

        return plot_held_out(self, ax, fig)

    def __repr__(self) -> str:
        lines = [
            f"Log loss {self.log_loss:.4f} on {self.nobs:,.0f} rows ({self.dropped:,} dropped)"
        ]
        if self.auc is not None:
            lines.append(
                f"AUC {self.auc:.3f}; at {self.threshold:g}, sensitivity {self.sensitivity:.3f} "
                f"and specificity {self.specificity:.3f}"
            )
        elif self.concordance is not None:
            lines.append(f"Concordance {self.concordance:.3f}")
        return "\n".join([*lines, repr(self.calibration.round(4))])
