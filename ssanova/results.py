"""The results class: a facade over `inference`, `report` and `storage`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssanova.data.cautions import imputation_columns, pooling_recipe
from ssanova.data.frames import column_names
from ssanova.data.schema import by_role
from ssanova.data.titles import read_titles
from ssanova.errors import SSANOVAError, check_count, check_positive
from ssanova.estimate import Estimate
from ssanova.evaluation import Evaluation
from ssanova.fitting.state import Event
from ssanova.habits import answers_habits
from ssanova.inference.core.band import Band
from ssanova.inference.core.goodness import residuals_of
from ssanova.inference.core.interface import Inference, OneFit
from ssanova.inference.diagnostics.assumptions import time_courses
from ssanova.inference.diagnostics.criterion_curves import criterion_curves
from ssanova.inference.diagnostics.projection import project
from ssanova.inference.diagnostics.residuals import diagnose
from ssanova.inference.estimands import (
    components,
    contrasts,
    predictions,
    slopes,
)
from ssanova.inference.estimands import lags as lag_effects
from ssanova.inference.estimands.contrasts import effect_curve
from ssanova.inference.estimands.population import questions
from ssanova.inference.estimands.population.questions import Where
from ssanova.inference.estimands.views import by_level, one_level
from ssanova.inference.fits import tables
from ssanova.inference.fits.imputations import check_imputations
from ssanova.inference.fits.pooled import Pooled
from ssanova.inference.groups.variance_components import variance_components
from ssanova.inference.hypotheses import wald
from ssanova.inference.validation import held_out, resampling
from ssanova.inference.validation.forecasts import observed_rows
from ssanova.outcomes.predictors import centiles as spread
from ssanova.outcomes.predictors.proportional_odds import proportional_odds
from ssanova.outcomes.series.autocorrelation import autocorrelation
from ssanova.outcomes.survival.curves import row_curves
from ssanova.outcomes.survival.proportional import proportional_hazards
from ssanova.outcomes.survival.times import check_cox
from ssanova.parallel import one_blas_thread
from ssanova.storage import archive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ssanova.report.summary import Summary


def _renamed(values: Any, name: str) -> Any:
    """Name a value for each row; one for each level has the names of those."""
    return values if values.ndim > 1 else values.rename(name)


def _viewed(level: Any, fit: OneFit) -> OneFit:
    return fit if level is None else one_level(fit, "mean", level, "").fits[0]


@dataclass(frozen=True)
class ModelInfo:
    """The formula, the family and link by name, and the names of the outcome and of `params`."""

    formula: str
    family: str
    link: str
    endog_names: str
    exog_names: list[str]


@answers_habits
class SSANOVAResults:
    """A fitted model, as returned by `SSANOVA.fit` and `ssanova.load`.

    Wherever a method takes ``data=None``, it uses the fitted rows. A loaded model has none, and
    asks for them. Plots return a matplotlib Figure and take `ax` (one Axes for each panel) or
    `fig`.

    For an ordinal or multinomial outcome, estimates take a `level`. A probability is of that level,
    or of any in a list. On the link scale, it is the log odds of an ordinal level or higher; or of
    a multinomial level against the first, or of a pair ``(level, against)``. By default there is
    an estimate for each level, wherever they differ.
    """

    def __init__(self, fitted: Inference) -> None:
        self._fitted = fitted

    @property
    def model(self) -> ModelInfo:
        """The ``formula``, ``family``, ``link``, ``endog_names`` and ``exog_names``."""
        schema, names = self._fitted.schema, self._fitted.parameter_names
        text, family = schema.formula.text, schema.family
        return ModelInfo(text, family.name, family.link.name, schema.outcome_name, names)

    @property
    def _results(self) -> SimpleNamespace:
        # statsmodels' MICE reads unlabelled arrays from here.
        return SimpleNamespace(
            params=self.params.to_numpy(), cov_params=lambda: self.cov_params().to_numpy(copy=True)
        )

    def _linear(self, level: Any, estimand: Callable[..., Band], *arguments: Any) -> Estimate:
        return Estimate(
            by_level(self._fitted, "linear", level, lambda it: estimand(it, *arguments))
        )

    def _mean(self, level: Any, estimand: Callable[..., Band], *arguments: Any) -> Estimate:
        return Estimate(by_level(self._fitted, "mean", level, lambda it: estimand(it, *arguments)))

    def _column(self, name: str) -> pd.Series:
        values = tables.coefficient_columns(self._fitted)[name]
        return pd.Series(values, self._fitted.parameter_names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The intercept and the parametric coefficients, with smooth terms centred on the data."""
        return self._column("coef")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._column("se")

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params`."""
        return self._column("p")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        limits = tables.coefficients(self._fitted, alpha)[["lower", "upper"]]
        # statsmodels' summary_col cannot turn an empty column of floats into text.
        return (limits if len(limits) else limits.astype(object)).set_axis([0, 1], axis=1)

    def debiased(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `params` without the bias that smoothing a confounder leaves in them.

        Smoothing shrinks a confounder's curve, and what is left leaks into the coefficient of any
        variable that follows that curve. `summary` says when this matters.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            By coefficient: ``coef``, ``se``, ``lower``, ``upper`` and ``p``.
        """
        return tables.debiased(self._fitted, alpha)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, as a DataFrame."""
        root, names = self._fitted.parameters[1], self._fitted.parameter_names
        return pd.DataFrame(root @ root.T, names, names)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses on `params`, each by itself.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels, for example ``"age = 0.05"``.
        use_t : bool, optional
            By default, as the model was fitted.

        Returns
        -------
        statsmodels ContrastResults
        """
        return wald.t_test(self._fitted, r_matrix, self.params, use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses on `params` jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels, for example ``"age = 0, bmi = 0"``.
        use_f : bool, optional
            Refer to the F distribution. By default, if the model was fitted with `use_t`.
        scalar : bool
            Return the statistic as a number, not as a 1 x 1 array.

        Returns
        -------
        statsmodels ContrastResults
        """
        return wald.wald_test(self._fitted, r_matrix, self.params, use_f, scalar)

    @property
    def lambdas(self) -> pd.Series:
        """The smoothing parameter of each subspace; the mode, or under "bayes" the median.

        A key such as ``local(x)`` says that the values for `x` are for the local penalty. The
        default's are those of the penalty alone, without the other kernels that it averages over.
        """
        return tables.lambdas(self._fitted)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects, with 95% intervals.

        The correlation of ``ar1()`` is among them as ``rho``, with its ``decay`` unless the family
        is Gaussian. Indexed by grouping and parameter, with the columns ``estimate``, ``lower`` and
        ``upper``.
        """
        return variance_components(self._fitted.record)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, each level's predicted effects, and their errors as ``<effect>_se``.

        As in lme4, the errors take the population's curve and the variances as known.
        """
        return tables.random_effects(self._fitted)

    @property
    def edf(self) -> pd.Series:
        """Effective degrees of freedom by term; their sum is the influence matrix's trace."""
        edf = pd.Series(self._fitted.edf, name="edf").rename_axis("term")
        return edf.drop(list(self._fitted.family.absorbed))

    @property
    def method(self) -> str:
        """The criterion that was used."""
        return self._fitted.record.options.method

    @property
    def score(self) -> float:
        """The criterion's value, on the papers' scale."""
        return self._fitted.record.criterion

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind every interval and test."""
        return self._fitted.record.options.cov_type

    @property
    def converged(self) -> bool:
        """Whether the coefficients and the smoothing parameters converged."""
        return self._fitted.record.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """The record of the fit.

        It has ``converged``, the reason for stopping (``message``), the number of outer
        ``iterations``, the ``criterion``, the ``basis_size`` of each subspace, each of the
        ``fallbacks`` that was taken, and a ``history`` with a row for every step.
        """
        record = self._fitted.record
        history = pd.DataFrame(record.history, columns=Event._fields)
        sizes = [
            {product.name: len(product) for product in item.design.penalised}
            for item in self._fitted.fits
        ]
        return {
            "converged": record.converged,
            "message": record.ending,
            "iterations": int(history["step"].count()),
            "criterion": record.criterion,
            "basis_size": {name: max(item.get(name, 0) for item in sizes) for name in sizes[0]},
            "fallbacks": list(record.fallbacks),
            "history": history,
        }

    @property
    def scale(self) -> float:
        """The dispersion: Pearson's estimate, as given; or 1, if it has none or a formula."""
        return self._fitted.record.scale

    @property
    def nb_alpha(self) -> float | None:
        """Alpha in a negative binomial's variance ``mu + alpha mu^2``; None for other families."""
        family = self._fitted.family
        return family.shape if family.shape_name == "NB alpha" else None

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of `freq_weights`."""
        nobs = self._fitted.record.info.totals.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_resid(self) -> float:
        """`nobs` less the sum of `edf`; for a survey, with `df_design` + 1 in place of `nobs`."""
        return self._fitted.df.residual

    @property
    def df_design(self) -> float | None:
        """A survey's degrees of freedom, which its intervals and tests use; otherwise None."""
        return None if self._fitted.variance.is_chosen else self._fitted.df.units

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information on `params`; 0 unless fits were pooled."""
        return 0 * self.bse + self._fitted.coefficient_notes().get("fmi", 0)

    @property
    def df_model(self) -> float:
        """The sum of `edf`, less 1 unless a baseline hazard has the intercept."""
        return sum(self._fitted.record.edf.values()) - 1 + len(self._fitted.family.absorbed)

    @property
    def deviance(self) -> float:
        """The deviance, at unit dispersion; with several linear predictors, ``-2 llf``."""
        return self._fitted.goodness.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of a constant and the offset."""
        return self._fitted.goodness.null_deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._fitted.goodness.pearson

    @property
    def llf(self) -> float:
        """The log likelihood, without the penalty; NaN for a quasi family, a survey or a pool."""
        return self._fitted.goodness.llf

    @property
    def concordance(self) -> float:
        """Harrell's C within strata or matched sets; NaN outside a partial likelihood."""
        return self._fitted.goodness.concordance

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k``, where k is the sum of `edf`, plus 1 if `nb_alpha` was estimated."""
        return self._fitted.information_criteria[0]

    @property
    def bic(self) -> float:
        """``-2 llf + k log(nobs)``; for a partial likelihood, with the events for `nobs`."""
        return self._fitted.information_criteria[1]

    def _residuals(self, kind: str) -> pd.Series:
        def of(fit: OneFit) -> pd.Series:
            rows = fit.pieces(f"resid_{kind}", "Use predict(data).")
            return residuals_of(fit.family, rows, fit.posterior, kind)

        return self._fitted.by_row(of)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used. Like the residuals, it is lazy for a Dask frame."""
        self._fitted.fits[0].rows("fittedvalues", "Use predict(data).")
        return _renamed(self.predict(), "fittedvalues")

    @property
    def resid_response(self) -> pd.Series:
        """The outcome less the fitted mean."""
        return self._residuals("response")

    @property
    def resid_martingale(self) -> pd.Series:
        """The events less those expected; outside a partial likelihood, `resid_response`."""
        return _renamed(self._residuals("response"), "resid_martingale")

    @property
    def resid_pearson(self) -> pd.Series:
        """The response residual over its standard deviation at unit dispersion."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's deviance."""
        return self._residuals("deviance")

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

    def concurvity(self) -> pd.Series:
        """Return the share of each term's component that the other terms can reproduce.

        Above about 0.8, the data can hardly tell that term's effect from the others'.

        Returns
        -------
        Series
        """
        found = self._fitted.concurvity
        if not found and len(self.anova()) and not self._fitted.fits[0].source:
            raise SSANOVAError("This model was saved without its concurvity. Fit it again.")
        return pd.Series(found, dtype=float, name="concurvity").rename_axis("term")

    def project(self, formula: str) -> float:
        """Return the share of the fit's structure that a smaller model would lose.

        It is the Kullback-Leibler divergence from the fit to the nearest smaller one, over that to
        a constant. Gu (2004) finds a loss of 2% to 3% tolerable, whatever the p-value. Groups'
        effects and any further formulas are held as they were fitted.

        Parameters
        ----------
        formula : str
            The terms to keep, as in ``"~ s(sys) + s(chol) + age"``. ``x`` keeps the line of
            ``s(x)``.

        Returns
        -------
        float
        """
        with one_blas_thread():
            return project(self._fitted, formula)

    def with_labels(self, labels: Mapping[str, Any]) -> SSANOVAResults:
        """Return the same results, with labels for plots and printed tables.

        Parameters
        ----------
        labels : dict
            As in `SSANOVA`. Columns that the model does not use are ignored.

        Returns
        -------
        SSANOVAResults
        """
        titles = self._fitted.schema.titles | read_titles(labels, None)
        return SSANOVAResults(self._fitted.with_schema(titles=titles))

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        level: Any = None,
    ) -> Any:
        """Predict.

        Parameters
        ----------
        data : DataFrame, optional
            A row with a missing value gives NaN. A Dask frame gives a lazy series.
        which : {"mean", "linear", "dispersion", "skewness"}
            The scale of the outcome, or of the link; or the value of a further formula. For "lms"
            the first is the median.
        offset, exposure : str, number or array, optional
            Needed if the model was fitted with an array of them.
        level : optional

        Returns
        -------
        Series or DataFrame
            With the index of the data, and a column for each level if there are several.
        """
        return predictions.predict(self._fitted, data, which, level, by_role(offset, exposure))

    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        level: Any = None,
    ) -> Estimate:
        """Predict, with intervals. The arguments are those of `predict`.

        Returns
        -------
        Estimate
        """
        return Estimate(
            predictions.prediction(self._fitted, data, which, level, by_role(offset, exposure))
        )

    def get_component(
        self,
        term: str | Sequence[str],
        data: Any = None,
        center: str = "data",
        *,
        level: Any = None,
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
        level : optional

        Returns
        -------
        Estimate
        """
        return Estimate(components.component(self._fitted, term, data, center, level))

    def derivative(
        self, variable: str, data: Any = None, order: int = 1, *, level: Any = None
    ) -> Estimate:
        """Estimate the slope of the linear predictor, less any offset, in a column's own units.

        Parameters
        ----------
        variable : str
        data : DataFrame, optional
        order : {1, 2}
        level : optional

        Returns
        -------
        Estimate
        """
        return self._linear(level, slopes.derivative, variable, data, order)

    def contrast(self, data: Any, reference: Any, *, level: Any = None) -> Estimate:
        """Estimate differences on the link scale, leaving out any offset.

        Parameters
        ----------
        data : DataFrame
        reference : DataFrame
            One row, or a row for each row of `data`, in the same order.
        level : optional

        Returns
        -------
        Estimate
        """
        return self._linear(level, contrasts.contrast, data, reference)

    def ratio_curve(
        self,
        variable: str,
        reference: Any = None,
        *,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        debiased: bool = False,
        level: Any = None,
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
        debiased : bool
            Remove the bias that smoothing a confounder leaves in the curve, as `debiased` does for
            a coefficient. `summary` says when this matters.
        level : optional

        Returns
        -------
        Estimate
        """
        request = variable, reference, values, at, by
        return self._linear(level, effect_curve, *request, True, bool(debiased))

    def effect_curve(
        self,
        variable: str,
        reference: Any = None,
        *,
        values: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        debiased: bool = False,
        level: Any = None,
    ) -> Estimate:
        """Estimate the difference from a reference value on the link scale, for any family.

        The arguments are those of `ratio_curve`.

        Returns
        -------
        Estimate
        """
        request = variable, reference, values, at, by
        return self._linear(level, effect_curve, *request, False, bool(debiased))

    def lag_curve(
        self,
        variable: str,
        value: Any,
        reference: Any = None,
        lags: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: Any = None,
    ) -> Estimate:
        """Estimate the effect of a lagged variable at each lag, on the link scale.

        The effects add up to that of `effect_curve`, which is for a value held over all the lags.

        Parameters
        ----------
        variable : str
        value : scalar or array_like
            Several values give the surface, indexed by value and lag.
        reference : optional
            By default the median.
        lags : array_like, optional
            By default all of them, from 0.
        at, level : optional
            As in `ratio_curve`.

        Returns
        -------
        Estimate
        """
        return self._linear(level, lag_effects.lag_curve, variable, value, reference, lags, at)

    def standardize(
        self,
        variable: str,
        values: Any,
        *,
        reference: Any = None,
        measure: str = "mean",
        data: Any = None,
        time: Any = None,
        start: Any = None,
        by: str | None = None,
        population: str | None = None,
        level: Any = None,
    ) -> Estimate:
        """Average the predictions over the sample, with one variable set to each value.

        Parameters
        ----------
        variable : str
            A predictor, or a column of a Cox model's strata.
        values : array_like
        reference : optional
            For a comparison. By default the median, or a factor's first level.
        measure : str
            "mean"; or against the reference "difference", "ratio" or "attributable_fraction",
            which is one less the reference over the mean. With an exposure, a mean is the events
            in a row, which depends on how follow-up was split; "rate" and "rate_difference" are
            per unit of exposure, and do not. For time to event, a mean is the risk of the event by
            `time`, "survival" is freedom from every cause, and "rmst" the restricted mean of that;
            with a `reference`, or as "rmst_difference", its difference.
        data : DataFrame, optional
            Another population to average over.
        time : scalar or array_like, optional
            For time to event, in the units of its outcome.
        start : optional
            Take the risk from this time on, given no event by then.
        by : str, optional
            Average within each level of a column, which need not be in the model.
        population : {"sampled", "fixed"}, optional
            Whether intervals count the sampling of the rows, and so are for the population that
            they came from. By default they do for the fitted rows, and do not for `data`.
        level : optional

        Returns
        -------
        Estimate
            Indexed by any `by`, the variable, and any list of times.
        """
        where = Where(by, data, time, start, population)
        return self._mean(level, questions.standardize, variable, values, reference, measure, where)

    def scenarios(
        self,
        scenarios: Mapping[Any, Mapping[str, Any]],
        reference: Any = None,
        *,
        measure: str = "mean",
        by: str | None = None,
        data: Any = None,
        time: Any = None,
        start: Any = None,
        population: str | None = None,
        level: Any = None,
    ) -> Estimate:
        """Average the predictions over the sample, under each of some changes to its columns.

        Parameters
        ----------
        scenarios : dict
            By name, a dict of the columns to change: each to a value, or by a function that takes
            the whole column as a Series. ``{}`` leaves the rows as they were observed.
        reference : optional
            The name of the scenario to compare with. For a difference or a ratio it is by default
            the first; for an attributable fraction, name the one without the exposure.
        measure, by, data, time, start, population, level
            As in `standardize`.

        Returns
        -------
        Estimate
            Indexed by any `by`, the scenario, and any list of times.
        """
        where = Where(by, data, time, start, population)
        return self._mean(level, questions.scenarios, scenarios, reference, measure, where)

    def average_slope(
        self,
        variable: str,
        by: str | None = None,
        *,
        data: Any = None,
        time: Any = None,
        start: Any = None,
        population: str | None = None,
        level: Any = None,
    ) -> Estimate:
        """Average the slope of the mean, or of the risk by a time, over the sample.

        With ``population="fixed"`` this is statsmodels' ``get_margeff``.

        Parameters
        ----------
        variable : str
        by, data, time, start, population, level
            As in `standardize`.

        Returns
        -------
        Estimate
        """
        where = Where(by, data, time, start, population)
        return self._mean(level, questions.average_slope, variable, where)

    def additive_interaction(
        self,
        exposures: Mapping[str, Sequence[Any]],
        *,
        alpha: float = 0.05,
        data: Any = None,
        time: Any = None,
        start: Any = None,
        population: str | None = None,
        level: Any = None,
    ) -> pd.DataFrame:
        """Measure how far two exposures together raise the risk beyond the sum of each alone.

        With standardised risks R: ``RERI = (R11 - R10 - R01 + R00) / R00``, ``AP = RERI R00 / R11``
        and ``S = (R11 - R00) / (R10 + R01 - 2 R00)``. Matched sets have odds in place of risks,
        and a Cox model that is given no `time` has hazards.

        Parameters
        ----------
        exposures : dict
            Two columns, each with its values as ``(unexposed, exposed)``.
        alpha : float
            One minus the coverage.
        data, time, start, population, level
            As in `standardize`.

        Returns
        -------
        DataFrame
            For ``RERI``, ``AP`` and ``S``: ``value``, ``lower`` and ``upper``.
        """
        where = Where(None, data, time, start, population)
        fitted = one_level(self._fitted, "mean", level, "additive_interaction()")
        return questions.additive_interaction(fitted, exposures, alpha, where)

    def survival(self, data: Any, times: Any = None, *, start: Any = None) -> Estimate:
        """Estimate the chance of having had no event, with intervals on the log-log scale.

        With competing risks it is freedom from every cause.

        Parameters
        ----------
        data : DataFrame
            A curve for each row, whose values are held throughout.
        times : array_like, optional
            By default the event times, or 2,000 of them.
        start : optional
            Begin the curve at this time, given no event by then.

        Returns
        -------
        Estimate
            Indexed by row and time.
        """
        return Estimate(row_curves(self._fitted, "survival", data, times, start))

    def cumulative_incidence(self, data: Any, times: Any = None, *, start: Any = None) -> Estimate:
        """Estimate the risk of the event, allowing for any causes that compete with it.

        The arguments are those of `survival`.

        Returns
        -------
        Estimate
        """
        return Estimate(row_curves(self._fitted, "incidence", data, times, start))

    def cumulative_hazard(self, data: Any, times: Any = None, *, start: Any = None) -> Estimate:
        """Estimate the event's cumulative hazard. The arguments are those of `survival`.

        Returns
        -------
        Estimate
        """
        return Estimate(row_curves(self._fitted, "hazard", data, times, start))

    @property
    def causes(self) -> dict[Any, SSANOVAResults]:
        """For competing risks, the results of the same model with each cause as the event.

        The other causes are fitted when first needed. It is empty for any other model.
        """
        fitted = self._fitted
        return {cause: SSANOVAResults(fitted.for_cause(cause)) for cause in fitted.schema.causes}

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test that each term's hazard ratio is constant in time, as R's ``cox.zph`` does.

        The remedy for a small p is ``x + s(time):x``, or ``strata(x)``. The test allows for a
        robust covariance, clusters or a survey design, as ``cox.zph`` does not.

        Returns
        -------
        DataFrame
            By term and for all together, as ``GLOBAL``: ``chisq``, ``df`` and ``p``.
        """
        return proportional_hazards(self._fitted)

    def test_proportional_odds(self) -> pd.DataFrame:
        """Test that each term has the same odds ratio at every threshold of an ordinal outcome.

        It is a score test, which allows for random effects, a robust covariance or a survey
        design. The remedy for a small p is ``family="multinomial"``.

        Returns
        -------
        DataFrame
            By term and for all together, as ``GLOBAL``: ``chisq``, ``df`` and ``p``.
        """
        return proportional_odds(self._fitted)

    def centiles(
        self,
        data: Any = None,
        centiles: Any = spread.CENTILES,
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Predict centiles of a continuous outcome, and warn if the fitted rows contradict them.

        Parameters
        ----------
        data, offset, exposure
            As in `predict`.
        centiles : number or array_like
            In per cent.

        Returns
        -------
        DataFrame
            With the index of the data, and a column for each centile.
        """
        return spread.centiles(self._fitted, data, centiles, by_role(offset, exposure))

    def get_centiles(
        self,
        data: Any = None,
        centiles: Any = spread.CENTILES,
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> Estimate:
        """Estimate centiles with intervals, in a model of the dispersion; see `centiles`.

        Returns
        -------
        Estimate
            Indexed by any list of centiles, and by row.
        """
        return Estimate(
            spread.centile_band(self._fitted, data, centiles, by_role(offset, exposure))
        )

    def zscores(
        self, data: Any = None, *, offset: Any = None, exposure: Any = None, var_weights: Any = None
    ) -> pd.Series:
        """Return the normal quantile of the share of outcomes that are below each row's.

        Parameters
        ----------
        data : DataFrame, optional
            With the outcome. A row with a missing value gives NaN.
        offset, exposure, var_weights : str, number or array, optional
            Needed if the model was fitted with an array of them.

        Returns
        -------
        Series
        """
        return spread.zscores(self._fitted, data, by_role(offset, exposure, None, var_weights))

    def sample(
        self,
        size: int,
        data: Any = None,
        which: str = "mean",
        *,
        seed: int | None = None,
        offset: Any = None,
        exposure: Any = None,
        level: Any = None,
    ) -> np.ndarray:
        """Draw predictions from the posterior: a normal, or the default's mixture of them.

        Parameters
        ----------
        size : int
        data, which, offset, exposure, level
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
        band = predictions.prediction(self._fitted, data, which, level, by_role(offset, exposure))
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
        level: Any = None,
        time: Any = None,
        groups: Any = None,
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
        level : optional
            Judge the chance of this level, or of any in a list, as that of a binary outcome.
        time : optional
            For time to event, judge the risk by this horizon, allowing for censoring and competing
            events. Without it, the relative hazard is judged over all of follow-up.
        groups : str or array, optional
            Clusters or subjects, for the intervals. By default, the model's coarsest grouping.

        Returns
        -------
        Evaluation
        """
        fit = _viewed(level, self._one_fit("evaluate()", threshold, bins))
        given = by_role(offset, exposure, freq_weights, var_weights)
        found = held_out.evaluate(fit, data, given, time, groups, threshold, bins)
        return Evaluation(**vars(found))

    def validate(
        self,
        folds: int | None = None,
        bootstrap: int | None = None,
        *,
        groups: Any = None,
        time: Any = None,
        seed: int = 0,
        threshold: float = 0.5,
        bins: int = 5,
        level: Any = None,
        progress: bool | str = "auto",
    ) -> Evaluation:
        """Estimate how well the model will predict new rows, by repeating the whole fit.

        Each refit chooses its smoothness afresh, and is judged on the rows that it left out.

        Parameters
        ----------
        folds : int, optional
            The number of folds in cross-validation; by default 10.
        bootstrap : int, optional
            Instead, this many bootstrap samples, such as 200. Each row is judged by the average
            of the fits that left it out, which depends less on the seed.
        groups : str or array, optional
            Clusters or subjects to keep together. By default the fit's clusters, sampling units or
            matched sets, or else its coarsest grouping with a level for each fold.
        time, threshold, bins, level
            As in `evaluate`.
        seed : int
        progress : "auto" or bool
            As in `SSANOVA.fit`.

        Returns
        -------
        Evaluation
        """
        fit, viewed = self._one_fit("validate()", threshold, bins), partial(_viewed, level)
        plan = folds, bootstrap, groups, time, seed, progress
        return Evaluation(**vars(resampling.validate(fit, viewed, *plan, threshold, bins)))

    def _one_fit(self, purpose: str, threshold: float, bins: int) -> OneFit:
        fit, *others = self._fitted.fits
        if others:
            raise SSANOVAError(
                f"{purpose} judges one fit. Call it on each of those that you pooled."
            )
        check_positive("threshold", threshold, 1)
        check_count("bins", bins, 1)
        return fit

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        xlim: Any = None,
        ax: Any = None,
        fig: Any = None,
        level: Any = None,
        residuals: bool = False,
    ) -> Figure:
        """Plot each component on the link scale, with its band.

        A surface is faded wherever its interval includes zero.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all but the intercept.
        alpha : float
            One minus the coverage of the bands.
        xlim : "all", pair or dict, optional
            The range of each variable to show; a dict gives them by column. By default, without
            tails beyond the 1st and 99th percentiles.
        ax, fig, level : optional
        residuals : bool
            Add partial residuals to the terms of one variable. For a discrete outcome they are
            averaged in 20 quantile groups.

        Returns
        -------
        Figure
        """
        from ssanova.report.components import plot_components

        return plot_components(self._fitted, terms, alpha, ax, fig, xlim, level, residuals)

    def plot_sections(
        self,
        variable: str | None = None,
        by: Any = None,
        *,
        col: Any = None,
        row: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        xlim: Any = None,
        per: float = 1,
        ax: Any = None,
        fig: Any = None,
        level: Any = None,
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
        alpha, xlim
            As in `plot`.
        per : float
            Show a rate or risk per this number.
        ax, fig, level : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.sections import plot_sections

        return plot_sections(
            self._fitted, variable, by, col, row, at, alpha, ax, fig, xlim, per, level
        )

    def plot_surface(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        col: Any = None,
        at: Mapping[str, Any] | None = None,
        max_se: float | None = None,
        xlim: Any = None,
        per: float = 1,
        ax: Any = None,
        fig: Any = None,
        level: Any = None,
    ) -> Figure:
        """Plot contours of the mean, with no offset, blank where there are no data.

        Parameters
        ----------
        x, y : str, optional
            By default the variables of the first interaction, or the first two numeric ones. With
            ``y="lag"``, the surface is a lagged variable's effect against its median.
        col, at, xlim, per
            As in `plot_sections`.
        max_se : float, optional
            Blank instead where the standard error on the link scale is larger than this.
        ax, fig, level : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.sections import plot_surface

        return plot_surface(self._fitted, x, y, col, at, max_se, ax, fig, xlim, per, level)

    def plot_centiles(
        self,
        variable: str | None = None,
        centiles: Any = spread.CENTILES,
        *,
        col: Any = None,
        at: Mapping[str, Any] | None = None,
        xlim: Any = None,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Draw a centile chart, over the fitted rows if no other variable is held.

        Parameters
        ----------
        variable, col, at, xlim
            As in `plot_sections`, but by default over the whole range.
        centiles : array_like
            In per cent.
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.centiles import plot_centiles

        return plot_centiles(self._fitted, variable, centiles, col, at, xlim, ax, fig)

    def plot_worms(
        self,
        variable: str | None = None,
        bands: int = 6,
        data: Any = None,
        *,
        ax: Any = None,
        fig: Any = None,
    ) -> Figure:
        """Draw detrended Q-Q plots of the z-scores, within bands of a variable such as age.

        A worm that is off centre shows a wrong median; one that slopes, a wrong spread; a U, a
        wrong skewness; and an S, tails that are too heavy or too light.

        Parameters
        ----------
        variable : str, optional
            By default the first smooth's.
        bands : int
            The number of quantile groups. A factor has a panel for each level.
        data : DataFrame, optional
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.centiles import plot_worms

        return plot_worms(self._fitted, variable, bands, data, ax, fig)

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

        fitted = self._fitted.fits[0]
        purpose = "plot_criterion()"
        source = fitted.pieces(purpose) if data is None else observed_rows(fitted, data, purpose)
        with one_blas_thread():
            return plot_criterion(criterion_curves(fitted, source), self.method, ax, fig)

    def plot_diagnostics(self, data: Any = None, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot randomised quantile residuals, calibration and leverage, in four panels.

        A model of a series has a fifth, with the autocorrelation of its residuals.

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

        fitted = self._fitted.fits[0]
        rows = observed_rows(fitted, data, "plot_diagnostics()")
        with one_blas_thread():
            return plot_diagnostics(
                diagnose(fitted.family, fitted, rows), autocorrelation(fitted, rows), ax, fig
            )

    def plot_proportional_hazards(self, *, ax: Any = None, fig: Any = None) -> Figure:
        """Plot each log hazard ratio in periods of follow-up, beside its average.

        The points are means of scaled Schoenfeld residuals. A curve counts as one effect.

        Parameters
        ----------
        ax, fig : optional

        Returns
        -------
        Figure
        """
        from ssanova.report.checks import plot_time_courses

        check_cox(fit := self._fitted.fits[0], "plot_proportional_hazards()")
        if (found := time_courses(fit.family, fit)) is None:
            raise SSANOVAError("The model takes no effect to be constant in time. Use plot().")
        return plot_time_courses(fit, found, slice(None), ax, fig)

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        values: Mapping[str, Any] | None = None,
        reference: Mapping[str, Any] | None = None,
        per: Mapping[str, Any] | None = None,
    ) -> None:
        """Write one self-contained HTML file: the sample, estimates, figures, checks and methods.

        Parameters
        ----------
        path : str or Path
        title : str, optional
        values, reference, per : dict, optional
            By column, as in `ssanova.table`; for example ``per={"age": 10, "bmi": "IQR"}``.
        """
        from ssanova.report.effects import Choices
        from ssanova.report.page import write_report

        write_report(self._fitted, path, title, Choices.read(self._fitted, values, reference, per))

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


def pool(results: Iterable[SSANOVAResults]) -> SSANOVAResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : list of SSANOVAResults
        Two or more, with the same formula and family, from frames with the same index. A
        `subset` may choose other rows of each.

    Returns
    -------
    SSANOVAResults
        Its estimates have Barnard and Rubin's degrees of freedom, and `fmi`.
    """
    if isinstance(results, pd.DataFrame):
        column = (*imputation_columns(column_names(results)), ".imp")[0]
        raise SSANOVAError(f"pool() takes fitted models, not data. {pooling_recipe(column)}")
    items = list(results) if isinstance(results, Iterable) else [results]
    if not all(isinstance(item, SSANOVAResults) for item in items):
        raise SSANOVAError("pool() takes a list of fitted models. Call fit() on each first.")
    fits = [fit for item in items for fit in item._fitted.fits]
    if not 2 <= len(items) == len(fits):
        raise SSANOVAError("pool() needs two or more fits, each to one imputed data set.")
    check_imputations(fits)
    return SSANOVAResults(Pooled(fits))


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
