"""The attributes of results, with statsmodels' names and meanings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ssanova.inference import tables, wald
from ssanova.inference.fitted import Fitted
from ssanova.inference.goodness import residuals


@dataclass(frozen=True)
class ModelInfo:
    """The formula, the family and link by name, and the names of the outcome and of `params`."""

    formula: str
    family: str
    link: str
    endog_names: str
    exog_names: list[str]


class Attributes:
    """The numbers of a fit."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def model(self) -> ModelInfo:
        """The ``formula``, ``family``, ``link``, ``endog_names`` and ``exog_names``."""
        schema, names = self._fitted.schema, tables.parameter_names(self._fitted)
        return ModelInfo(
            schema.formula.text,
            schema.family.name,
            schema.family.link.name,
            schema.outcome_name,
            names,
        )

    @property
    def _results(self) -> SimpleNamespace:
        # statsmodels' MICE reads unlabelled arrays from here.
        return SimpleNamespace(
            params=self.params.to_numpy(), cov_params=lambda: self.cov_params().to_numpy(copy=True)
        )

    def _column(self, name: str) -> pd.Series:
        values = tables.coefficient_columns(self._fitted)[name]
        return pd.Series(values, tables.parameter_names(self._fitted), copy=True)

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
        return tables.coefficients(self._fitted, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, as a DataFrame."""
        root, names = self._fitted.parameters[1], tables.parameter_names(self._fitted)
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
        df = self._fitted.posterior.df
        use_t = df is not None if use_t is None else use_t
        return wald.t_test(
            r_matrix, self.params, self._fitted.parameters[1], df or self.df_resid, use_t
        )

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
        df = self._fitted.posterior.df
        use_f = df is not None if use_f is None else use_f
        return wald.wald_test(
            r_matrix, self.params, self._fitted.parameters[1], df or self.df_resid, use_f, scalar
        )

    @property
    def lambdas(self) -> pd.Series:
        """The smoothing parameter of each subspace; the posterior median under "bayes"."""
        names = pd.Index(
            [product.name for product in self._fitted.design.penalised], name="subspace"
        )
        return pd.Series(np.exp(self._fitted.record.rho) / self.nobs, names, name="lambda")

    @property
    def edf(self) -> pd.Series:
        """Effective degrees of freedom by term; their sum is the influence matrix's trace."""
        return pd.Series(self._fitted.edf, name="edf").rename_axis("term")

    @property
    def method(self) -> str:
        """The criterion that was used."""
        return self._fitted.record.options.method

    @property
    def score(self) -> float:
        """The criterion's value, on the papers' scale."""
        return self._fitted.record.score

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind every interval and test."""
        return self._fitted.record.options.cov_type

    @property
    def converged(self) -> bool:
        """Whether the coefficients and the smoothing parameters converged."""
        return self._fitted.record.converged

    @property
    def scale(self) -> float:
        """The dispersion: Pearson's estimate, 1 for a family that has none, or as given."""
        return self._fitted.record.scale

    @property
    def nb_alpha(self) -> float | None:
        """Alpha in a negative binomial's variance ``mu + alpha mu^2``; None for other families."""
        family = self._fitted.posterior.family
        return family.shape if family.distribution == "negative_binomial" else None

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of `freq_weights`."""
        nobs = self._fitted.record.census.tally.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_resid(self) -> float:
        """`nobs` less the sum of `edf`."""
        return self._fitted.record.df_resid

    @property
    def df_model(self) -> float:
        """The sum of `edf`, less 1."""
        return self.nobs - self.df_resid - 1

    @property
    def deviance(self) -> float:
        """The deviance, at unit dispersion."""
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
        """The log likelihood, without the penalty; NaN for a quasi family."""
        return self._fitted.goodness.llf

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k``, where k is the sum of `edf`, plus 1 if `nb_alpha` was estimated."""
        return tables.information_criteria(self._fitted)[0]

    @property
    def bic(self) -> float:
        """``-2 llf + k log(nobs)``."""
        return tables.information_criteria(self._fitted)[1]

    def _per_row(self, function: Any, name: str) -> pd.Series:
        rows = self._fitted.rows(name, "Use predict(data).")
        return rows.per_row(function, name, self._fitted.posterior.block_rows)

    def _residuals(self, kind: str) -> pd.Series:
        return self._per_row(
            partial(residuals, posterior=self._fitted.posterior, kind=kind), f"resid_{kind}"
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used. Like the residuals, it is lazy for a Dask frame."""
        return self._per_row(self._fitted.posterior.mean, "fittedvalues")

    @property
    def resid_response(self) -> pd.Series:
        """The outcome less the fitted mean."""
        return self._residuals("response")

    @property
    def resid_pearson(self) -> pd.Series:
        """The response residual over its standard deviation at unit dispersion."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each row's deviance."""
        return self._residuals("deviance")
