"""Estimators for scikit-learn, which take a data frame as X."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from ssanova.arrays import Array
from ssanova.data.frames import as_frame, column_names
from ssanova.errors import SSANOVAError, quoted
from ssanova.model import SSANOVA

__all__ = ["SSANOVAClassifier", "SSANOVARegressor"]


def _frame(x: Any) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on."""
    if isinstance(x, np.ndarray | list) and np.ndim(x) == 2:
        return pd.DataFrame(x).add_prefix("x")
    return as_frame(x)


def _unused(name: str, frame: pd.DataFrame) -> str:
    return _unused(f"{name}_", frame) if name in column_names(frame) else name


class _Estimator(BaseEstimator):
    def __init__(
        self, formula: str, family: Any, method: str, fit_options: Mapping[str, Any] | None
    ) -> None:
        self.formula = formula
        self.family = family
        self.method = method
        self.fit_options = fit_options

    def _fit(self, x: Any, y: Any, sample_weight: Any) -> Self:
        frame = _frame(x)
        if np.ndim(y) != 1 or len(y) != len(frame):
            raise SSANOVAError(
                f"y has shape {np.shape(y)}, but X has {len(frame)} rows. Give one value for each."
            )
        left, tilde, terms = self.formula.rpartition("~")
        if (
            tilde
            and left.strip()
            and not left.strip().strip("`").replace(".", "_").replace(" ", "_").isidentifier()
        ):
            raise SSANOVAError(
                f"The outcome comes from y, so {left.strip()!r} would be ignored. Transform y "
                "instead."
            )
        outcome = _unused("y", frame)
        data = frame.drop(columns=left.strip().strip("`"), errors="ignore").assign(
            **{outcome: np.asarray(y)}
        )
        weights = None if sample_weight is None else np.asarray(sample_weight)
        model = SSANOVA(f"{outcome} ~ {terms}", data, self.family, var_weights=weights)
        self.results_ = model.fit(self.method, **(self.fit_options or {}))
        self.feature_names_in_ = np.array(column_names(frame), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _mean(self, x: Any) -> Array:
        check_is_fitted(self)
        return self.results_.predict(_frame(x)).to_numpy(copy=True)


class SSANOVARegressor(RegressorMixin, _Estimator):
    """A regressor that predicts the mean.

    Parameters
    ----------
    formula : str
        The terms, such as ``"s(a)*s(b) + c"``. The outcome is the `y` of `fit`.
    family, method
        As in `ssanova.SSANOVA` and its ``fit``.
    fit_options : dict, optional
        Other arguments of that ``fit``.

    Attributes
    ----------
    results_ : SSANOVAResults
    """

    def __init__(
        self,
        formula: str = ".",
        family: Any = "gaussian",
        method: str = "auto",
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, family, method, fit_options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is passed as ``var_weights``."""
        return self._fit(X, y, sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean for each row; NaN where a value is missing."""
        return self._mean(X)


class SSANOVAClassifier(ClassifierMixin, _Estimator):
    """A classifier for two classes.

    Parameters
    ----------
    formula, family, method, fit_options
        As in `SSANOVARegressor`. The family is binomial, with any link.

    Attributes
    ----------
    classes_ : ndarray
        The two classes in order; the second is the event.
    results_ : SSANOVAResults
    """

    def __init__(
        self,
        formula: str = ".",
        family: Any = "binomial",
        method: str = "auto",
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, family, method, fit_options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is passed as ``var_weights``."""
        codes, classes = pd.factorize(np.asarray(y).ravel(), sort=True)
        if len(classes) != 2:
            raise SSANOVAError(
                f"y has the classes {quoted(classes)}, and there must be two. Merge or drop the "
                "others."
            )
        self._fit(X, np.where(codes < 0, np.nan, codes), sample_weight)
        self.classes_ = np.asarray(classes)
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class; NaN where a value is missing."""
        probability = self._mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Array:
        """Return the likelier class."""
        probability = self._mean(X)
        if unknown := int(np.isnan(probability).sum()):
            raise SSANOVAError(
                f"{unknown:,} rows of X have missing values, so they have no class. Impute or "
                "drop them."
            )
        return self.classes_[(probability >= 0.5).astype(int)]
