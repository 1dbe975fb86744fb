"""The results class: a facade over `inference`, `report` and `storage`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssanova.data.schema import by_role
from ssanova.errors import check_count
from ssanova.estimate import Estimate
from ssanova.evaluation import Evaluation
from ssanova.figures import Figures
from ssanova.inference import components, contrasts, predictions, slopes, standardization, tables
from ssanova.inference.points import observed_rows
from ssanova.inference.validation import score_rows
from ssanova.storage import archive

if TYPE_CHECKING:
    from ssanova.report.summary import Summary


class SSANOVAResults(Figures):
    """A fitted model, as returned by `SSANOVA.fit` and `ssanova.load`.

    Wherever a method takes ``data=None``, it uses the fitted rows. A loaded model has none, and
    asks for them. Plots return a matplotlib Figure and take `ax` (one Axes for each panel) or
    `fig`.
    """

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        statsmodels Summary
            Its `header`, `parametric` and `terms` attributes are its tables as DataFrames.
        """
        from ssanova.report.summary import Summary

        return Summary(self._fitted, alpha)

    def anova(self) -> pd.DataFrame:
        """Test each term, given the others.

        Returns
        -------
        DataFrame
            By term: ``edf``, ``statistic``, ``p`` for the whole term, and ``p_nonlinear`` for
            what is left beside its linear part. Smooth terms have a score test, and parametric
            terms a Wald test.
        """
        return tables.anova(self._fitted)

    def predict(
        self, data: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Predict.

        Parameters
        ----------
        data : DataFrame, optional
            A row with a missing value gives NaN. A Dask frame gives a lazy series.
        which : {"mean", "linear"}
            The scale of the outcome, or of the link.
        offset, exposure : str, number or array, optional
            Needed if the model was fitted with an array of them.

        Returns
        -------
        Series
            With the index of the data.
        """
        return predictions.predict(self._fitted, data, which, by_role(offset, exposure))

    def get_prediction(
        self, data: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None
    ) -> Estimate:
        """Predict, with intervals. The arguments are those of `predict`.

        Returns
        -------
        Estimate
        """
        return Estimate(
            predictions.prediction(self._fitted, data, which, by_role(offset, exposure))
        )

    def get_component(
        self, term: str | Sequence[str], data: Any = None, center: str = "data"
    ) -> Estimate:
        """Estimate a term, or the sum of several, on the link scale.

        The components of all the terms, "Intercept" included, and the offset add up to the linear
        predictor. A parametric term is its coefficients times its columns, and is not centred.

        Parameters
        ----------
        term : str or list of str
        data : DataFrame, optional
            Needs only the term's own columns.
        center : {"data", "domain"}
            A smooth term averages to zero over each variable's observed distribution, or over its
            domain as in the papers and gss.

        Returns
        -------
        Estimate
        """
        return Estimate(components.component(self._fitted, term, data, center))

    def derivative(self, variable: str, data: Any = None, order: int = 1) -> Estimate:
        """Estimate the slope of the linear predictor, less any offset, in a column's own units.

        Parameters
        ----------
        variable : str
        data : DataFrame, optional
        order : {1, 2}

        Returns
        -------
        Estimate
        """
        return Estimate(slopes.derivative(self._fitted, variable, data, order))

    def contrast(self, data: Any, reference: Any) -> Estimate:
        """Estimate differences on the link scale, leaving out any offset.

        Parameters
        ----------
        data : DataFrame
        reference : DataFrame
            One row, or a row for each row of `data`, in the same order.

        Returns
        -------
        Estimate
        """
        return Estimate(contrasts.contrast(self._fitted, data, reference))

    def ratio_curve(
        self,
        variable: str,
        reference: Any = None,
        *,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
    ) -> Estimate:
        """Estimate the odds, risk or rate ratio against a reference value.

        Parameters
        ----------
        variable : str
        reference : optional
            By default the median, or a factor's first level.
        values : array_like, optional
            By default a grid over the variable's range, or all its levels.
        at : dict, optional
            Values for the other variables, which matter under an interaction. By default, the
            median or the commonest level. `Estimate.held` reports them.
        by : str or dict, optional
            A curve for each level or quartile of a column, or for the values in ``{column:
            values}``.

        Returns
        -------
        Estimate
        """
        return Estimate(contrasts.ratio_curve(self._fitted, variable, reference, values, at, by))

    def standardize(
        self,
        variable: str,
        values: Any,
        *,
        reference: Any = None,
        measure: str = "mean",
        data: Any = None,
    ) -> Estimate:
        """Average the predictions over the sample, with one variable set to each value.

        The intervals treat the sample's other variables as fixed.

        Parameters
        ----------
        variable : str
        values : array_like
        reference : optional
            For a difference or a ratio. By default the median, or a factor's first level.
        measure : {"mean", "difference", "ratio", "rate", "rate_difference"}
            With an exposure, a mean is the events in a row, which depends on how follow-up was
            split. A rate is the expected events over the total exposure, and does not.
        data : DataFrame, optional
            Another population to average over.

        Returns
        -------
        Estimate
        """
        return Estimate(
            standardization.standardize(self._fitted, variable, values, reference, measure, data)
        )

    def sample(
        self,
        size: int,
        data: Any = None,
        which: str = "mean",
        *,
        seed: int | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> np.ndarray:
        """Draw predictions from the normal approximation to the posterior.

        Parameters
        ----------
        size : int
        data, which, offset, exposure
            As in `predict`.
        seed : int, optional
            By default the fit's. Draws with one seed and size share their coefficients.

        Returns
        -------
        ndarray
            A row for each draw, and a column for each row of the data.
        """
        check_count("size", size, 1)
        seed = self._fitted.record.options.seed if seed is None else seed
        check_count("seed", seed, 0)
        band = predictions.prediction(self._fitted, data, which, by_role(offset, exposure))
        return band.draws(size, np.random.default_rng(seed))

    def evaluate(
        self,
        data: Any,
        *,
        threshold: float = 0.5,
        bins: int = 5,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
    ) -> Evaluation:
        """Measure how well the model predicts rows that have their outcome.

        Parameters
        ----------
        data : DataFrame
        threshold : float
            The probability from which a row is called an event.
        bins : int
            The number of quantile groups in the calibration table.
        offset, exposure, freq_weights, var_weights : str, number or array, optional
            Needed if the model was fitted with an array of them.

        Returns
        -------
        Evaluation
        """
        given = by_role(offset, exposure, freq_weights, var_weights)
        rows = observed_rows(self._fitted, data, "evaluate()", given)
        return Evaluation(
            **vars(score_rows(self._fitted, rows.overview, rows.census.dropped, threshold, bins))
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Save the model, without its rows, for `ssanova.load`.

        Parameters
        ----------
        path : str or Path
        """
        archive.save(self._fitted, path)

    def __repr__(self) -> str:
        return f"<SSANOVAResults of {self.model.formula!r}, {self.model.family}, {self.method}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(
    path: str | PathLike[str], functions: Mapping[str, Callable[..., Any]] | None = None
) -> SSANOVAResults:
    """Open a model written by `SSANOVAResults.save`. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path
    functions : dict, optional
        Your own functions that the formula calls, by their names there.

    Returns
    -------
    SSANOVAResults

    Raises
    ------
    SSANOVAError
        If the file is not a saved model, is damaged, or needs a newer release.
    """
    return SSANOVAResults(archive.load(path, functions or {}))
